use std::fs;
use std::time::{Duration, Instant};

use stagehost::{Config, Message, Node};

use super::{config, install, reload, status};
use crate::support::{PATIENCE, Process, Project, wait_until};

const RULE: &str = "rollback = { failures = 3, within = '1h' }";
/// Numbers what it passes, so that a trial's write to state would show.
const GOOD: &str = "config.process = [['if-payload', 'poison', [['fail', 'poison']]], \
    ['count', 'n'], ['flush'], ['set-payload', 'v1 $last $payload']]";
const BAD: &str = "config.process = [['if-payload', 'poison', [['fail', 'poison']]], \
    ['set-payload', 'v2 $payload'], \
    ['if-payload', 'x', [['state-set', 'n', '50'], ['emit', 'lost'], ['trap']]]]";

fn release(project: &Project, build: u8, entry: &[&str]) -> String {
    project.write("stagehost.toml", config(&entry.join("\n")));
    install(project, "stage.wasm", "probe", build)
}

/// A node that has gone from a good version to a bad one, and the hashes of the two.
fn upgraded(rule: &str) -> (Project, Process, [String; 2]) {
    let project = Project::empty();
    let good = release(&project, 1, &[rule, GOOD]);
    let node = project.start();
    let bad = release(&project, 2, &[rule, BAD]);
    reload(&project);
    (project, node, [good, bad])
}

fn rolled_back() -> (Project, Process, [String; 2]) {
    let (project, mut node, hashes) = upgraded(RULE);
    node.send("x1\nx2\nx3\n");
    node.lines(3);
    (project, node, hashes)
}

fn kept(project: &Project) -> Vec<String> {
    let files = fs::read_dir(project.path("data/stages")).unwrap();
    let name = |file: fs::DirEntry| file.file_name().to_str().unwrap().replace(".wasm", "");
    files.map(|file| name(file.unwrap())).collect()
}

fn dead_letters(project: &Project) -> i64 {
    project.query("SELECT count(*) FROM dead_letters")
}

#[test]
fn the_previous_version_takes_over_and_the_failed_messages_go_on() {
    let (project, mut node, [good, bad]) = upgraded(RULE);
    node.send("x1\nx2\na\n");
    wait_until("two have failed", || dead_letters(&project) == 2);
    let stage = status(&project);
    assert_eq!(
        (&stage["sha256"], &stage["rollback"]["previous"]),
        (&bad[..].into(), &good[..].into())
    );

    // Failures count on over a reload that leaves the file alone.
    release(&project, 2, &[RULE, BAD, "deadline = '9s'"]);
    reload(&project);
    node.send("x3\nb\n");
    assert_eq!(node.lines(5), ["v2 a", "v1 1 x3", "v1 2 x1", "v1 3 x2", "v1 4 b"]);
    let stage = status(&project);
    assert_eq!(
        (&stage["sha256"], &stage["rollback"]["refused"]),
        (&good[..].into(), &bad[..].into())
    );
    assert!(project.call(&["status"]).stdout().contains("rolled back"));
    assert_eq!(node.finish().expect(0).log.matches("rolled back").count(), 1);
    assert_eq!((dead_letters(&project), kept(&project)), (0, vec![good]));
}

#[test]
fn messages_that_both_versions_fail_are_no_evidence() {
    let (project, mut node, _) = upgraded(RULE);
    node.send("poison1\nx1\npoison2\npoison3\nx2\npoison4\na\nx3\n");
    assert_eq!(node.finish().expect(3).lines(), ["v2 a", "v1 1 x3", "v1 2 x1", "v1 3 x2"]);
    assert_eq!(dead_letters(&project), 4);
}

#[test]
fn failures_outside_the_window_do_not_add_up() {
    let (project, mut node, [_, bad]) = upgraded("rollback = { failures = 2, within = '20ms' }");
    for count in 1..=3 {
        node.send(format!("x{count}\n"));
        wait_until("it has failed", || dead_letters(&project) == count);
        let failed = Instant::now();
        wait_until("the window has passed", || failed.elapsed() > Duration::from_millis(20));
    }
    assert_eq!(status(&project)["sha256"], bad);
}

#[test]
fn a_refused_file_stays_refused_until_it_changes() {
    let (project, node, [good, _]) = rolled_back();
    node.finish().expect(0);
    let mut node = project.start();
    node.send("a\n");
    assert_eq!(node.lines(1), ["v1 4 a"]);

    release(&project, 2, &[RULE, "config.process = [['set-payload', 'edited']]"]);
    reload(&project);
    node.send("b\n");
    assert_eq!((&node.lines(2)[1][..], &status(&project)["sha256"]), ("edited", &good[..].into()));

    let third = release(&project, 3, &[RULE, BAD]);
    reload(&project);
    let stage = status(&project);
    assert_eq!((&stage["sha256"], &stage["rollback"]["previous"]), (&third.into(), &good.into()));

    release(&project, 3, &[BAD]);
    reload(&project);
    assert_eq!(kept(&project), [""; 0]);
}

#[test]
fn a_pinned_file_that_was_replaced_while_the_node_was_stopped_is_a_new_version() {
    let project = Project::empty();
    let pinned = |build, script| {
        let pin = format!("sha256 = '{}'", release(&project, build, &[]));
        release(&project, build, &[RULE, &pin, script]);
    };
    pinned(1, GOOD);
    project.run("").expect(0);
    pinned(2, BAD);
    assert_eq!(project.run("a\nx1\nx2\nx3\n").expect(0).lines().len(), 4);
    assert_eq!(project.run("b\n").expect(0).lines(), ["v1 4 b"]);
}

#[test]
fn a_reload_that_is_refused_leaves_no_version_behind() {
    let (project, mut node, [good, bad]) = upgraded(RULE);
    release(&project, 3, &[RULE, "shadow = 'missing.wasm'"]);
    assert_ne!(project.call(&["reload"]).status, Some(0));
    assert_eq!(kept(&project).len(), 2);
    assert!(kept(&project).contains(&bad));
    node.send("x1\nx2\nx3\n");
    node.lines(3);
    assert_eq!(status(&project)["sha256"], good);
}

#[test]
fn the_previous_version_must_pass_the_publishers() {
    let project = Project::empty();
    release(&project, 1, &[RULE, GOOD]);
    project.run("").expect(0);
    release(&project, 2, &[RULE, BAD]);
    let key = project.call(&["sign", "--key", "key", "stage.wasm"]).expect(0).lines().remove(0);
    let publishers = format!("[node]\npublishers = ['{key}']");
    project.write("stagehost.toml", project.read("stagehost.toml").replace("[node]", &publishers));
    let ended = project.run("x1\nx2\nx3\na\n").expect(3).logged("it is unsigned");
    assert_eq!(ended.lines(), ["v2 a"]);
}

#[test]
fn a_damaged_copy_does_not_run_and_neither_does_the_refused_file() {
    let (project, node, [good, _]) = rolled_back();
    node.finish().expect(0);
    install(&project, &format!("data/stages/{good}.wasm"), "probe", 9);
    project.run("a\n").expect(2).logged("it was rolled back").logged("is damaged");
}

#[test]
fn the_children_of_a_closing_tick_go_on_too() {
    let project = Project::empty();
    let source = "[[pipelines.p.stages]]\nname = 'source'\nwasm = 'source.wasm'\nbefore = 's'\n\
        config.closing = [['emit', 'x1'], ['emit', 'x2'], ['emit', 'x3']]";
    install(&project, "source.wasm", "probe", 1);
    release(&project, 1, &[RULE, GOOD]);
    project.run("").expect(0);
    release(&project, 2, &[RULE, BAD, source]);
    assert_eq!(project.run("").expect(0).lines(), ["v1 1 x3", "v1 2 x1", "v1 3 x2"]);
}

#[test]
fn a_message_that_went_back_to_its_caller_does_not_go_on() {
    let project = Project::empty();
    let delivered = |build, script, on_error| {
        release(&project, build, &[RULE, script]);
        let keys = format!("to = {{ file = 'out{build}' }}\non-error = '{on_error}'");
        let text = project.read("stagehost.toml").replace("from = 'stdin'\nto = 'stdout'", &keys);
        let node = Node::builder(Config::parse(&text, project.path("")).unwrap()).start().unwrap();
        for payload in ["x1", "x2", "x3", "end"] {
            node.emit("p", Message::new("note", payload)).wait().unwrap();
        }
        node.shutdown(PATIENCE).wait().unwrap();
        project.read(&format!("out{build}")).lines().count()
    };
    assert_eq!(delivered(1, GOOD, "log"), 4);
    assert_eq!(delivered(2, BAD, "dead-letter"), 4);
    assert_eq!(delivered(3, BAD, "log"), 2);
}
