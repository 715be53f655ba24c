//! Reloads with a real Mosquitto on both sides.

use super::*;
use crate::mqtt::in_both_versions;
use crate::support::mosquitto::Mosquitto;

in_both_versions!(
    a_hundred_swaps_leave_a_numbered_stream_whole,
    subscriptions_change_on_the_live_session,
    a_renamed_pipeline_takes_over_the_subscription,
    a_rename_under_traffic_loses_nothing,
    waiting_copies_stay_with_their_destination_and_die_with_it,
);

/// What a broker logs for each connection of the node.
const CONNECTED: &str = " as edge-";

fn with_broker(broker: &Mosquitto, version: &str, rest: &str) -> String {
    format!("{UNWATCHED}[brokers.site]\nurl = '{}'\nversion = '{version}'\n{rest}", broker.url())
}

fn a_hundred_swaps_leave_a_numbered_stream_whole(version: &str) {
    let broker = Mosquitto::start();
    let plan = |swap: usize| {
        let pipeline = format!(
            "[pipelines.p]\nfrom = {{ mqtt = 'in' }}\nto = [{{ mqtt = 'out' }}, 'stdout']\n\
             [[pipelines.p.stages]]\nname = 'swapped'\nwasm = 'noop.wasm'\n{}{}",
            tagger("p", "one", &swap.to_string()),
            tagger("p", "two", &swap.to_string())
        );
        with_broker(&broker, version, &pipeline)
    };
    let project = Project::new(&config(&plan(0)));
    project.write("noop.wasm", edition("noop", 0));
    let (node, out) = (project.start(), broker.subscribe("out"));
    let sent = under_traffic(
        |lines| broker.publish_lines("in", lines),
        || {
            for swap in 1..=100 {
                // Two files in turn, so that each swap changes it and the cache spares a compile.
                project.write("noop.wasm", edition("noop", swap % 2));
                change(&project, &plan(swap));
                node.wait_for_output(&format!(" {swap}\n"));
            }
        },
    );
    let arrived = out.texts(sent);
    assert!(versions_of(&arrived, 2).ends_with(&Vec::from_iter(1..=100)));
    assert!(node.stop().expect(0).lines() == arrived, "the two destinations differ");
    assert_eq!(broker.log().matches(CONNECTED).count(), 2, "{}", broker.log());
}

fn subscriptions_change_on_the_live_session(version: &str) {
    let broker = Mosquitto::start();
    let plan = |[a, b]: [&str; 2]| {
        let from = format!("from = [{{ mqtt = '{a}' }}, {{ mqtt = '{b}' }}]");
        with_broker(&broker, version, &format!("[pipelines.p]\n{from}\nto = 'stdout'"))
    };
    let project = Project::new(&config(&plan(["kept", "old"])));
    broker.publish_with(&["-r"], "kept", "retained");
    let node = project.start();
    broker.publish("old", "1");
    node.lines(2);
    change(&project, &plan(["kept", "new"]));
    broker.wait_for_log(" 1 new\n", 1);
    broker.wait_for_log(" old\n", 2);
    for (topic, payload) in [("old", "unwanted"), ("new", "2"), ("kept", "3")] {
        broker.publish(topic, payload);
    }
    assert_eq!(node.lines(4), ["retained", "1", "2", "3"]);
    assert_eq!(broker.log().matches(CONNECTED).count(), 1, "{}", broker.log());
}

fn a_renamed_pipeline_takes_over_the_subscription(version: &str) {
    let broker = Mosquitto::start();
    let plan = |name: &str| {
        let pipeline = format!("[pipelines.{name}]\nfrom = {{ mqtt = 'in' }}\nto = 'stdout'\n");
        with_broker(&broker, version, &(pipeline + &tagger(name, "tag", name)))
    };
    let project = Project::new(&config(&plan("old")));
    let node = project.start();
    broker.publish("in", "a");
    node.lines(1);
    change(&project, &plan("new"));
    wait_for_status(&project, &node, "it is ready", |status| status["ready"] == true);
    broker.publish("in", "b");
    node.lines(2);
    assert_eq!(node.stop().expect(0).lines(), ["a old", "b new"]);
}

fn a_rename_under_traffic_loses_nothing(version: &str) {
    let broker = Mosquitto::start();
    let plan = |name: &str| {
        let pipeline = format!("[pipelines.{name}]\nfrom = {{ mqtt = 'in' }}\nto = 'stdout'\n");
        with_broker(&broker, version, &pipeline)
    };
    let project = Project::new(&config(&plan("a")));
    let node = project.start();
    let rename = || {
        for name in ["b", "c", "a"] {
            node.lines(node.lines(0).len() + 1);
            change(&project, &plan(name));
        }
    };
    let sent = under_traffic(|lines| broker.publish_lines("in", lines), rename);
    let distinct = || std::collections::BTreeSet::from_iter(node.lines(0)).len();
    node.wait_for("every number is out", || distinct() == sent);
}

fn waiting_copies_stay_with_their_destination_and_die_with_it(version: &str) {
    let mut broker = Mosquitto::persistent();
    let out = broker.subscribe_with(&["-c"], "kept");
    broker.stop();
    let plan = |to: &str, tag: &str| {
        let pipeline = format!("[pipelines.p]\nfrom = 'stdin'\nto = [{to}]\n");
        with_broker(&broker, version, &(pipeline + &tagger("p", "tag", tag)))
    };
    let project = Project::new(&config(&plan("{ mqtt = 'gone' }, { mqtt = 'kept' }", "old")));
    let mut node = project.start();
    node.send("1\n2\n3\n");
    node.wait_for("all wait", || project.query("SELECT count(*) FROM outbox") == 6);
    node.wait_for("they are shown", || project.call(&["status"]).stdout().contains(", 3 waiting"));
    change(&project, &plan("{ mqtt = 'kept' }", "new"));
    wait_for_status(&project, &node, "they are dead letters", |s| s["dead_letters"] == 3);
    node.send("4\n");
    broker.restart();
    assert_eq!(out.texts(4), ["1 old", "2 old", "3 old", "4 new"]);
    node.stop().expect(0);
    assert_eq!(project.query("SELECT count(*) FROM outbox"), 0);
    assert_eq!(
        project.query("SELECT count(*) FROM dead_letters WHERE destination LIKE '%gone'"),
        3
    );
}

#[test]
fn the_waiting_copies_of_a_removed_pipeline_become_dead_letters() {
    let mut broker = Mosquitto::start();
    broker.stop();
    let pipeline = "[pipelines.q]\nfrom = 'stdin'\nto = { mqtt = 'out' }";
    let project = Project::new(&config(&with_broker(&broker, "5", pipeline)));
    let mut node = project.start();
    node.send("1\n2\n");
    node.wait_for("both wait", || project.query("SELECT count(*) FROM outbox") == 2);
    change(&project, &format!("{UNWATCHED}{ECHO}"));
    wait_for_status(&project, &node, "they are dead letters", |s| s["dead_letters"] == 2);
    assert_eq!(through(&mut node, "3"), "3");
    node.finish().expect(3);
    assert_eq!(project.query("SELECT count(*) FROM outbox"), 0);
}

#[test]
fn a_broker_that_moves_is_followed() {
    let (old, new) = (Mosquitto::start(), Mosquitto::start());
    let relay = "[pipelines.p]\nfrom = { mqtt = 'in' }\nto = { mqtt = 'out' }";
    let project = Project::new(&config(&with_broker(&old, "5", relay)));
    let (_node, out) = (project.start(), new.subscribe("out"));
    change(&project, &with_broker(&new, "5", relay));
    new.wait_for_log(" 1 in\n", 1);
    new.publish("in", "moved");
    assert_eq!(out.texts(1), ["moved"]);
}
