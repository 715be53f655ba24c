use serde_json::{Value, json};
use stagehost_sdk::testing::Stage;

use super::*;

fn start(config: Value) -> Result<Stage, String> {
    Stage::builder(process).init(init).tick(tick).start(&config.to_string())
}

#[test]
fn a_payload_is_a_script_only_if_it_has_that_shape() {
    let mut stage = start(json!({})).unwrap();
    assert_eq!(stage.process(r#"[["drop", "why"]]"#).verdict, Verdict::drop("why"));
    assert_eq!(stage.process(r#"[["dorp"]]"#).verdict, Verdict::fail("no op `dorp`"));
    assert_eq!(stage.process("[[1]]").verdict, Verdict::Continue);
}

#[test]
fn steps_nest_and_substitute_bytes() {
    let mut stage = start(json!({"process": [
        ["if-payload", "bad", [["fail", "$payload"]]],
        ["repeat", 2, [["count", "n"], ["emit", "$last:$payload", "part", {"n": "$last"}]]],
    ]}))
    .unwrap();
    assert_eq!(stage.process("a bad one").verdict, Verdict::fail("a bad one"));
    let children = stage.process(b"\xff$last").children;
    assert_eq!(children[1].payload, b"2:\xff$last");
    assert_eq!((&*children[1].kind, &*children[1].metadata["n"]), ("part", "2"));
}

#[test]
fn the_report_shows_every_edit() {
    let script = json!([
        ["set-kind", "k"],
        ["set-version", 2],
        ["set-to-id", "t"],
        ["set-content-key", "c"],
        ["set-in-reply-to", "r"],
        ["set-header", "h", "1"],
        ["set-meta", "m", "2"],
        ["set-header", "gone", "1"],
        ["set-header", "gone"],
        ["report"],
        ["set-payload", "$last"],
    ]);
    let message = start(json!({})).unwrap().process(script.to_string()).message;
    let expected = json!({
        "id": null, "kind": "k", "version": 2, "from-id": "test", "to-id": "t",
        "timestamp": message.timestamp, "content-key": "c", "in-reply-to": "r",
        "verified": false, "signature": null, "signed-bytes": "",
        "headers": {"h": "1"}, "metadata": {"m": "2"},
    });
    assert_eq!(serde_json::from_slice::<Value>(&message.payload).unwrap(), expected);
}

#[test]
fn init_and_ticks_have_their_own_scripts() {
    assert_eq!(start(json!({"init": [["fail", "no"]]})).unwrap_err(), "no");
    let mut stage = start(json!({"tick": [["emit", "a"]], "closing": [["emit", "z"]]})).unwrap();
    assert_eq!(stage.tick(false).children[0].payload, b"a");
    assert_eq!(stage.tick(true).children[0].payload, b"z");
}
