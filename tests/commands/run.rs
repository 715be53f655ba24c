//! How `run` starts, reports and ends.

use serde_json::json;

use super::node;
use crate::support::{Signal, json_lines};

/// Fails each message that has no `n`, and drops each after the first with one `n`.
const KEYED: &str = "base = 'emit'\nfrom = 'stdin'\nto = 'stdout'
    content-key = '{/n}'\nstore.once-per-content-key = true";
const GOOD_BAD_SAME: &str = "{\"n\":1}\n{}\n{\"n\":1}\n";

#[test]
fn each_outcome_is_a_line_and_is_counted() {
    let project = node(&format!("{KEYED}\ntransport = {{ file = 'sent.jsonl' }}"));
    project.write("outcomes.jsonl", "of an earlier run\n");
    project.run(GOOD_BAD_SAME).expect(3).logged("p: 1 continue, 1 drop, 1 fail");
    let outcomes = project.outcomes();
    let column = |key| json!(Vec::from_iter(outcomes.iter().map(|outcome| &outcome[key])));
    assert_eq!(column("pipeline"), json!(["p", "p", "p"]));
    assert_eq!(column("outcome"), json!(["continue", "fail", "drop"]));
    assert_eq!(column("stage"), json!([null, "content-key", "store"]));
    assert_eq!(column("reason"), json!([null, "bad_template", "content_exists"]));
    assert!(outcomes[1]["detail"].as_str().unwrap().contains("{/n}"));
    assert_eq!(outcomes[0]["id"], json_lines(&project.read("sent.jsonl"))[0]["id"]);
}

#[test]
fn on_error_decides_the_exit_status() {
    for (setting, status, dead_letters) in [
        ("", 3, 1),
        ("on-error = 'dead-letter'", 3, 1),
        ("on-error = 'drop'", 0, 0),
        ("on-error = 'log'", 0, 0),
        ("on-error = 'panic'", 1, 0),
    ] {
        let project = node(&format!("{KEYED}\n{setting}"));
        let ended = project.run(GOOD_BAD_SAME).expect(status);
        assert_eq!(ended.lines(), ["{\"n\":1}"], "{setting}");
        assert_eq!(ended.log.contains("{/n}"), !setting.contains("drop"), "{}", ended.log);
        assert_eq!(project.query("SELECT count(*) FROM dead_letters"), dead_letters, "{setting}");
        // The status speaks of this run alone.
        project.run("").expect(0);
    }
}

#[test]
fn what_keeps_it_from_running_gives_status_1() {
    node("from = { file = 'absent.txt' }").run("").expect(1).logged("cannot read absent.txt");
    let project = node("from = 'stdin'");
    project.call(&["run", "--outcomes", "no/where"]).expect(1).logged("cannot write no/where");
    let project = node("from = 'stdin'");
    project.write("data", "a file");
    project.run("").expect(1).logged("data");
}

#[test]
fn a_signal_drains_it_while_its_input_is_open() {
    for signal in [Signal::INT, Signal::TERM] {
        let project = node(KEYED);
        let mut run = project.start();
        run.send("{}\n{\"n\":1}\n");
        run.lines(1);
        run.signal(signal);
        run.wait().expect(0).logged("p: 1 continue, 0 drop, 1 fail");
    }
}

#[test]
fn a_second_node_on_one_data_folder_is_refused_and_disturbs_nothing() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    let mut first = project.start();
    first.send("a\n");
    first.wait_for("its outcome is written", || project.outcomes().len() == 1);
    assert_eq!(project.run("b\n").expect(1).logged("in use by another node").stdout(), "");
    project.call(&["check"]).expect(0);
    project.key();
    first.send("c\n");
    assert_eq!(first.finish().expect(0).lines(), ["a", "c"]);
    assert_eq!(project.outcomes().len(), 2);
}
