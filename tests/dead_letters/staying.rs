//! Dead letters that cannot resume as they are.

use super::{BROKEN, alter, call, listed, node, picky, probe, rows, signed};

#[test]
fn a_letter_that_cannot_resume_stays_and_the_others_go() {
    let project = picky();
    project.edit("[node]", "[node]\nmax-message = '10B'");
    project.run("far too long for it\nbad 2\nbad 3\nbad 4\nbad 5\nbad 6\n").expect(3);
    alter(
        &project,
        "UPDATE dead_letters SET envelope = x'7bff', detail = CAST(x'ff' AS TEXT) WHERE number = 2;
         UPDATE dead_letters SET pipeline = 'old' WHERE number = 3;
         UPDATE dead_letters SET stage = 'former' WHERE number = 4;
         UPDATE dead_letters SET stage = 'notify', destination = 'file:old' WHERE number = 5",
    );
    let damaged = rows(&project, "dlq list").into_iter().map(|it| it["damaged"].is_string());
    assert_eq!(Vec::from_iter(damaged), [false, true, false, false, false, false]);
    call(&project, "dlq show 2").expect(0).printed("damaged: not an envelope");
    project.edit(BROKEN, "[]");
    let run = project.start();
    call(&project, "dlq replay --all")
        .expect(1)
        .printed("replayed 1 dead letter\n")
        .logged("(1): only the start of the message was kept")
        .logged("(2): the row is damaged")
        .logged("(3): the pipeline `old` is no longer in the config")
        .logged("(4): the stage `former` is no longer in pipeline `p`; `--at STAGE`")
        .logged("(5): the destination `file:old` is no longer in pipeline `p`; `--at STAGE`");
    call(&project, "dlq replay 4 --at pickey").expect(1).logged("did you mean `picky`?");
    call(&project, "dlq replay --all --at picky").expect(1).printed("replayed 2");
    assert_eq!(run.finish().expect(0).lines(), ["bad 6", "bad 4", "bad 5"]);
    assert_eq!(listed(&project, ""), [1, 2, 3]);
    call(&project, "dlq delete --all").expect(0).printed("deleted 3");
}

#[test]
fn no_replay_takes_an_unchecked_message_past_verify() {
    let ((real, peer), (forged, _)) =
        (signed("edge", "bad real\n"), signed("edge", "bad forged\n"));
    let early = probe("early", BROKEN, "before = 'verify'");
    let core = node("core", &format!("base = 'receive'\nto = 'stdout'{early}{peer}"));
    core.run(real + &forged).expect(3);
    call(&core, "dlq replay --all --at notify").expect(1).logged("has not passed `verify`");
    core.edit("before = 'verify'", "after = 'verify'");
    core.edit(BROKEN, "[]");
    call(&core, "dlq replay --all").expect(1).logged("(1, 2): the message has not passed `verify`");
    // As when it has waited for a stage that is then removed.
    alter(&core, "UPDATE dead_letters SET stranger_bytes = NULL");
    call(&core, "dlq replay --all").expect(1).logged("(1, 2): the message has not passed `verify`");
    call(&core, "dlq replay --all --at verify").expect(0);
    assert_eq!(core.run("").expect(0).lines(), ["bad real"]);
    assert_eq!(core.reasons(), ["continue", "invalid_signature"]);
}

#[test]
fn a_message_that_was_edited_after_verify_resumes_but_not_before_dedupe() {
    let (envelope, peer) = signed("edge", "bad\n");
    let edits = probe("edits", "[['set-payload', '$payload!']]", "after = 'dedupe'");
    let picky = probe("picky", BROKEN, "after = 'edits'");
    let core = node("core", &format!("base = 'receive'\nto = 'stdout'{edits}{picky}{peer}"));
    core.run(envelope).expect(3);
    call(&core, "dlq replay 1 --at dedupe").expect(1).logged("`dedupe` has seen the message");
    // A built-in with nothing to do is a place too.
    call(&core, "dlq replay 1 --at store").expect(0);
    assert_eq!(core.run("").expect(0).lines(), ["bad!"]);
}

#[test]
fn no_replay_sends_an_envelope_unsigned() {
    let picky = probe("picky", BROKEN, "before = 'sign'");
    let edge = node("edge", &format!("base = 'emit'\ntransport = 'stdout'{picky}"));
    edge.run("bad\n").expect(3);
    let id = rows(&edge, "dlq list")[0]["id"].to_string();
    call(&edge, "dlq replay 1 --at transport").expect(1).logged("use `--at sign`");
    call(&edge, "dlq replay 1 --at sign").expect(0);
    edge.run("").expect(0).printed(&id).printed("signature");
}

#[test]
fn a_message_that_waited_for_a_removed_stage_has_still_not_passed_verify() {
    let (forged, _) = signed("edge", "bad forged\n");
    let edits = probe("edits", "[['set-payload', '$payload!']]", "before = 'verify'");
    let early = probe("early", BROKEN, "after = 'edits'");
    let core = node("core", &format!("base = 'receive'\nto = 'stdout'{edits}{early}"));
    core.run(forged).expect(3);
    call(&core, "dlq replay --all").expect(0);
    core.edit(&early, "");
    core.run("");
    assert_eq!(listed(&core, ""), [2]);
    call(&core, "dlq replay --all --at notify").expect(1).logged("has not passed `verify`");
}
