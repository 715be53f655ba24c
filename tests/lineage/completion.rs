//! Work is called complete when it is, and no sooner.

use super::{first_id, first_tree, lineage, node, probe};
use crate::support::sender::{address, post};
use crate::support::web::{Web, whole};
use crate::support::{Process, Project, Signal};

#[track_caller]
fn wait_for_tree(project: &Project, run: &Process, expected: &[&str]) {
    run.wait_for(&format!("the tree is {expected:?}"), || first_tree(project) == expected);
}

/// A stage that runs `first`, and then waits for as long as `web` holds its answers.
fn slow(pipeline: &str, first: &str, web: &Web) -> String {
    let script = format!("[{first}['http', '{}']]", web.url("/held"));
    probe(pipeline, "slow", &script, &format!("deadline = '1d'\nallow-http = ['{}']", web.origin))
}

#[test]
fn a_slow_stage_is_pending_though_its_children_are_out() {
    let web = Web::start();
    let slow = slow("q", "['emit', 'early'], ['flush'], ", &web);
    let project = node(&format!("to.pipeline = 'q'\n[pipelines.q]\nto = 'stdout'{slow}"));
    let (hold, mut run) = (web.seen.hold.write(), project.start());
    run.send("one\n");
    let child = "2 q child: notify=completed";
    let expected = ["running", "0 p input: notify=pending", "1 q copy: slow=pending", child];
    wait_for_tree(&project, &run, &expected);
    drop(hold);
    let copy = "1 q copy: slow=completed notify=completed";
    wait_for_tree(&project, &run, &["complete", "0 p input: notify=completed", copy, child]);
}

#[test]
fn a_tree_that_a_kill_or_a_halt_cuts_off_stays_so() {
    for signal in [Signal::KILL, Signal::TERM] {
        let web = Web::start();
        let project = node(&format!("to = 'stdout'{}", slow("p", "", &web)));
        project.edit("[node]", "[node]\ndrain = '10ms'");
        let (_hold, mut run) = (web.seen.hold.write(), project.start());
        run.send("one\n");
        wait_for_tree(&project, &run, &["running", "0 p input: slow=pending"]);
        run.signal(signal);
        run.wait();
        let expected = ["cut_off", "0 p input: slow=cut_off"];
        assert_eq!(first_tree(&project), expected);
        let _again = project.start();
        assert_eq!(first_tree(&project), expected);
    }
}

#[test]
fn a_copy_in_the_outbox_keeps_it_open_through_a_restart_and_a_replay() {
    let web = Web::start();
    web.answer(|_| whole("503 Busy", ""));
    let project = node(&format!("to = ['stdout', {{ url = '{}' }}]", web.url("/in")));
    let mut run = project.start();
    run.send("one\n");
    let waiting = ["waiting", "0 p input: notify=pending"];
    wait_for_tree(&project, &run, &waiting);
    drop(run);
    assert_eq!(first_tree(&project), waiting);

    web.answer(|_| whole("400 No", ""));
    project.run("").expect(3);
    assert_eq!(first_tree(&project), ["complete", "0 p input: notify=failed"]);
    let tree = lineage(&project, &first_id(&project).unwrap());
    assert_eq!((&tree[0]["dead_letters"], &tree[1]["dead_letters"][0]), (&1.into(), &1.into()));
    assert_eq!(tree[1]["stages"][0]["reason"], "rejected");

    project.call(&["dlq", "replay", "--all"]).expect(0);
    assert_eq!(first_tree(&project), waiting);
    web.answer(|_| whole("200 OK", ""));
    project.run("").expect(0);
    assert_eq!(first_tree(&project), ["complete", "0 p input: notify=completed"]);
}

#[test]
fn a_retry_that_is_killed_midway_completes_in_the_next_run() {
    let (web, broken) = (Web::start(), "['fail', 'not yet'], ");
    let retry = "retry = { backoff = '1h', max-backoff = '1h' }";
    let project = node(&format!("to = 'stdout'\n{retry}{}", slow("p", broken, &web)));
    let mut run = project.start();
    run.send("one\n");
    let first = "0 p input: slow=pending";
    wait_for_tree(&project, &run, &["waiting", first]);
    drop(run);

    project.edit(broken, "");
    let (hold, run) = (web.seen.hold.write(), project.start());
    wait_for_tree(&project, &run, &["running", first, "1 p resumed: slow=pending"]);
    drop((run, hold));
    let cut = "1 p resumed: slow=cut_off";
    assert_eq!(first_tree(&project), ["waiting", first, cut]);

    assert_eq!(project.run("").expect(0).lines(), ["one"]);
    let last = "1 p resumed: slow=completed notify=completed";
    assert_eq!(first_tree(&project), ["complete", "0 p input: slow=failed", cut, last]);
}

#[test]
fn what_goes_back_to_its_caller_is_not_complete() {
    let picky = probe("p", "picky", "[['emit', 'child'], ['flush'], ['fail', 'no']]", "");
    let http = "[http]\nlisten = '127.0.0.1:0'\n[clients.app]\ntoken = 's3cret-word'";
    let project = node(&format!("to = 'stdout'\non-error = 'drop'{picky}{http}"));
    project.edit("'stdin'", "'http'");
    let run = project.start();
    run.wait_for("it listens", || project.status()["ready"] == true);
    post(address(&project), "/pipelines/p", &["authorization: Bearer s3cret-word"], "one");
    let expected = ["refused", "0 p input: picky=failed", "1 p child: notify=completed"];
    assert_eq!(first_tree(&project), expected);
}
