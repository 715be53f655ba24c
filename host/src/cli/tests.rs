use clap::CommandFactory;

use super::Cli;

/// The words of each call of `stagehost` among a command's examples.
fn examples(command: &clap::Command) -> Vec<Vec<String>> {
    let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let text = help.split_once("Example").map_or("", |(_, text)| text);
    let calls = text.lines().filter_map(|line| {
        let words = shlex::split(line).unwrap_or_else(|| panic!("a shell cannot read {line}"));
        let call = words.into_iter().skip_while(|word| word != "stagehost");
        let call: Vec<_> = call.take_while(|word| !["<", ">", "|"].contains(&&**word)).collect();
        (!call.is_empty()).then_some(call)
    });
    calls.collect()
}

fn assert_helpful(command: &clap::Command, path: &[&str]) {
    assert!(command.get_about().is_some(), "{path:?} does not say what it does");
    for argument in command.get_arguments() {
        assert!(argument.get_help().is_some(), "{path:?} does not explain {}", argument.get_id());
    }
    let examples = examples(command);
    assert!(!examples.is_empty(), "{path:?} has no example");
    for words in examples {
        assert_eq!(words[..path.len()], *path, "the example is of another command");
        if let Err(error) = Cli::command().try_get_matches_from(&words) {
            panic!("{words:?}: {error}");
        }
    }
    for inner in command.get_subcommands() {
        assert_helpful(inner, &[path, &[inner.get_name()]].concat());
    }
}

#[test]
fn every_command_explains_itself_and_has_examples_that_parse() {
    Cli::command().debug_assert();
    assert_helpful(&Cli::command(), &["stagehost"]);
}
