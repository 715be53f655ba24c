//! The `capture` built-in.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::support::{Project, json_lines, wait_until};

/// A pipeline with these `keys`, whose first entry is a capture with the keys `capture`.
fn config(keys: &str, capture: &str, later: &str) -> String {
    format!(
        "node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\n{keys}\n\
         stages = [{{ name = 'rec', builtin = 'capture', {capture} }}, {later}]"
    )
}

fn recorded(project: &Project) -> Vec<Value> {
    json_lines(&project.read("rec.jsonl"))
}

fn numbers(count: usize) -> String {
    (0..count).map(|number| format!("{number}\n")).collect()
}

#[test]
fn it_records_each_message_with_its_outcome_and_changes_nothing() {
    let later = "{ name = 'probe', wasm = 'probe.wasm' }";
    let project = Project::new(&config("to = 'stdout'", "config = 'rec.jsonl'", later));
    let edit = r#"[["set-header","h","v"],["set-payload","new"],["emit","child"]]"#;
    let input = [b"\xff\xfe\n[[\"drop\",\"cold\"]]\n", edit.as_bytes(), b"\n"].concat();
    assert_eq!(project.run(input).expect(0).lines()[1..], ["child", "new"]);

    let [binary, dropped, edited] = &recorded(&project)[..] else { panic!("three lines") };
    assert_eq!(binary["message"]["payload_base64"], "//4=");
    assert_eq!(binary["outcome"], json!({ "verdict": "continue", "children": 0 }));
    assert_eq!([&binary["pipeline"], &binary["capture"]], ["p", "rec"]);
    assert_eq!([&dropped["outcome"]["reason"], &dropped["outcome"]["stage"]], ["cold", "probe"]);
    assert_eq!(dropped["message"]["id"], project.outcomes()[1]["id"]);
    assert_eq!([&edited["message"]["payload"], &edited["outcome"]["payload"]], [edit, "new"]);
    assert_eq!(edited["outcome"]["fields"], json!({ "headers.h": "v" }));
    assert_eq!(edited["outcome"]["children"], 1);
    assert_eq!(project.path("rec.jsonl").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn after_a_sending_stage_messages_still_share_signatures() {
    let keys = "base = 'emit'\ntransport = 'stdout'";
    let project = Project::new(&config(keys, "after = 'transport', config = 'rec.jsonl'", ""));
    let sent = json_lines(&project.run(numbers(640)).expect(0).stdout());
    assert_eq!(
        Vec::from_iter(recorded(&project).into_iter().map(|it| it["message"].clone())),
        sent
    );
    let signatures = BTreeSet::from_iter(sent.iter().map(|it| it["signature"].as_str().unwrap()));
    assert!(signatures.len() < 320, "{} signatures", signatures.len());
}

#[test]
fn workers_and_reloads_share_one_file_which_is_written_while_the_node_runs() {
    let plan = |kind: &str| {
        config(&format!("concurrency = 4\nkind = '{kind}'"), "config = 'rec.jsonl'", "")
    };
    let project = Project::new(&plan("first"));
    let mut node = project.start();
    node.send(numbers(500));
    wait_until("500 lines", || project.read("rec.jsonl").matches('\n').count() == 500);
    project.write("stagehost.toml", plan("second"));
    project.reload();
    node.send(numbers(500));
    node.finish().expect(0);
    let all = recorded(&project);
    let distinct =
        all.iter().map(|it| format!("{} {}", it["message"]["kind"], it["message"]["payload"]));
    assert_eq!((all.len(), BTreeSet::from_iter(distinct).len()), (1000, 1000));
}

#[test]
fn it_stops_at_its_size_and_says_so_once() {
    let capture = "config = { file = 'rec.jsonl', max-size = '4KiB' }";
    let project = Project::new(&config("to = 'stdout'", capture, ""));
    let ended = project.run(numbers(300)).expect(0);
    assert_eq!((ended.lines().len(), ended.log.matches("`max-size`").count()), (300, 1));
    assert!((3000..=4096).contains(&project.read("rec.jsonl").len()));
    assert_eq!(recorded(&project)[3]["message"]["payload"], "3");
}

#[test]
fn it_takes_a_sample() {
    let project = Project::new(&config("", "config = { file = 'rec.jsonl', sample = 0.25 }", ""));
    project.run(numbers(2000)).expect(0);
    assert!((350..650).contains(&recorded(&project).len()));
    project.write("stagehost.toml", config("", "config = { file = 'r', sample = 10 }", ""));
    project.call(&["check"]).expect(2).logged("such as 0.1");
}

#[test]
fn check_writes_nothing_and_another_file_is_never_written_to() {
    let project = Project::new(&config("", "config = 'rec.jsonl'", ""));
    project.call(&["check"]).expect(0);
    assert!(!project.path("rec.jsonl").exists());
    project.write("rec.jsonl", "precious");
    for command in ["check", "run"] {
        project.call(&[command]).expect(2).logged("something other than a recording");
    }
    assert_eq!(project.read("rec.jsonl"), "precious");
}

#[test]
fn a_torn_line_is_removed_before_more_are_added() {
    let project = Project::new(&config("", "config = 'rec.jsonl'", ""));
    project.run("a\n").expect(0);
    project.write("rec.jsonl", project.read("rec.jsonl") + r#"{"recording":1,"ti"#);
    project.run("b\n").expect(0).logged("cut short");
    assert_eq!(recorded(&project).len(), 2);
}

#[test]
fn a_file_that_goes_wrong_fails_no_message_and_is_started_again() {
    let project = Project::new(&config("to = 'stdout'", "config = 'rec.jsonl'", ""));
    let (mut node, file) = (project.start(), project.path("rec.jsonl"));
    fs::remove_file(&file).unwrap();
    fs::create_dir(&file).unwrap();
    node.send("a\n");
    node.wait_for_log("cannot record to");
    fs::remove_dir(&file).unwrap();
    node.send("b\n");
    assert_eq!(node.finish().expect(0).lines(), ["a", "b"]);
    assert_eq!(recorded(&project)[0]["message"]["payload"], "b");
}
