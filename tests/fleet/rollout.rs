//! Stages from an object store, on real nodes and a real server.

mod commands;
mod outages;
mod refusals;

use std::fs;

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::support::nats::Nats;
use crate::support::{Process, Project, guest, wait_until};

const CONFIG: &str = "stagehost.toml";

/// A node that passes stdin through `nats:s`, with more keys for `[node]` and the entry.
fn config(nats: &Nats, node: &str, entry: &str) -> String {
    format!(
        "[node]\nname = 'edge'\n{node}\n[brokers.bus]\nurl = {}\n\
        [pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\n\
        [[pipelines.p.stages]]\nname = 's'\nwasm = 'nats:s'\n{entry}\n",
        nats.urls_toml()
    )
}

/// With `noop.wasm` beside the usual stages.
fn project(config: &str) -> Project {
    let project = Project::new(config);
    project.write("noop.wasm", fs::read(guest("noop")).unwrap());
    project
}

fn sha256(project: &Project, file: &str) -> String {
    hex::encode(Sha256::digest(fs::read(project.path(file)).unwrap()))
}

/// Writes `noop` with a custom section that sets it apart, and gives its hash.
fn edition(project: &Project, file: &str, build: u8) -> String {
    project.write(file, [fs::read(guest("noop")).unwrap(), vec![0, 3, 1, b'v', build]].concat());
    sha256(project, file)
}

/// Gives the file's hash.
#[track_caller]
fn publish(project: &Project, file: &str, flags: &[&str]) -> String {
    let hash = sha256(project, file);
    project.call(&[&["publish", file], flags].concat()).expect(0).printed(&hash);
    hash
}

/// A line that `noop` passes on, and that the probe turns into `TEXT new`.
fn script(text: impl std::fmt::Display) -> String {
    format!(r#"[["set-payload", "{text} new"]]"#)
}

/// Sends a line, and gives the next that is printed.
#[track_caller]
fn through(node: &mut Process, line: &str) -> String {
    let before = node.lines(0).len();
    node.send(format!("{line}\n"));
    node.lines(before + 1).swap_remove(before)
}

/// What `status` says of a stage of `p`.
fn stage(project: &Project, name: &str) -> Value {
    let status = project.status();
    let stages = status["pipelines"]["p"]["stages"].as_array().unwrap();
    stages.iter().find(|stage| stage["name"] == name).cloned().unwrap_or_default()
}

#[track_caller]
fn wait_until_running(project: &Project, node: &Process, hash: &str) {
    node.wait_for(&format!("{hash} runs"), || stage(project, "s")["sha256"] == hash);
}

/// Waits until the first stored stage is in `state`, with `words` in its error, and gives it.
#[track_caller]
fn wait_for_state(project: &Project, node: &Process, state: &str, words: &str) -> Value {
    let mut stored = Value::Null;
    node.wait_for(&format!("the stage is {state} with {words:?}"), || {
        stored = project.status()["stored"][0].take();
        stored["state"] == state && stored["error"].as_str().unwrap_or_default().contains(words)
    });
    stored
}

#[test]
fn one_publish_loads_on_two_nodes_under_traffic_and_nothing_is_lost() {
    let nats = Nats::start();
    let projects = ["", "watch = false"].map(|node| project(&config(&nats, node, "")));
    let old = publish(&projects[0], "noop.wasm", &[]);
    let mut nodes = projects.each_ref().map(Project::start);
    for (project, node) in projects.iter().zip(&mut nodes) {
        assert_eq!(through(node, &script(0)), script(0));
        let stage = stage(project, "s");
        assert_eq!((&stage["file"], &stage["sha256"]), (&"nats:s".into(), &old[..].into()));
    }

    let publisher = Process::spawn(projects[0].command(&["publish", "probe.wasm"]));
    let mut sent = 1;
    wait_until("both run the new version", || {
        let swapped = nodes.iter().all(|node| node.stdout().ends_with("new\n"));
        let lines: String = (sent..sent + 5).map(|number| script(number) + "\n").collect();
        nodes.iter_mut().for_each(|node| node.send(&lines));
        sent += 5;
        swapped
    });
    let new = sha256(&projects[0], "probe.wasm");
    publisher.finish().expect(0).printed(&format!("{new}  nats:s"));

    for (project, node) in projects.iter().zip(nodes) {
        wait_for_state(project, &node, "current", "");
        wait_until_running(project, &node, &new);
        project.call(&["status"]).printed(&format!("nats:s: current; this node has {new}"));
        let lines = node.finish().expect(0).lines();
        let swap = lines.iter().position(|line| line.ends_with("new")).unwrap();
        let expected = (0..sent).map(|n| if n < swap { script(n) } else { format!("{n} new") });
        assert_eq!(lines, Vec::from_iter(expected));
    }
}

#[test]
fn a_publish_reads_no_file_and_a_broken_config_does_not_hold_it_up() {
    let nats = Nats::start();
    let local = "[[pipelines.p.stages]]\nname = 'local'\nwasm = 'local.wasm'";
    let desk = project(&config(&nats, "", ""));
    publish(&desk, "noop.wasm", &[]);
    let projects = ["watch = false", ""].map(|node| project(&config(&nats, node, local)));
    let first = projects.each_ref().map(|project| edition(project, "local.wasm", 1));
    let nodes = projects.each_ref().map(Project::start);

    edition(&projects[0], "local.wasm", 2);
    projects[0].write(CONFIG, config(&nats, "watch = false", ""));
    projects[1].write(CONFIG, "[node");
    nodes[1].wait_for_log("reload refused");
    edition(&desk, "next.wasm", 3);
    let next = publish(&desk, "next.wasm", &[]);

    nodes[1].wait_for_log(&format!("has the published version, {next}"));
    wait_until_running(&projects[0], &nodes[0], &next);
    assert_eq!(stage(&projects[0], "local")["sha256"], first[0]);
}

#[test]
fn a_stored_stage_is_rolled_back_and_stays_so_after_a_restart() {
    let nats = Nats::start();
    let entry = "rollback = { failures = 1, within = '1h' }";
    let trap = r#"[["trap"]]"#;
    let project = project(&config(&nats, "", entry));
    let good = publish(&project, "noop.wasm", &[]);
    let mut node = project.start();
    let bad = publish(&project, "probe.wasm", &[]);
    wait_until_running(&project, &node, &bad);
    assert_eq!(through(&mut node, trap), trap);
    assert_eq!(stage(&project, "s")["rollback"]["refused"], bad);
    node.stop();

    let mut node = project.start();
    assert_eq!(through(&mut node, trap), trap);
    assert_eq!(stage(&project, "s")["sha256"], good);
}

#[test]
fn a_shadow_and_a_filter_come_from_the_store_too() {
    let nats = Nats::start();
    let filter = "[[pipelines.p.stages]]\nname = 'judge'\nbuiltin = 'filter'\n\
        config = { importance = 'casual', wasm = 'nats:s', broker = 'bus' }";
    let project = project(&config(&nats, "", &format!("shadow = 'nats:trials/next'\n{filter}")));
    let live = publish(&project, "noop.wasm", &["--name", "s"]);
    edition(&project, "next.wasm", 1);
    let first = publish(&project, "next.wasm", &["--name", "trials/next"]);
    let mut node = project.start();
    assert_eq!(through(&mut node, "a"), "a");
    assert_eq!(stage(&project, "s")["shadow"]["sha256"], first);
    assert_eq!(stage(&project, "judge")["sha256"], live);

    // A broken candidate does not hold up the live stage.
    publish(&project, CONFIG, &["--name", "trials/next", "--force"]);
    node.wait_for_log("nats:trials/next: the published version is refused");
    edition(&project, "next.wasm", 2);
    let second = publish(&project, "next.wasm", &["--name", "nats:s"]);
    wait_until_running(&project, &node, &second);
    assert_eq!(stage(&project, "s")["shadow"]["sha256"], first);

    publish(&project, "noop.wasm", &["--name", "trials/next"]);
    node.wait_for("the shadow changes", || stage(&project, "s")["shadow"]["sha256"] == live);
}

#[test]
fn a_config_that_comes_before_its_object_loads_when_that_is_published() {
    let nats = Nats::start();
    let text = config(&nats, "", "");
    let project = project(&text.replace("nats:s", "noop.wasm"));
    let node = project.start();
    project.write(CONFIG, text);
    node.wait_for_log("has no such object");
    edition(&project, "next.wasm", 1);
    wait_until_running(&project, &node, &publish(&project, "next.wasm", &[]));
    node.wait_for("the error is gone", || project.status()["reload"]["ok"] == true);
}
