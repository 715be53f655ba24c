//! `--help`, `--version` and `completions`. A unit test parses each example.

use std::process::{Command, Stdio};

use super::node;
use crate::support::{Process, Project};

/// The commands that a help text lists.
fn commands(help: &str) -> Vec<String> {
    let list = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let entries = list.take_while(|line| !line.is_empty()).filter(|line| !line.starts_with("   "));
    let names = entries.filter_map(|line| line.split_whitespace().next());
    names.filter(|name| *name != "help").map(String::from).collect()
}

#[test]
fn the_version_is_the_crates() {
    let version = concat!("stagehost ", env!("CARGO_PKG_VERSION"));
    for flag in ["--version", "-V"] {
        assert_eq!(Project::empty().call(&[flag]).expect(0).lines(), [version]);
    }
}

#[test]
fn every_help_shows_an_example_of_its_command() {
    let project = Project::empty();
    let (mut waiting, mut seen) = (vec![String::from("stagehost")], Vec::new());
    while let Some(command) = waiting.pop() {
        let args: Vec<_> = command.split(' ').skip(1).chain(["--help"]).collect();
        let help = project.call(&args).expect(0).stdout();
        let examples = help.split_once("\nExample").map_or("", |(_, examples)| examples);
        assert!(examples.contains(&command), "{help}");
        waiting.extend(commands(&help).iter().map(|inner| format!("{command} {inner}")));
        seen.push(command);
    }
    assert!(seen.contains(&"stagehost dlq replay".into()), "{seen:?}");
}

#[test]
fn bash_completes_commands_options_and_values() {
    let project = Project::empty();
    project.write("completions", project.call(&["completions", "bash"]).expect(0).bytes);
    project.write("edge.toml", "");
    // As bash does at a tab: it calls the function that the script has registered.
    let tab = r#"source ./completions
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        [[ $(complete -p stagehost) =~ -F\ ([^ ]+) ]] || exit 1
        "${BASH_REMATCH[1]}" stagehost "${@: -1}" "${@: -2:1}"
        echo "${COMPREPLY[*]}""#;
    for (typed, offered) in [
        ("stagehost re", "reload replay"),
        ("stagehost dlq d", "delete"),
        ("stagehost run --o", "--outcomes"),
        ("stagehost dlq replay --a", "--all --at"),
        ("stagehost new x --lang py", "python"),
        ("stagehost check -c ed", "edge.toml"),
    ] {
        let mut bash = Command::new("bash");
        bash.args(["-c", tab, "bash"]).args(typed.split(' ')).current_dir(project.path(""));
        assert_eq!(Process::spawn(bash).finish().expect(0).lines(), [offered], "{typed}");
    }
}

#[test]
fn each_shell_gets_a_script_with_every_command() {
    let project = Project::empty();
    let commands = commands(&project.call(&["--help"]).stdout());
    for (shell, mark) in [
        ("zsh", "#compdef stagehost"),
        ("fish", "complete -c stagehost"),
        ("elvish", "arg-completer[stagehost]"),
        ("PowerShell", "Register-ArgumentCompleter"),
    ] {
        let script = project.call(&["completions", shell]).expect(0).printed(mark).stdout();
        assert!(commands.iter().all(|name| script.contains(name)), "{script}");
    }
    project.call(&["completions", "csh"]).expect(2).logged("bash");
}

#[test]
fn a_closed_pipe_is_no_error_and_a_full_disk_is_one() {
    let project = node("from = 'stdin'");
    for args in [&["completions", "bash"][..], &["schema"], &["key"], &["check"]] {
        let written_to = |output: Stdio| {
            let ended = project.command(args).stdout(output).output().unwrap();
            (ended.status.code(), String::from_utf8(ended.stderr).unwrap())
        };
        let (_, closed) = std::io::pipe().unwrap();
        assert_eq!(written_to(closed.into()), (Some(0), String::new()));
        let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
        let (status, log) = written_to(full.into());
        assert!(status == Some(1) && log.contains("cannot write to standard output"), "{log}");
    }
}
