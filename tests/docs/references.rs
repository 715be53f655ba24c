//! The references name all that the program has, and the prose names nothing that it lacks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use regex::Regex;
use serde_json::Value;

use super::configs::found;
use super::{Faults, Page, none};
use crate::support::{Project, repo};

const OPTION: &str = r"(?:^|[\s`\[])(--[a-z][a-z-]*)";

/// Each command's options, with those of its own subcommands.
fn commands() -> BTreeMap<String, BTreeSet<String>> {
    let project = Project::empty();
    let help = |words: &[&str]| project.call(&[words, &["--help"]].concat()).expect(0).stdout();
    let listed = |help: &str| {
        let list = help.split_once("Commands:\n").unwrap_or_default().1;
        let mut names = found(r"(?m)^  ([a-z-]+)", list.split("\n\n").next().unwrap());
        names.retain(|name| name != "help");
        names
    };
    let options = |name: String| {
        let own = help(&[&name]);
        let inner: String = listed(&own).iter().map(|inner| help(&[&name, inner])).collect();
        (name, found(r"(?m)^ +(?:-\w, )?(--[a-z-]+)", &(own + &inner)).into_iter().collect())
    };
    let commands: BTreeMap<_, _> = listed(&help(&[])).into_iter().map(options).collect();
    assert!(commands.contains_key("run"), "{commands:?}");
    commands
}

fn whole_manual() -> String {
    Page::manual().into_iter().map(|page| page.text).collect()
}

#[test]
fn every_command_and_option_is_described() {
    let (page, options) = (Page::read("docs/commands.md"), found(OPTION, &whole_manual()));
    let mut faults = Faults::new();
    for (name, own) in commands() {
        if !page.headings.iter().any(|it| it.split([' ', ',']).any(|word| word == name)) {
            faults.push(format!("{} has no heading for `{name}`", page.path));
        }
        let missing = own.iter().filter(|option| *option != "--help" && !options.contains(option));
        faults.extend(missing.map(|option| format!("no page has `{name} {option}`")));
    }
    none(faults);
}

#[test]
fn commands_within_prose_exist() {
    let (commands, start) = (commands(), Regex::new("^stagehost ([a-z]+)( |$)").unwrap());
    let is_wrong = |text: &str| {
        let Some(start) = start.captures(text) else { return false };
        let takes = |own: &BTreeSet<_>| found(OPTION, text).iter().all(|it| own.contains(it));
        &start[1] != "help" && !commands.get(&start[1]).is_some_and(takes)
    };
    let spans = Page::manual().into_iter().flat_map(|page| page.spans);
    // This is what a publisher signs, and no command.
    let spans = spans.filter(|span| span.text != "stagehost stage signature 1");
    none(spans.filter(|it| is_wrong(&it.text)).map(|it| format!("{}: `{}`", it.place, it.text)));
}

#[test]
fn every_function_of_the_wit_is_described() {
    let wit = fs::read_to_string(repo("wit/stage.wit")).unwrap();
    let (functions, page) = (found(r"([a-z-]+): func", &wit), Page::read("docs/wit.md"));
    assert!(functions.len() > 30, "{functions:?}");
    let is_named = |name: &str| page.spans.iter().any(|it| it.text.split('(').next() == Some(name));
    none(functions.into_iter().filter(|name| !is_named(name)));
}

#[test]
fn every_key_of_the_config_is_described() {
    fn collect(schema: &Value, keys: &mut BTreeSet<String>) {
        let own = schema["properties"].as_object().into_iter().flatten();
        keys.extend(own.map(|(key, _)| key.clone()));
        let inner = schema.as_object().into_iter().flat_map(|object| object.values());
        inner.chain(schema.as_array().into_iter().flatten()).for_each(|it| collect(it, keys));
    }
    let schema = Project::empty().call(&["schema"]).expect(0).bytes;
    let mut keys = BTreeSet::new();
    collect(&serde_json::from_slice(&schema).unwrap(), &mut keys);
    assert!(keys.contains("max-message"), "{keys:?}");
    let spans = Page::manual().into_iter().flat_map(|page| page.spans);
    let code: String = spans.map(|span| span.text + " ").collect();
    let words = found("([a-z0-9-]+)", &code);
    none(keys.into_iter().filter(|key| !words.contains(key)));
}
