//! Standard input and output, and files.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use super::{assert_errors, node};
use crate::support::{Project, json_lines, wait_until};

#[test]
fn line_endings_blank_lines_and_a_byte_order_mark_are_not_payload() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    assert_eq!(project.run("\u{feff}a\r\n\r\n \n b \nc").expect(0).stdout(), "a\n b \nc\n");
    let ended = project.run("a\rb\r").expect(0).logged("carriage returns and no line feed");
    assert_eq!(ended.lines(), [r#""a\rb""#]);
}

const ARRAY: &str = "[\r\n  {\r\n    \"t\": 1.10\r\n  },\r\n  {\"t\": \"é\"}\r\n]";

#[test]
fn json_in_any_layout_is_read_with_a_setting_that_the_default_points_to() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    let setting = r#"from = { file = "-", format = "json" }"#;
    for (input, count) in [(ARRAY, 6), ("{\n  \"t\": 1\n}\n", 3), ("[{\"t\": 1}, {}]\n", 1)] {
        assert_eq!(project.run(input).expect(0).logged(setting).lines().len(), count);
    }
    let quiet = project.run("[1, 2]\n[3]\n{\"t\": 1}\n").expect(0);
    assert!(!quiet.log.contains("WARN"), "{}", quiet.log);

    project.edit("from = 'stdin'", setting);
    let ended = project.run(format!("{ARRAY}\n{{\n}} 7")).expect(0);
    assert_eq!(ended.lines(), [r#"{     "t": 1.10   }"#, r#"{"t": "é"}"#, "{ }", "7"]);
}

#[test]
fn broken_json_ends_the_run_once_all_before_it_is_delivered() {
    let project = node(
        "from = { file = 'in.json', format = 'json' }\nto = 'stdout'\nstages = [{ name = 'slow', \
         builtin = 'rate-limit', config = { max = 1, window = '300ms', over = 'wait' } }]",
    );
    project.edit("[node]", "[node]\ndrain = '1ms'");
    project.write("in.json", "[1,\n 2,\n {“t”: 3},\n 4]");
    let ended = project.call(&["run"]).expect(1).logged("in.json: the JSON breaks at line 3");
    assert_eq!(ended.logged("curly quote").lines(), ["1", "2"]);
}

#[test]
fn binary_lines_keep_every_byte() {
    let project =
        node("from = { file = '-', format = 'binary' }\nto = { file = '-', format = 'raw' }");
    assert_eq!(project.run(b"\xff\xfea\0\r\n \n\n\0b").expect(0).bytes, b"\xff\xfea\0\r \0b");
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
fn a_path_that_could_name_a_file_of_the_node_is_refused() {
    assert_errors(&Project::new(
        "node.name = 'edge'
        pipelines.a.to.file = '{/name}' #! own stagehost.toml
        pipelines.b.to.file = './s{/name}.toml' #! own stagehost.toml
        pipelines.c.to.file = '{/a}/{/b}' #! own data/key
        pipelines.d.to.file = '{meta.mqtt.topic*}.db' #! own data/ledger.db
        pipelines.e.to.file = 'data/{/a}/{/b}' #! own data/cache
        pipelines.f.to = [{ file = '{/a}.jsonl' }, { file = 'out/{meta.x*}' }, { file = 'data/out/{/a}' }]",
    ));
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
fn outcomes_never_empty_a_file_that_the_run_uses() {
    let project = node("from = ['stdin', { file = 'in' }]\nto.file = 'out'");
    for name in ["in", "out", "piped"] {
        project.write(name, "kept\n");
    }
    for (name, what) in [
        ("./in", "an input"),
        ("out", "a destination"),
        ("piped", "standard input"),
        ("stagehost.toml", "the config"),
    ] {
        let (before, mut run) = (project.read(name), project.command(&["run", "--outcomes", name]));
        let ended =
            run.stdin(std::fs::File::open(project.path("piped")).unwrap()).output().unwrap();
        let log = String::from_utf8(ended.stderr).unwrap();
        assert!(ended.status.code() == Some(2) && log.contains(what), "{log}");
        assert_eq!(project.read(name), before);
    }
}

#[test]
fn a_reader_who_leaves_ends_the_run_quietly() {
    assert_eq!(leave_after_a_line("to = 'stdout'", &["run"], "first"), "");
    assert_eq!(leave_after_a_line("", &["run", "--outcomes", "-"], "continue"), "");
    let log = leave_after_a_line("to = ['stdout', { file = 'all' }]", &["run"], "first");
    assert!(log.contains("the other destinations get no more"), "{log}");
}

/// Gives what is logged above `INFO`.
#[track_caller]
fn leave_after_a_line(to: &str, args: &[&str], expected: &str) -> String {
    let project = node(&format!("from = 'stdin'\n{to}"));
    let mut command = project.command(args);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command.stderr(std::fs::File::create(project.path("log")).unwrap());
    let mut run = command.spawn().unwrap();
    let mut input = run.stdin.take().unwrap();
    input.write_all(b"first\n").unwrap();
    let first = BufReader::new(run.stdout.take().unwrap()).lines().next();
    assert!(first.unwrap().unwrap().contains(expected));
    wait_until("it ends", || {
        let _ = input.write_all(b"more\n");
        run.try_wait().unwrap().is_some()
    });
    let log = project.read("log");
    assert!(run.wait().unwrap().success(), "{log}");
    log.lines().filter(|line| !line.contains("INFO")).collect()
}
