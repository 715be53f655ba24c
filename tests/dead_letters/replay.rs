//! Dead letters that resume.

use serde_json::json;

use super::{BROKEN, call, listed, multiply, node, picky, probe, rows, signed};
use crate::support::web::{Web, whole};
use crate::support::{Project, json_lines};

/// Its first stage numbers each payload, so a second pass would show.
fn counting() -> Project {
    let first = probe("first", "[['count', 'n'], ['set-payload', '$payload #$last']]", "");
    let last = probe("last", "[['meta', 'host.replayed'], ['set-payload', '$payload $last']]", "");
    node("edge", &format!("to = 'stdout'{first}{}{last}", probe("picky", BROKEN, "")))
}

#[test]
fn a_running_node_resumes_at_the_mended_stage() {
    let project = counting();
    let mut run = project.start();
    run.send("bad a\nbad b\ngood\n");
    run.wait_for("both are dead", || listed(&project, "") == [1, 2]);
    project.edit(BROKEN, "[]");
    project.reload();
    let answer = rows(&project, "dlq replay --all --json");
    assert_eq!(answer, [json!({ "replayed": 2, "running": true, "stayed": [] })]);
    assert_eq!(run.lines(3), ["good #3 null", "bad a #1 true", "bad b #2 true"]);
    run.finish().expect(0);
    assert!(listed(&project, "").is_empty());
}

#[test]
fn the_next_run_resumes_at_the_mended_stage() {
    let project = counting();
    project.run("bad a\nbad b\nbad c\n").expect(3);
    project.edit(BROKEN, "[]");
    call(&project, "dlq replay 3 1").expect(0).printed("2 dead letters, to go with the next");
    assert_eq!(project.run("").expect(0).lines(), ["bad a #1 true", "bad c #3 true"]);
    assert_eq!(project.reasons(), ["continue"; 2]);
    assert_eq!(project.run("").expect(0).stdout(), "");
    assert_eq!(listed(&project, ""), [2]);
}

#[test]
fn a_replay_that_fails_again_is_a_new_letter_and_is_not_taken_twice() {
    let project = picky();
    project.run("bad\n").expect(3);
    multiply(&project, 2499);
    let id = &rows(&project, "dlq list 1")[0]["id"];
    let run = project.start();
    call(&project, "dlq replay --all").expect(0).printed("replayed 2500 dead letters\n");
    run.finish().expect(3);
    assert_eq!(listed(&project, ""), Vec::from_iter(2501..=5000));
    assert_eq!(&rows(&project, "dlq list 5000")[0]["id"], id);
}

#[test]
fn only_the_failed_destination_gets_the_copy() {
    let to = "to = [{ file = 'all' }, { name = 'by-device', file = 'of-{/device}' }]";
    let project = node("edge", to);
    project.run("1\n2\n").expect(3);
    assert_eq!(listed(&project, "--destination by-device --reason bad_template"), [1, 2]);
    project.edit("of-{/device}", "mended");
    call(&project, "dlq replay 1").expect(0);
    let run = project.start();
    run.wait_for("the first is sent", || project.read("mended") == "1\n");
    call(&project, "dlq replay 2").expect(0);
    run.wait_for("the second is sent", || project.read("mended") == "1\n2\n");
    run.finish().expect(0);
    assert_eq!(project.read("all"), "1\n2\n");
    assert_eq!(project.reasons(), ["continue"; 2]);
}

#[test]
fn a_letter_of_the_mesh_goes_to_its_peer_again() {
    let core = Web::start();
    core.answer(|_| whole("400 No", ""));
    let peer = format!("{}url = '{}'", signed("core", "").1, core.origin);
    let edge = node("edge", &format!("base = 'emit'\ntransport = 'mesh'\nto-id = 'core'{peer}"));
    edge.run("a\n").expect(3);
    core.answer(|_| whole("200 OK", ""));
    call(&edge, "dlq replay --destination transport:mesh:core").expect(0).printed("replayed 1 ");
    edge.run("").expect(0);
    let [first, again] = &core.received()[..] else { panic!("{:?}", core.requests()) };
    assert_eq!(first.body, again.body);
}

#[test]
fn an_envelope_that_was_too_old_replays_as_it_was_signed() {
    let (envelope, peer) = signed("edge", "late\n");
    let rest = "base = 'receive'\ndedupe.window = '1ms'\nto = { file = '-', format = 'envelope' }";
    let core = node("core", &format!("{rest}{peer}"));
    core.run(&envelope).expect(3);
    call(&core, "dlq replay --reason too_old").expect(0).printed("replayed 1 ");
    assert_eq!(json_lines(&core.run("").expect(0).stdout()), json_lines(&envelope));
}

#[test]
fn a_node_that_is_paused_for_room_goes_on_after_a_delete_or_a_replay() {
    for command in ["dlq delete --all", "dlq replay --all"] {
        let project = picky();
        project.run(format!("bad {}\n", "x".repeat(300_000)).repeat(4)).expect(3);
        project.edit(BROKEN, "[['count', 'n'], ['set-payload', '$last']]");
        project.edit("[node]", "[node]\nmax-ledger = '1MiB'");
        let mut run = project.start();
        run.send("new\n");
        run.wait_for_log("inputs are paused");
        call(&project, command).expect(0).printed(" 4 dead letters\n");
        let count = if command.contains("replay") { 5 } else { 1 };
        run.lines(count);
        assert_eq!(run.finish().expect(0).logged("has room again").lines().len(), count);
    }
}
