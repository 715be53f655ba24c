use serde_json::{Value, json};

use super::{config, install, reload, status};
use crate::support::{Process, Project};

fn project(live: &str, candidate: &str, entry: &str) -> Project {
    let project = Project::new(&config(&format!("shadow = 'next.wasm'\n{entry}")));
    install(&project, "stage.wasm", live, 1);
    install(&project, "next.wasm", candidate, 2);
    project
}

/// The shadow's status, once it accounts for that many calls.
fn after(project: &Project, node: &Process, calls: u64) -> Value {
    let mut shadow = Value::Null;
    node.wait_for("the shadow has caught up", || {
        shadow = status(project)["shadow"].take();
        shadow["compared"].as_u64().unwrap() + shadow["skipped"].as_u64().unwrap() >= calls
    });
    shadow
}

fn counts(shadow: &Value) -> [u64; 3] {
    ["compared", "disagreed", "skipped"].map(|count| shadow[count].as_u64().unwrap())
}

#[test]
fn a_candidate_is_compared_and_has_no_effect() {
    let project = project("noop", "probe", "");
    let mut node = project.start();
    let lines = [
        r#"[["state-set","k","v"],["log","warn","hello"]]"#,
        r#"[["drop","no"]]"#,
        r#"[["set-payload","new"],["set-meta","a","b"]]"#,
        r#"[["emit","child"],["state-set","k","v"],["flush"]]"#,
        r#"[["trap"]]"#,
        "plain",
    ];
    node.send(lines.join("\n") + "\n");
    let shadow = after(&project, &node, 6);
    assert_eq!(counts(&shadow), [6, 4, 0]);
    assert_eq!(shadow["sha256"], install(&project, "next.wasm", "probe", 2));
    let samples = shadow["samples"].as_array().unwrap();
    assert_eq!(
        Value::from_iter(samples.iter().map(|sample| sample["differs"].clone())),
        json!([["outcome"], ["payload", "metadata"], ["children"], ["outcome"]])
    );
    assert_eq!(samples[0]["payload"], lines[1]);
    assert_eq!(samples[0]["shadow"]["reason"], "no");
    assert_eq!(samples[1]["shadow"]["payload"], "new");
    assert_eq!(samples[3]["shadow"]["reason"], "trap");
    let fuel = |side: &str| shadow["fuel"][side].as_u64().unwrap();
    assert!(0 < fuel("live") && fuel("live") < fuel("shadow"), "{shadow}");
    let text = project.call(&["status"]).expect(0).stdout();
    assert!(text.contains("6 compared, 4 disagreed, 0 skipped"), "{text}");
    assert_eq!(node.finish().expect(0).logged("s:shadow").lines(), lines);
    assert_eq!(samples[0]["id"], project.outcomes()[1]["id"]);
    assert_eq!(project.query("SELECT count(*) FROM keys"), 0);
}

#[test]
fn an_identical_stage_never_disagrees_whatever_it_does_with_state() {
    let script = r#"config.process = [
        ["count", "n"], ["emit", "$last"], ["flush"],
        ["state-keys", "k", "k2", 4], ["emit", "$last"],
        ["state-set", "k$payload", "x"],
        ["if-payload", "7", [["state-delete", "k3"], ["state-delete", "k23"], ["fail", "seven"]]],
        ["if-payload", "5", [["state-delete", "k20"], ["state-delete", "k21"]]],
        ["state-keys", "k"], ["emit", "$last"],
        ["now"], ["set-payload", "$last"],
    ]"#;
    let project = project("probe", "probe", script);
    let mut node = project.start();
    node.send(String::from_iter((0..300).map(|n| format!("{}\n", n % 60))));
    let shadow = after(&project, &node, 300);
    assert_eq!(counts(&shadow), [300, 0, 0], "{shadow}");
}

#[test]
fn a_stuck_candidate_skips_messages_and_holds_nothing_up() {
    let project = project("noop", "probe", "deadline = '1h'");
    let mut node = project.start();
    node.send(format!("[[\"sleep\",3600000]]\n{}", "m\n".repeat(4999)));
    node.lines(5000);
    assert_eq!(counts(&status(&project)["shadow"]), [0, 0, 5000 - 4096]);
    node.finish().expect(0);
}

#[test]
fn ticks_are_mirrored() {
    let script = "tick = '10ms'\nconfig.tick = [['count', 'n'], ['emit', '$last']]";
    let project = project("probe", "probe", script);
    let node = project.start();
    let [compared, disagreed, _] = counts(&after(&project, &node, 5));
    assert_eq!((compared >= 5, disagreed), (true, 0));
    assert_eq!(node.lines(3)[..3], ["1", "2", "3"]);
}

#[test]
fn counts_last_until_a_file_changes_and_a_bad_candidate_is_a_load_error() {
    let project = project("noop", "probe", "");
    let mut node = project.start();
    node.send("[[\"drop\",\"no\"]]\n".repeat(8));
    assert_eq!(after(&project, &node, 8)["samples"].as_array().unwrap().len(), 5);
    project.write("stagehost.toml", config("shadow = 'next.wasm'\ndeadline = '9s'"));
    reload(&project);
    node.send("plain\n");
    assert_eq!(counts(&after(&project, &node, 9)), [9, 8, 0]);

    project.write("next.wasm", "not a stage");
    assert_ne!(project.call(&["reload"]).status, Some(0));
    project.call(&["check"]).expect(2).logged("its shadow");
    assert_eq!(counts(&status(&project)["shadow"]), [9, 8, 0]);

    install(&project, "next.wasm", "noop", 3);
    reload(&project);
    assert_eq!(counts(&status(&project)["shadow"]), [0, 0, 0]);
}
