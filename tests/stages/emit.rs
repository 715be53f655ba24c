//! The built-ins of the `emit` base, and payloads on their way through.

use std::collections::BTreeMap;

use super::{judged, lines, node, probe, receiver, sender, sent};
use crate::support::json_lines;

#[test]
fn the_same_payload_gets_a_new_id_and_a_later_time_even_after_a_restart() {
    let edge = sender("edge", "kind = 'k'\nversion = 2\nto-id = 'core'");
    let ([a, b], [c]) = (sent(&edge, ["same"; 2]), sent(&edge, ["same"]));
    assert!(a["id"] != b["id"] && b["id"] != c["id"]);
    assert!([&a, &b, &c].map(|e| e["timestamp"].as_str()).is_sorted_by(|x, y| x < y));
    assert!(
        a["from_id"] == "edge" && a["kind"] == "k" && a["version"] == 2 && a["to_id"] == "core"
    );
}

#[test]
fn content_keys_keep_values_apart_and_numbers_as_spelt() {
    let edge = sender("edge", "content-key = '{{{kind}}}:{/a}:{/b}'");
    let envelopes =
        sent(&edge, [r#"{"a":"x:y","b":"z"}"#, r#"{"a":"x","b":"y:z"}"#, r#"{"a":1.10,"b":1e3}"#]);
    let keys = envelopes.map(|envelope| envelope["content_key"].clone());
    assert_eq!(keys, ["{p}:x%3Ay:z", "{p}:x:y%3Az", "{p}:1.10:1e3"]);
}

#[test]
fn no_more_than_a_batch_share_a_signature_and_each_verifies_alone() {
    for (setting, batch) in [("sign.batch = 1", 1), ("sign.batch = 4", 4), ("", 64)] {
        let edge = sender("edge", setting);
        let mut envelopes = sent(&edge, ["x"; 200]);
        let mut trees = BTreeMap::<_, usize>::new();
        for envelope in &envelopes {
            *trees.entry(envelope["signature"].to_string()).or_default() += 1;
        }
        assert_eq!(trees.values().max(), Some(&batch));
        assert_eq!(envelopes.iter().any(|envelope| envelope["proof"].is_string()), batch > 1);
        envelopes.reverse();
        assert_eq!(judged(&receiver(&edge, ""), &envelopes), ["continue"; 200]);
    }
}

#[test]
fn unsigned_envelopes_pass_only_where_verify_is_off() {
    let edge = sender("edge", "sign = 'none'");
    let envelopes = sent(&edge, ["x"]);
    assert!(envelopes[0].get("signature").is_none());
    assert_eq!(judged(&receiver(&edge, ""), &envelopes), ["invalid_signature"]);
    assert_eq!(judged(&receiver(&edge, "verify = 'none'"), &envelopes), ["continue"]);
}

#[test]
fn store_keeps_one_message_for_each_content_key_across_a_restart() {
    let settings = "content-key = '{/n}'\nstore = { priority = 0, once-per-content-key = true }";
    let edge = sender("edge", settings);
    let [one, two] = [r#"{"n":1}"#, r#"{"n":2}"#];
    assert_eq!(judged(&edge, &[one, one]), ["continue", "content_exists"]);
    assert_eq!(judged(&edge, &[one, two]), ["content_exists", "continue"]);
    assert_eq!(edge.query("SELECT count(*) FROM messages WHERE priority = 0"), 2);
}

#[test]
fn payloads_keep_their_bytes_through_a_stage_sign_store_and_verify() {
    let payloads: &[u8] = b"{\"n\":9007199254740993,\"f\":1.10}\n\x00\x80\xff\n{\"t\":nan}\n\
        {\"t\":1}\0\n { \"a\" : \"\\u00e9\", \"a\": 2 }\t\na\xe2\x80\xa8b\n";
    let echo = probe("s", "before = 'sign'\nconfig.process = [['set-payload', '$payload']]");
    let edge = sender("edge", &format!("store = {{}}{echo}"));
    let envelopes = edge.run(payloads).expect(0).stdout();
    assert_eq!(json_lines(&envelopes)[1]["payload_base64"], "AID/");
    let core = receiver(&edge, "store = {}");
    assert_eq!(core.run(&envelopes).expect(0).bytes, payloads);
    for project in [edge, core] {
        let stored = "SELECT count(*) FROM messages WHERE instr(envelope, '9007199254740993,')";
        assert_eq!(project.query(stored), 1);
    }
}

#[test]
fn a_payload_that_a_stage_cannot_read_fails_alone() {
    let project = node(
        "edge",
        "plain",
        "to = 'stdout'
        stages = [{ name = 's', wasm = 'threshold.wasm', config = { field = '/t', min = 0 } }]",
    );
    let input = [r#"{"t":1}"#, r#"{"t":nan}"#, "{\"t\":1}\0", r#"{"t":2}"#];
    assert_eq!(project.run(lines(&input)).expect(3).lines(), [input[0], input[3]]);
    assert_eq!(project.reasons(), ["continue", "stage_error", "stage_error", "continue"]);
}
