use serde_json::{Value, json};

use super::{judged, lines, node, probe, receiver, sender, sent, with};
use crate::support::{json_lines, repo};

#[test]
fn the_valid_vectors_pass_and_the_invalid_ones_do_not() {
    let vectors = std::fs::read(repo("tests/vectors/envelope.json")).unwrap();
    let vectors: Value = serde_json::from_slice(&vectors).unwrap();
    // Their date is fixed, so no window can hold them for ever.
    let settings = "version = 4\ndedupe = 'none'\nto = { file = '-', format = 'envelope' }";
    let peer = format!("[peers.edge]\nkey = {}", vectors["public_key"]);
    let core = node("core", "receive", &format!("{settings}\n{peer}"));
    let valid = vectors["valid"].as_array().unwrap().iter();
    let valid: Vec<_> = valid.map(|vector| vector["envelope"].clone()).collect();
    assert_eq!(json_lines(&core.run(lines(&valid)).expect(0).stdout()), valid);
    assert_eq!(judged(&core, vectors["invalid"].as_array().unwrap()), ["invalid_signature"; 10]);
}

#[test]
fn only_a_peers_messages_for_this_node_pass() {
    let (edge, rotated) = (sender("edge", ""), sender("edge", "to-id = 'core'"));
    let core = receiver(&edge, "");
    let [old, new] = [edge.key(), rotated.key()];
    core.edit(&format!("'{old}'"), &format!("['{old}', '{new}']"));
    let others = [sender("edge", ""), sender("core", ""), sender("stranger", "")];
    let mut input: Vec<_> =
        [&edge, &rotated].into_iter().chain(&others).flat_map(|from| sent(from, ["x"])).collect();
    rotated.edit("'core'", "'elsewhere'");
    input.extend(sent(&rotated, ["x"]));
    let [ok, forged] = ["continue", "invalid_signature"];
    assert_eq!(
        judged(&core, &input),
        [ok, ok, forged, forged, "unknown_sender", "wrong_recipient"]
    );
}

#[test]
fn a_forged_copy_that_comes_first_does_not_shadow_the_real_message() {
    let edge = sender("edge", "content-key = 'key'");
    let [real] = sent(&edge, ["real"]);
    let core = receiver(&edge, "dedupe.by = 'content-key'\nstore.once-per-content-key = true");
    let input =
        [with(&real, "payload", "forged"), with(&real, "headers", json!({ "a": "b" })), real];
    assert_eq!(core.run(lines(&input)).expect(0).lines(), ["real"]);
    assert_eq!(core.reasons(), ["invalid_signature", "invalid_signature", "continue"]);
}

#[test]
fn an_attested_key_is_pinned_for_good_and_for_its_pipeline_alone() {
    let attested = |name| {
        let device = sender(name, "");
        sent(&device, [&json!({ "key": device.key() }).to_string(), "no key"])
    };
    let ([hello, later], [rival, _], [usurper, _]) =
        (attested("new"), attested("new"), attested("edge"));
    let core = receiver(&sender("edge", ""), "verify.self-attesting = '/key'");
    let unsigned = with(&rival, "headers", json!({ "a": "b" }));
    assert_eq!(
        judged(&core, &[&later, &unsigned, &hello, &usurper]),
        ["unknown_sender", "invalid_signature", "continue", "invalid_signature"]
    );
    assert_eq!(judged(&core, &[&rival, &later]), ["invalid_signature", "continue"]);
    core.edit("pipelines.p", "pipelines.other");
    assert_eq!(judged(&core, &[&later, &rival]), ["unknown_sender", "continue"]);
    core.edit("verify.self-attesting = '/key'", "");
    assert_eq!(judged(&core, &[&rival]), ["unknown_sender"]);
}

#[test]
fn a_custom_check_decides_all_but_the_id_and_the_recipient() {
    let stranger = sender("stranger", "");
    let [good, bad] = sent(&stranger, ["good", "bad"]);
    let check = "replace = 'verify'\nconfig.process = [['if-payload', 'bad', [['drop', 'no']]]]";
    let show = "after = 'filter'\nconfig.process = [['report'], ['set-payload', '$last']]";
    let stages = probe("check", check) + &probe("show", show);
    let core = node("core", "receive", &format!("to = 'stdout'{stages}"));
    let input = [with(&good, "payload", "forged"), with(&good, "to_id", "other"), bad, good];
    let seen = json_lines(&core.run(lines(&input)).expect(0).stdout());
    assert_eq!(core.reasons(), ["invalid_signature", "wrong_recipient", "no", "continue"]);
    assert_eq!(seen[0]["verified"], true);
}

#[test]
fn a_backlog_of_single_signatures_is_judged_in_order_and_forgeries_are_found() {
    let edge = sender("edge", "sign.batch = 1");
    let payloads: Vec<_> = (0..600).map(|n| n.to_string()).collect();
    let mut envelopes = json_lines(&edge.run(lines(&payloads)).expect(0).stdout());
    // Each has the true signature of its neighbour, which has just been found good.
    for n in (7..600).step_by(7) {
        envelopes[n]["signature"] = envelopes[n - 1]["signature"].clone();
    }
    let core = receiver(&edge, "");
    let genuine = |n: &usize| *n == 0 || !n.is_multiple_of(7);
    let passed: Vec<_> = (0..600).filter(genuine).map(|n| n.to_string()).collect();
    assert_eq!(core.run(lines(&envelopes)).expect(0).lines(), passed);
    assert_eq!(core.reasons().iter().filter(|it| *it == "invalid_signature").count(), 85);
}
