//! Standard input and output, and files.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use super::node;
use crate::support::{json_lines, wait_until};

#[test]
fn line_endings_blank_lines_and_a_byte_order_mark_are_not_payload() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    assert_eq!(project.run("\u{feff}a\r\n\r\n \n b \nc").expect(0).stdout(), "a\n b \nc\n");
    let ended = project.run("a\rb\r").expect(0).logged("carriage returns and no line feed");
    assert_eq!(ended.lines(), [r#""a\rb""#]);
}

#[test]
fn a_message_is_one_line_in_each_format_but_raw() {
    let project = node(
        "from = 'stdin'\nstages = [{ name = 's', wasm = 'probe.wasm' }]
        to = ['stdout', { file = 'raw', format = 'raw' }, { file = 'env', format = 'envelope' }]",
    );
    project.write("env", "\"cut short\"");
    let scripts = r#"[["set-payload", "{\n\"f\": 1.10}"]]
        [["set-payload", "two\nlines"]]
        [["set-payload", ""]]"#;
    assert_eq!(project.run(scripts).expect(0).lines(), [r#"{ "f": 1.10}"#, r#""two\nlines""#, ""]);
    assert_eq!(project.read("raw"), "{\n\"f\": 1.10}two\nlines");
    let envelopes = json_lines(&project.read("env"));
    assert_eq!((envelopes.len(), &envelopes[2]["payload"]), (4, &"two\nlines".into()));
}

#[test]
fn a_value_in_a_path_stays_in_its_place() {
    let project = node("from = 'stdin'\nto = { file = 'out/{/d}/{kind}.jsonl' }");
    project.write("out/taken", "a file where a folder would go");
    let long = "x".repeat(300);
    let lines =
        ["a", "..", "b", "../up", "", &long, "taken", "a"].map(|d| format!("{{\"d\":\"{d}\"}}\n"));
    project.run(lines.concat() + "{}").expect(3);
    let [ok, bad, no] = ["continue", "bad_template", "rejected"];
    assert_eq!(project.reasons(), [ok, bad, ok, bad, bad, no, no, ok, bad]);
    assert_eq!(project.read("out/a/p.jsonl"), lines[0].repeat(2));
    assert_eq!(project.read("out/b/p.jsonl"), lines[2]);
    assert!(!project.path("up").exists() && !project.path("p.jsonl").exists());
}

#[test]
fn an_oversize_line_fails_alone() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    let config = project.read("stagehost.toml").replace("[node]", "[node]\nmax-message = '1KiB'");
    project.write("stagehost.toml", config);
    let [fits, over, huge] = [1024, 1025, 1 << 20].map(|size| "x".repeat(size));
    let ended = project.run(format!("{fits}\n{over}\n{huge}\nlast")).expect(3);
    assert_eq!(ended.lines(), [&fits, "last"]);
    assert_eq!(project.reasons(), ["continue", "too_large", "too_large", "continue"]);
}

#[test]
fn a_reader_who_leaves_ends_the_run_quietly() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    let mut command = project.command(&["run"]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command.stderr(std::fs::File::create(project.path("log")).unwrap());
    let mut run = command.spawn().unwrap();
    let mut input = run.stdin.take().unwrap();
    input.write_all(b"first\n").unwrap();
    let first = BufReader::new(run.stdout.take().unwrap()).lines().next();
    assert_eq!(first.unwrap().unwrap(), "first");
    wait_until("it ends", || {
        let _ = input.write_all(b"more\n");
        run.try_wait().unwrap().is_some()
    });
    let log = project.read("log");
    assert!(run.wait().unwrap().success() && log.lines().all(|l| l.contains("INFO")), "{log}");
}
