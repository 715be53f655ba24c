//! `run --explain`.

use serde_json::{Value, json};

use crate::support::{Ended, Process, Project, json_lines};

/// Its stage `s` runs `script`, or else a payload that is one.
fn emitting(settings: &str, script: Option<Value>) -> Project {
    let script = script.map(|script| format!("config.process = {script}")).unwrap_or_default();
    Project::new(&format!(
        "node.name = 'edge'\n[pipelines.p]\nbase = 'emit'\nfrom = 'stdin'\n{settings}\n\
         [[pipelines.p.stages]]\nname = 's'\nwasm = 'probe.wasm'\nbefore = 'sign'\n{script}"
    ))
}

fn start(project: &Project, args: &[&str]) -> Process {
    // It fills the compile cache.
    project.run("");
    Process::spawn(project.command(&[&["run", "--explain"], args].concat()))
}

fn explain(project: &Project, args: &[&str], input: &str) -> Ended {
    let mut node = start(project, args);
    node.send(input);
    node.finish()
}

fn ways_in(log: &str) -> Vec<Value> {
    let is_way = |line: &&str| line.starts_with("{\"number\"");
    json_lines(&log.lines().filter(is_way).collect::<Vec<_>>().join("\n"))
}

fn ways(project: &Project, input: &str) -> Vec<Value> {
    ways_in(&explain(project, &["--json"], input).log)
}

fn step<'w>(way: &'w Value, stage: &str) -> &'w Value {
    way["stages"].as_array().unwrap().iter().find(|it| it["stage"] == stage).unwrap()
}

/// What `s` is said to have changed in a payload.
fn changes(old: &str, new: &str) -> Vec<Value> {
    let ways = ways(&emitting("", Some(json!([["set-payload", new]]))), &format!("{old}\n"));
    let all = step(&ways[0], "s")["changes"].as_array().unwrap().iter();
    all.filter(|it| it["field"] == "payload")
        .map(|it| json!([it["name"], it["old"], it["new"]]))
        .collect()
}

#[test]
fn a_block_has_each_stage_with_what_it_changed() {
    let script = json!([
        ["set-payload", r#"{"t":21.5,"unit":"C"}"#],
        ["set-kind", "metric"],
        ["set-header", "h", "1"],
        ["set-meta", "m", "2"],
        ["warn", "rounded"],
        ["emit", "{}"]
    ]);
    let project = emitting("to = 'stdout'\ncontent-key = '{kind}'", Some(script));
    let ended = explain(&project, &[], "{\"t\":70.7,\"raw\":true}\n").expect(0);
    assert_eq!(ended.lines().len(), 2);
    let mut rest = ended.log.as_str();
    for part in [
        "\np #2, child of #1: metric {}\n  sign ",
        "\np #1: p {\"t\":70.7,\"raw\":true}\n  id ",
        "+ id: ",
        "+ content_key: p\n  s ",
        "s  continue\n      ~ id: ",
        "~ kind: p -> metric\n",
        "+ header h: 1\n      + meta m: 2\n",
        "- /raw: true\n      ~ /t: 70.7 -> 21.5\n      + /unit: \"C\"\n",
        "warning: rounded\n      children: 1\n  sign ",
        "~ signed: false -> true\n  notify ",
        "\n  => delivered (id ",
    ] {
        rest = rest.split_once(part).unwrap_or_else(|| panic!("no {part:?} in\n{}", ended.log)).1;
    }
    assert_eq!(ended.log.matches("rounded").count(), 1);
}

#[test]
fn json_is_compared_by_pointer_and_anything_else_by_bytes() {
    assert_eq!(
        changes(
            r#"{"a/b":[1,{"n":9007199254740993},3],"s":"\u0041"}"#,
            r#"{"s":"A","a/b":[1,{"n":9007199254740992}]}"#
        ),
        [
            json!(["/a~1b/1/n", "9007199254740993", "9007199254740992"]),
            json!(["/a~1b/2", "3", null])
        ]
    );
    assert_eq!(changes("[1, 2]", "[1,2]"), [json!([null, "[1, 2]", "[1,2]"])]);
    let (start, lead) = ("x".repeat(500), "x".repeat(20));
    assert_eq!(
        changes(&format!("{start}old"), &format!("{start}new")),
        [json!([null, format!("...{lead}old"), format!("...{lead}new")])]
    );
    let deep = |n| format!("{}{n}{}", "[".repeat(5000), "]".repeat(5000));
    assert_eq!(changes(&deep(1), &deep(2)).len(), 1);
    assert!(changes(&json!(vec![0; 1000]).to_string(), "[]").len() <= 32);
}

#[test]
fn each_end_is_named() {
    let input = "a\n[[\"drop\",\"no\"]]\n[[\"fail\",\"broken\"]]\n";
    let ends = |settings| {
        let ways = ways(&emitting(settings, None), input);
        Value::from_iter(ways.iter().map(|way| json!([way["end"], way["stage"], way["reason"]])))
    };
    assert_eq!(
        ends(""),
        json!([
            ["delivered", null, null],
            ["dropped", "s", "no"],
            ["dead_letter", "s", "stage_error"]
        ])
    );
    assert_eq!(ends("on-error = 'drop'")[2][0], "failed");
    let tries = ends("on-error = 'retry'\nretry = { attempts = 2, backoff = '1ms' }");
    assert_eq!([&tries[2][0], &tries[3][0]], ["waiting", "dead_letter"]);
}

#[test]
fn a_message_that_waits_is_told_at_once_and_again_at_its_end() {
    let project = emitting("to.file = 'out/lines'\n", None);
    project.write("out", "in the way");
    let mut node = start(&project, &["--json"]);
    node.send("a\n");
    node.wait_for_log("\"end\":\"waiting\"");
    std::fs::remove_file(project.path("out")).unwrap();
    let ways = ways_in(&node.finish().expect(0).log);
    assert_eq!(
        (ways.len(), &ways[1]["end"], &ways[1]["id"]),
        (2, &json!("delivered"), &ways[0]["id"])
    );
}

#[test]
fn no_block_is_lost_or_split_among_workers_and_children() {
    let script = json!([["log", "info", "noise"], ["repeat", 50, [["emit", "child"]]]]);
    let project = emitting("concurrency = 4", Some(script));
    let log = explain(&project, &[], &"parent\n".repeat(100)).expect(0).log;
    let (mut blocks, mut is_open) = (0, false);
    for line in log.lines() {
        assert_eq!(line.starts_with("  ") && !line.contains(" drop at "), is_open, "{line}");
        blocks += usize::from(line.starts_with("p #"));
        is_open = (is_open || line.starts_with("p #")) && !line.starts_with("  =>");
    }
    assert_eq!((blocks, log.matches("children: 50\n").count()), (5100, 100));
}

#[test]
fn the_legs_of_an_action_are_one_way() {
    let project = Project::new(
        "node.name = 'edge'\nclients.ada.token = 'ada-token'\n\
         pipelines.act = { base = 'invoke', invoke.wasm = 'probe.wasm' }",
    );
    let mut warm = project.start();
    warm.close_input();
    warm.stop();
    let node = Process::spawn(project.command(&["run", "--explain", "--json"]));
    node.wait_for_log(" ready");
    project.call(&["invoke", "act"]).expect(0);
    let ways = ways_in(&node.stop().expect(0).log);
    assert_eq!((ways.len(), &ways[0]["end"]), (1, &json!("delivered")));
    assert_eq!(
        [&step(&ways[0], "record")["verdict"], &step(&ways[0], "invoke")["verdict"]],
        ["waiting", "continue"]
    );
}

#[test]
fn nothing_reaches_the_terminal_raw() {
    let evil = "\u{1b}[2J\nforged\u{9b}\u{202e}";
    let script =
        json!([["set-payload", evil], ["set-meta", evil, evil], ["warn", evil], ["drop", evil]]);
    for args in [&[][..], &["--json"]] {
        let log = explain(&emitting("", None), args, &format!("{script}\n")).expect(0).log;
        assert!(log.contains("forged") && !log.contains("\nforged"), "{log}");
        assert!(!log.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{log:?}");
    }
}
