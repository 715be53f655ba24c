//! Reloading a node that a program embeds.

use stagehost::{Config, Context, Error, Message, Node, Verdict};

use super::*;
use crate::support::wait_until;

fn plan(tag: &str) -> String {
    config(&format!("[pipelines.p]\n{}", tagger("p", "tag", tag)))
}

/// With a native stage after `tag`, which adds how many messages it has seen.
fn embedded(project: &Project, watch: bool) -> Node {
    let mut builder = Node::builder(Config::load(project.path(CONFIG)).unwrap());
    let mut seen = 0;
    let counter = move |cx: &mut Context| {
        seen += 1;
        cx.set_payload([cx.payload(), format!(" {seen}").as_bytes()].concat());
        Verdict::Continue
    };
    builder.pipeline("p").unwrap().insert_after("tag", "native", counter).unwrap();
    builder.watch(watch);
    builder.start().unwrap()
}

fn emit(node: &Node) -> String {
    let outcome = node.emit("p", Message::new("note", "m")).wait().unwrap();
    String::from_utf8_lossy(outcome.message().payload()).into()
}

#[test]
fn native_stages_stay_in_place_and_keep_their_memory() {
    let project = Project::new(&plan("old"));
    let node = embedded(&project, false);
    assert_eq!(emit(&node), "m old 1");
    project.write(CONFIG, plan("new") + &tagger("p", "last", "last"));
    node.reload().wait().unwrap();
    assert_eq!(emit(&node), "m new 2 last");

    project.write(CONFIG, config("[pipelines.p]"));
    let error = node.reload().wait().unwrap_err();
    assert!(matches!(error, Error::Config(_)) && error.to_string().contains("`tag`"), "{error}");
    assert_eq!(emit(&node), "m new 3 last");
}

#[test]
fn a_program_can_ask_for_watching() {
    let project = Project::new(&plan("old"));
    let node = embedded(&project, true);
    project.write(CONFIG, plan("new"));
    wait_until("the change is noticed", || emit(&node).starts_with("m new"));
}

#[test]
fn a_config_from_text_reloads_its_stage_files() {
    let project = Project::new("");
    let text = config(&probe("p", "s", ""));
    let node = Node::builder(Config::parse(&text, project.path("")).unwrap()).start().unwrap();
    let verdict = || {
        let script = Message::new("note", r#"[["drop", "probed"]]"#);
        node.emit("p", script).wait().unwrap().verdict().clone()
    };
    assert_eq!(verdict(), Verdict::drop("probed"));
    project.write("probe.wasm", edition("noop", 0));
    assert_eq!(node.reload().wait().unwrap().changed, ["p"]);
    assert_eq!(verdict(), Verdict::Continue);
}
