//! A stage cannot forge.

use serde_json::{Value, json};

use super::{judged, lines, node, printed, probe, receiver, sender, sent, with};
use crate::support::json_lines;

/// Replaces each payload with a report of its message.
const SHOW: &str = "config.process = [['report'], ['set-payload', '$last']]";

/// One for each signed field that a stage can set.
const EDITS: [&str; 7] = [
    r#"[["set-payload", "other"]]"#,
    r#"[["set-kind", "other"]]"#,
    r#"[["set-version", 2]]"#,
    r#"[["set-to-id", "core"]]"#,
    r#"[["set-content-key", "other"]]"#,
    r#"[["set-in-reply-to", "00000000000000000000000000000000"]]"#,
    r#"[["set-header", "a", "b"]]"#,
];
const NOTE: &str = r#"[["set-meta", "note", "stays here"]]"#;

#[test]
fn raw_input_is_this_nodes_whatever_it_looks_like() {
    let [foreign] = sent(&sender("other", ""), ["x"]);
    let to = "to = { file = '-', format = 'envelope' }";
    let edge = node("edge", "plain", &format!("{to}{}", probe("show", SHOW)));
    let [envelope] = printed(&edge, &[&foreign]);
    let seen: Value = envelope["payload"].as_str().unwrap().parse().unwrap();
    assert!(
        seen["from-id"] == "edge" && seen["id"].is_null() && seen["verified"] == false,
        "{seen}"
    );
    assert!(envelope["timestamp"].as_str() > foreign["timestamp"].as_str());
    assert_eq!(envelope["id"], edge.outcomes()[0]["id"]);
    assert!(envelope["id"].is_string() && envelope.get("signature").is_none());
}

#[test]
fn id_stamps_a_copy_from_another_pipeline_afresh() {
    let edge = sender("edge", "");
    let [first] = sent(&edge, ["x"]);
    let core = receiver(&edge, "[pipelines.relay]\nbase = 'emit'\ntransport = 'stdout'");
    core.edit("to = 'stdout'", "to = { pipeline = 'relay' }");
    let [second] = printed(&core, &[&first]);
    assert!(second["from_id"] == "core" && second["payload"] == "x" && second["id"] != first["id"]);
    assert!(second["timestamp"].as_str() > first["timestamp"].as_str());
    let third = node("third", "receive", &format!("[peers.core]\nkey = '{}'", core.key()));
    assert_eq!(judged(&third, &[second]), ["continue"]);
}

#[test]
fn an_edit_before_sign_is_in_the_id_the_content_key_and_the_signature() {
    let edge =
        sender("edge", &format!("content-key = '{{kind}}'{}", probe("s", "before = 'sign'")));
    let envelopes = sent(&edge, EDITS);
    let keys = envelopes.each_ref().map(|envelope| envelope["content_key"].as_str().unwrap());
    assert_eq!(keys, ["p", "other", "p", "p", "other", "p", "p"]);
    assert_eq!(envelopes[0]["payload"], "other");
    assert_eq!(judged(&receiver(&edge, "version = 2"), &envelopes), ["continue"; 7]);
}

#[test]
fn after_sign_only_metadata_may_change() {
    let edge = sender("edge", &probe("s", "after = 'sign'"));
    let input = lines(&EDITS) + &lines(&[r#"[["emit", "child"]]"#, NOTE]);
    let envelopes = edge.run(input).expect(3).lines();
    assert_eq!(edge.reasons(), [&["sealed"; 8][..], &["continue"]].concat());
    assert_eq!(judged(&receiver(&edge, ""), &envelopes), ["continue"]);
}

#[test]
fn an_edit_after_verify_takes_away_the_signature() {
    let edge = sender("edge", "");
    let stages = probe("s", "after = 'verify'") + &probe("show", &format!("after = 's'\n{SHOW}"));
    let [noted] = sent(&edge, [NOTE]);
    let input = lines(&sent(&edge, EDITS)) + &lines(&[noted]);
    let seen = json_lines(&receiver(&edge, &stages).run(input).expect(0).stdout());
    let trust = seen.iter().map(|seen| (seen["verified"] == true, seen["signature"].is_string()));
    assert_eq!(Vec::from_iter(trust), [&[(false, false); 7][..], &[(true, true)]].concat());
}

#[test]
fn a_sender_cannot_claim_to_be_verified_or_set_metadata() {
    let [envelope] = sent(&sender("edge", ""), ["x"]);
    let claims = with(&with(&envelope, "verified", true), "metadata", json!({ "auth.user": "a" }));
    let show = probe("show", &format!("after = 'verify'\n{SHOW}"));
    let core = node("core", "receive", &format!("verify = 'none'\nto = 'stdout'{show}"));
    let [seen] = printed(&core, &[claims]);
    assert_eq!((&seen["verified"], &seen["metadata"]), (&json!(false), &json!({})));
}

#[test]
fn a_child_inherits_what_stood_at_emit_and_no_trust() {
    let before = "before = 'sign'\nconfig.process = [['set-header', 'h', 'v'],
        ['set-in-reply-to', '11111111111111111111111111111111']]";
    let settings = "version = 2\nto-id = 'core'\ncontent-key = 'of-the-parent'";
    let edge = sender("edge", &format!("{settings}{}", probe("s", before)));
    let script = r#"[["set-meta", "m", "early"], ["emit", "child"], ["set-meta", "m", "late"]]"#;
    let stages = probe("s", "after = 'verify'") + &probe("show", &format!("after = 's'\n{SHOW}"));
    let core = receiver(&edge, &format!("version = 2{stages}"));
    let mut seen = printed(&core, &sent(&edge, [script]));
    seen.sort_by_key(|seen| seen["verified"] == true);
    let [child, parent] = seen;
    for field in ["kind", "version", "from-id", "to-id", "in-reply-to", "headers"] {
        assert!(child[field] == parent[field] && !child[field].is_null(), "{field}: {child}");
    }
    assert!(child["metadata"]["m"] == "early" && parent["metadata"]["m"] == "late");
    assert!(child["id"].is_string() && child["id"] != parent["id"]);
    assert!(child["timestamp"].as_u64() > parent["timestamp"].as_u64());
    assert!(child["content-key"].is_null() && child["signature"].is_null(), "{child}");
    assert!(child["verified"] == false && parent["verified"] == true);
    assert_eq!(core.reasons(), ["continue"; 2]);
}

#[test]
fn a_child_before_sign_derives_its_own_content_key_and_is_signed() {
    let split = r#"before = 'sign'
        config.process = [['emit', '{"n":2}'], ['emit', '{"n":3}', 'part'], ['drop', 'split']]"#;
    let edge = sender("edge", &format!("content-key = '{{kind}}:{{/n}}'{}", probe("s", split)));
    let children = printed::<2>(&edge, &[r#"{"n":1}"#]);
    assert_eq!(children.each_ref().map(|child| child["content_key"].clone()), ["p:2", "part:3"]);
    assert_eq!(judged(&receiver(&edge, ""), &children), ["continue"; 2]);
}

#[test]
fn only_the_host_writes_reserved_metadata() {
    let edge = node("edge", "plain", &format!("on-error = 'drop'{}", probe("s", "")));
    let tries = ["host.a", "auth.a", "mqtt.topic", "http.a", "nats.a"].map(|name| {
        [
            json!([["set-meta", name, "v"]]),
            json!([["set-meta", name]]),
            json!([["emit", "child", null, { name: "v" }]]),
        ]
    });
    let allowed = json!([["set-meta", "hostname", "v"], ["set-meta", "priority", "1"]]);
    let input = [tries.as_flattened(), &[allowed]].concat();
    assert_eq!(judged(&edge, &input), [&["sealed"; 15][..], &["continue"]].concat());
}
