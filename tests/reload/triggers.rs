//! `stagehost reload` and SIGHUP, with good versions and bad ones.

use super::*;
use crate::support::{Signal, wait_until};

fn tagged(tag: &str) -> String {
    format!("{UNWATCHED}{ECHO}{}", tagger("p", "tag", tag))
}

fn started() -> (Project, Process) {
    let project = Project::new(&config(&tagged("old")));
    let node = project.start();
    (project, node)
}

#[test]
fn reload_returns_once_the_new_version_serves_and_says_what_changed() {
    let (project, mut node) = started();
    assert_eq!(project.reload(), json!({ "changed": [], "added": [], "removed": [] }));
    assert_eq!(project.call(&["reload"]).expect(0).lines(), ["no pipeline has changed"]);
    project.write(CONFIG, config(&(tagged("new") + "[pipelines.extra]\nfrom.file = '/dev/null'")));
    project.call(&["reload"]).expect(0).printed("changed: p\nadded: extra\n");
    assert_eq!(through(&mut node, "a"), "a new");
}

#[test]
fn sighup_reloads_and_a_bad_version_does_not_end_the_node() {
    let (project, mut node) = started();
    project.write(CONFIG, config(&(tagged("new") + "colour = 'red'")));
    node.signal(Signal::HUP);
    node.wait_for_log("unknown key `colour`");
    assert_eq!(through(&mut node, "a"), "a old");
    project.write(CONFIG, config(&tagged("new")));
    node.signal(Signal::HUP);
    wait_for_status(&project, &node, "it has reloaded", |status| status["reload"]["ok"] == true);
    assert_eq!(through(&mut node, "b"), "b new");
    node.finish().expect(0);
}

#[test]
fn a_sighup_while_the_node_loads_is_kept_for_later() {
    let slow = "config.init = [['log', 'warn', 'in init'], ['sleep', 1000]]";
    let project = Project::new(&config(&format!("{UNWATCHED}{ECHO}{}", probe("p", "slow", slow))));
    let mut node = project.spawn();
    node.wait_for_log("in init");
    project.write(CONFIG, config(&tagged("new")));
    node.signal(Signal::HUP);
    node.wait_for_log(" ready");
    wait_for_status(&project, &node, "it has reloaded", |status| status["reload"]["ok"] == true);
    assert_eq!(through(&mut node, "a"), "a new");
}

#[test]
fn watching_can_be_turned_off() {
    let text = |node: &str, tag: &str| config(&format!("{node}{ECHO}{}", tagger("p", "tag", tag)));
    let ways = [(UNWATCHED, &["run"][..]), ("", &["run", "--no-watch"]), ("", &["run"])];
    let mut nodes = ways.map(|(setting, args)| {
        let project = Project::new(&text(setting, "old"));
        let node = Process::spawn(project.command(args));
        node.wait_for_log(" ready");
        project.write(CONFIG, text(setting, "new"));
        (project, node)
    });
    // The node that does watch is the clock: it sees three changes, all made after the others'.
    let [unwatched @ .., (project, watching)] = &mut nodes;
    for tag in ["1", "2", "3"] {
        project.write(CONFIG, text("", tag));
        wait_until("the change is noticed", || through(watching, "a") == format!("a {tag}"));
    }
    for (project, node) in unwatched {
        assert_eq!(through(node, "a"), "a old");
        project.reload();
        assert_eq!(through(node, "a"), "a new");
    }
}

#[test]
fn a_bad_version_gets_the_errors_of_check_and_changes_nothing() {
    let (project, mut node) = started();
    let whole = edition("probe", 1);
    project.write("half.wasm", &whole[..whole.len() / 2]);
    project.write("text.wasm", "no stage");
    project.write("empty.wasm", b"\0asm\x0d\0\x01\0");
    let file = |name| format!("[[pipelines.p.stages]]\nname = 'bad'\nwasm = '{name}'");
    for bad in [
        file("half.wasm"),
        file("text.wasm"),
        file("empty.wasm"),
        file("absent.wasm"),
        file("probe.wasm") + "\ncolour = 'red'\nfuel = 'much'",
        probe("p", "bad", "config.init = [['fail', 'not today']]"),
        probe("p", "bad", "config.init = [['spin']]\nfuel = 10_000_000"),
        probe("p", "bad", "config.init = [['sleep', 500000]]\ndeadline = '200ms'"),
        probe("p", "bad", "before = 'nowhere'"),
        "[pipelines.q".into(),
        "[pipelines.q]\nkind = '${STAGEHOST_UNSET}'".into(),
    ] {
        project.write(CONFIG, config(&(tagged("new") + &bad)));
        let [check, reload] = ["check", "reload"].map(|it| project.call(&[it, "--json"]).expect(2));
        assert_eq!((reload.stdout(), &reload.log), (check.stdout(), &check.log));
        assert_eq!(project.status()["reload"]["ok"], false, "{bad}");
        assert_eq!(through(&mut node, "a"), "a old", "{bad}");
    }
    project.call(&["reload"]).expect(2);
    change(&project, &tagged("new"));
    assert_eq!(through(&mut node, "a"), "a new");
    assert_eq!(project.status()["reload"]["error"], Value::Null);
}

#[test]
fn traffic_status_and_signals_do_not_wait_for_a_version_that_is_loading() {
    let (project, mut node) = started();
    let endless = "deadline = '1h'\nfuel = 1_000_000_000_000_000\n\
                   config.init = [['log', 'warn', 'in init'], ['spin']]";
    project.write(CONFIG, config(&(tagged("new") + &probe("p", "endless", endless))));
    let reload = Process::spawn(project.command(&["reload"]));
    node.wait_for_log("in init");
    assert_eq!(through(&mut node, "a"), "a old");
    project.call(&["status"]).expect(0);
    node.stop().expect(0);
    assert_ne!(reload.finish().status, Some(0));
}

#[test]
fn a_setting_that_needs_a_restart_is_refused_by_name() {
    let (project, mut node) = started();
    for (setting, keys) in [
        ("node.name", "name = 'other'"),
        ("node.data", "name = 'edge'\ndata = 'elsewhere'"),
        ("node.max-message", "name = 'edge'\nmax-message = '1MiB'"),
    ] {
        project.write(CONFIG, format!("[node]\n{keys}\n{}", tagged("new")));
        project.call(&["reload", "--data", "data"]).expect(2).logged(setting).logged("restart");
        assert_eq!(through(&mut node, "a"), "a old");
    }
    assert!(!project.path("elsewhere").exists());
}

#[test]
fn five_hundred_reloads_all_work() {
    let (project, mut node) = started();
    for version in 0..500 {
        assert_ne!(change(&project, &tagged(&version.to_string()))["changed"], json!([]));
        assert_eq!(through(&mut node, "a"), format!("a {version}"));
    }
    assert_eq!(project.status()["reload"]["count"], 500);
    node.finish().expect(0).logged("p: 500 continue, 0 drop, 0 fail");
}
