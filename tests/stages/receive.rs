//! The built-ins of the `receive` base, but for `verify`.

use std::time::{Duration, Instant};

use serde_json::json;

use super::{judged, lines, node, receiver, sender, sent, with};

#[test]
fn what_cannot_be_taken_is_dropped_before_verify() {
    let edge = sender("edge", "kind = 'sensor:a'\nversion = 2");
    let [good] = sent(&edge, ["x"]);
    let core = receiver(&edge, "accept = ['sensor:*']\nmin-version = 2\nversion = 3");
    let (input, reasons): (Vec<_>, Vec<_>) = [
        (json!({ "temperature": 20 }), "malformed"),
        (with(&good, "timestamp", "2026-12-21T00:00:00Z"), "malformed"),
        (with(&good, "payload_base64", "eA=="), "malformed"),
        (with(&good, "format", 2), "unsupported_format"),
        (with(&good, "kind", "other"), "unknown_kind"),
        (with(&good, "version", 1), "unsupported_version"),
        (with(&good, "version", 4), "unsupported_version"),
        (with(&good, "unknown", "is ignored"), "continue"),
    ]
    .into_iter()
    .unzip();
    assert_eq!(judged(&core, &input), reasons);
    assert!(core.outcomes()[..7].iter().all(|outcome| outcome["stage"] == "input"));
}

#[test]
fn a_known_id_is_a_duplicate_after_a_restart_too() {
    let edge = sender("edge", "");
    let [a, b] = &sent(&edge, ["same"; 2]);
    let core = receiver(&edge, "");
    assert_eq!(judged(&core, &[a, a]), ["continue", "duplicate_id"]);
    assert_eq!(judged(&core, &[a, b]), ["duplicate_id", "continue"]);
    core.edit("pipelines.p", "pipelines.other");
    assert_eq!(judged(&core, &[a]), ["continue"]);
    assert_eq!(judged(&receiver(&edge, "dedupe = 'none'"), &[a, a]), ["continue"; 2]);
}

#[test]
fn a_known_content_key_is_a_duplicate_for_its_window() {
    let edge = sender("edge", "content-key = '{/n}'");
    let [a, again, later, b] =
        &sent(&edge, [r#"{"n":1}"#, r#"{"n":1,"x":0}"#, r#"{"n":1}"#, r#"{"n":2}"#]);
    let core = receiver(&edge, "dedupe.by = 'content-key'");
    assert_eq!(judged(&core, &[a, again, a]), ["continue", "duplicate_content", "duplicate_id"]);
    assert_eq!(judged(&core, &[later, b]), ["duplicate_content", "continue"]);

    let core = receiver(&edge, "dedupe = { by = 'content-key', window = '1ns' }");
    assert_eq!(judged(&core, &[a]), ["continue"]);
    assert_eq!(judged(&core, &[again, a]), ["continue", "duplicate_id"]);
}

#[test]
fn an_envelope_outside_the_window_is_a_dead_letter() {
    let [now] = sent(&sender("edge", ""), ["x"]);
    let dated = |year| with(&now, "timestamp", format!("{year}-01-01T00:00:00.000000000Z"));
    let core = node("core", "receive", "verify = 'none'\ndedupe.window = '1h'");
    core.run(lines(&[dated(2001), dated(2201), now.clone()])).expect(3);
    assert_eq!(core.reasons(), ["too_old", "too_new", "continue"]);
    assert_eq!(core.query("SELECT count(*) FROM dead_letters"), 2);
}

#[test]
fn a_rate_limit_counts_each_key_and_leaves_no_mark_on_what_it_drops() {
    let edge = sender("edge", "");
    let [a, b] = [r#"{"d":"a"}"#, r#"{"d":"b"}"#];
    let envelopes = sent(&edge, [a, a, a, b]);
    let core = receiver(&edge, "rate-limit = { max = 2, window = '1d', key = '{from}/{/d}' }");
    assert_eq!(judged(&core, &envelopes), ["continue", "continue", "rate_limited", "continue"]);
    assert_eq!(judged(&core, &envelopes[1..3]), ["duplicate_id", "continue"]);
}

#[test]
fn a_rate_limit_that_waits_passes_all_in_order() {
    let (edge, payloads) = (sender("edge", ""), ["1", "2", "3", "4", "5"]);
    let envelopes = sent(&edge, payloads);
    let core = receiver(&edge, "rate-limit = { max = 2, window = '200ms', over = 'wait' }");
    let mut run = core.start();
    let start = Instant::now();
    run.send(lines(&envelopes));
    assert_eq!(run.lines(5), payloads);
    assert!(start.elapsed() >= Duration::from_millis(400));
}

#[test]
fn the_filter_goes_by_importance_and_chill() {
    let edge = sender("edge", "");
    let envelopes = sent(&edge, [r#"{"t":1}"#, r#"{"t":-1}"#]);
    let judge = "wasm = 'threshold.wasm', config = { field = '/t', min = 0 }";
    for (chill, filter, reasons) in [
        (90, "'normal'".into(), ["filtered_by_chill"; 2]),
        (85, "'normal'".into(), ["continue"; 2]),
        (90, format!("'critical', {judge}"), ["continue"; 2]),
        (90, format!("'casual', {judge}"), ["continue", "filtered_by_personality"]),
    ] {
        let core = receiver(&edge, &format!("filter = {{ importance = {filter} }}"));
        core.edit("[node]", &format!("[node]\npersonality.chill = {chill}"));
        assert_eq!(judged(&core, &envelopes), reasons, "{filter}");
    }
}
