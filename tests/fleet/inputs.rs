//! A stream as a pipeline's input.

use std::collections::BTreeSet;
use std::io::Write;
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use async_nats::jetstream::stream::StorageType;
use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};

use super::bus::*;
use crate::mqtt::{numbers, probe};
use crate::support::nats::Nats;
use crate::support::{Process, Project, Signal, wait_until};

/// Never ends its first message.
const STUCK: &str = "[['log', 'info', 'began'], ['sleep', 600000]]";

fn with_stream() -> Nats {
    let nats = Nats::start();
    nats.add_stream("IN", &["in.>"]);
    nats
}

fn printing(settings: &str) -> String {
    format!("[pipelines.p]\nfrom = {{ nats = 'in.>', {settings} }}\nto = 'stdout'\n")
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort_by_key(|line| line.parse::<usize>().unwrap());
    lines
}

fn printed_by(nodes: &[Process]) -> Vec<String> {
    nodes.iter().flat_map(|node| node.lines(0)).collect()
}

#[test]
fn messages_pass_in_order_and_a_restart_goes_on_where_the_node_stopped() {
    let nats = with_stream();
    nats.add_stream("OUT", &["out.>"]);
    let project = project(
        &nats,
        "[pipelines.p]\nfrom = { nats = 'in.>' }\nto = { nats = 'out.{meta.nats.subject*}' }",
    );
    let sent = numbers(2000);
    for (done, part) in [(1000, &sent[..1000]), (2000, &sent[1000..])] {
        nats.publish_all("in.a.b", part);
        let node = project.start();
        node.wait_for("all are out", || nats.count("OUT") >= done);
        node.stop().expect(0);
        assert_eq!(consumer(&nats, "IN").num_ack_pending, 0);
    }
    assert_eq!(texts(&nats, "OUT"), sent);
    assert_eq!(nats.read("OUT")[0].subject, "out.in.a.b");
    // A later version must find the same consumer.
    assert_eq!(consumer(&nats, "IN").name, "p-in-8e02b7ab");
}

#[test]
fn a_message_has_its_place_and_its_headers_as_metadata() {
    let nats = with_stream();
    let project =
        project(&nats, &(PRINT.to_owned() + &probe("[['report'], ['set-payload', '$last']]")));
    let node = project.start();
    nats.with(async |js| {
        let mut headers = HeaderMap::new();
        headers.insert("Content-Type", "text/plain");
        headers.insert("Traceparent", "unread");
        headers.append("Site", "north");
        headers.append("Site", "south");
        js.publish_with_headers("in.a", headers, "x".into()).await.unwrap().await.unwrap();
    });
    let report: Value = serde_json::from_str(&node.lines(1)[0]).unwrap();
    assert_eq!(report["headers"], json!({ "content-type": "text/plain" }));
    let metadata = json!({
        "nats.subject": "in.a", "nats.stream": "IN", "nats.sequence": "1", "nats.delivered": "1",
        "nats.header.Content-Type": "text/plain", "nats.header.Site": "north, south",
        "nats.header.traceparent": "unread",
    });
    assert_eq!(report["metadata"], metadata);
}

#[test]
fn oversize_input_is_a_dead_letter_and_the_rest_goes_on() {
    let nats = with_stream();
    nats.publish_all("in.a", ["x".repeat(500_000), String::new(), "small".into()]);
    let project = project(&nats, &format!("max-message = '2KiB'\n{PRINT}"));
    let node = project.start();
    wait_until_all_is_acknowledged(&nats, &node, "IN");
    assert_eq!(node.stop().expect(0).stdout(), "\nsmall\n");
    assert_eq!(project.reasons(), ["too_large", "continue", "continue"]);
}

#[test]
fn a_message_that_the_client_cannot_read_does_not_hold_up_the_rest() {
    let nats = with_stream();
    let mut raw = std::net::TcpStream::connect(("127.0.0.1", nats.port())).unwrap();
    raw.write_all(b"CONNECT {}\r\nPUB in.caf\xe9 3\r\nodd\r\n").unwrap();
    wait_until("it is stored", || nats.count("IN") == 1);
    nats.publish_all("in.a", numbers(20));
    let project = project(&nats, &printing("ack-wait = '1s'"));
    let node = project.spawn();
    node.wait_for("the rest has come", || BTreeSet::from_iter(node.lines(0)).len() == 20);
    assert_eq!(BTreeSet::from_iter(node.lines(0)), BTreeSet::from_iter(numbers(20)));
    node.wait_for_log("subject or headers are malformed");
}

#[test]
fn work_that_outlasts_ack_wait_is_not_delivered_again() {
    let nats = with_stream();
    nats.publish_all("in.a", numbers(3));
    let project = project(&nats, &(printing("ack-wait = '2s'") + &probe("[['sleep', 2500]]")));
    let node = project.start();
    wait_until_all_is_acknowledged(&nats, &node, "IN");
    assert_eq!(node.stop().expect(0).lines(), numbers(3));
    let info = consumer(&nats, "IN");
    assert_eq!((info.delivered.consumer_sequence, info.config.ack_wait.as_secs()), (3, 2));
}

/// A node with up to five of twenty messages in hand, and another that has printed the rest.
fn one_stuck_and_one_sound(nats: &Nats, ack_wait: &str) -> ([Project; 2], [Process; 2]) {
    nats.publish_all("in.a", numbers(20));
    let pipeline = printing(&format!("ack-wait = '{ack_wait}', max-in-hand = 5"));
    let projects = [format!("drain = '1s'\n{pipeline}{}", probe(STUCK)), pipeline]
        .map(|it| project(nats, &it));
    let stuck = projects[0].start();
    stuck.wait_for_log("began");
    let sound = projects[1].start();
    sound.wait_for_output("19\n");
    assert!((15..20).contains(&sound.lines(0).len()) && sound.lines(0)[0] != "0");
    (projects, [stuck, sound])
}

#[test]
fn what_a_killed_node_had_in_hand_goes_to_another() {
    let nats = with_stream();
    let (_projects, [stuck, sound]) = one_stuck_and_one_sound(&nats, "3s");
    stuck.signal(Signal::KILL);
    wait_until_all_is_acknowledged(&nats, &sound, "IN");
    assert_eq!(sorted(sound.stop().expect(0).lines()), numbers(20));
}

#[test]
fn what_a_stopped_node_did_not_finish_is_given_back_at_once() {
    let nats = with_stream();
    let (_projects, [stuck, sound]) = one_stuck_and_one_sound(&nats, "1h");
    stuck.stop().expect(0);
    wait_until_all_is_acknowledged(&nats, &sound, "IN");
    assert_eq!(sorted(sound.stop().expect(0).lines()), numbers(20));
}

#[test]
fn an_input_outlives_its_server_and_tells_of_the_outage_once() {
    let mut nats = with_stream();
    let project = project(&nats, PRINT);
    let node = project.start();
    nats.publish_all("in.a", ["before"]);
    wait_until_all_is_acknowledged(&nats, &node, "IN");
    let is_up = || connection(&project, "nats:bus:in.>")["up"].clone();
    assert_eq!(is_up(), true);
    nats.stop();
    node.wait_for("it is down", || is_up() == false);
    nats.restart(0);
    nats.publish_all("in.a", ["after"]);
    assert_eq!(node.lines(2), ["before", "after"]);
    node.wait_for("it is up", || is_up() == true);
    let log = node.stop().expect(0).log;
    assert_eq!(log.matches("unreachable: it closed the connection").count(), 1, "{log}");
}

#[test]
fn a_node_is_ready_only_once_it_has_its_consumer() {
    let mut nats = with_stream();
    nats.stop();
    let project = project(&nats, PRINT);
    let node = project.spawn();
    node.wait_for_log("unreachable");
    project.call(&["status"]).expect(1).printed("node: starting");
    nats.restart(0);
    node.wait_for_log(" ready");
    let config = consumer(&nats, "IN").config;
    assert_eq!((config.ack_policy, config.max_deliver), (AckPolicy::Explicit, -1));
}

#[test]
fn a_stream_or_consumer_that_is_deleted_is_made_anew() {
    let nats = Nats::start();
    let project = project(&nats, &printing("stream = 'IN', consumer = 'ours'"));
    let node = project.start();
    nats.with(async |js| js.delete_consumer_from_stream("ours", "IN").await.unwrap());
    nats.publish_all("in.a", ["first"]);
    node.lines(1);
    nats.with(async |js| js.delete_stream("IN").await.unwrap());
    assert_eq!(nats.count("IN"), 0);
    nats.publish_all("in.a", ["second"]);
    assert_eq!(node.lines(2), ["first", "second"]);
}

#[test]
fn nodes_that_start_together_share_a_new_stream_and_outlive_its_leader() {
    let mut nats = Nats::cluster();
    let pipeline = printing("max-in-hand = 4, ack-wait = '5s'") + &probe("[['sleep', 10]]");
    let projects = [(); 3].map(|()| project(&nats, &pipeline));
    let nodes = projects.each_ref().map(Project::spawn);
    nodes.iter().for_each(|node| node.wait_for_log(" ready"));
    let name = "in-cbb444f5";
    let made = nats.retry("find the stream", async |js| {
        js.get_stream(name).await.map(|stream| stream.cached_info().config.clone())
    });
    let week = Duration::from_secs(7 * 86_400);
    assert_eq!((made.num_replicas, made.storage, made.max_age), (3, StorageType::File, week));

    let sent = numbers(600);
    nats.publish_all("in.a", &sent);
    wait_until("a part is done", || printed_by(&nodes).len() >= 150);
    let leader = consumer(&nats, name).cluster.unwrap().leader.unwrap();
    nats.kill(leader[1..].parse().unwrap());
    wait_until("all is done", || {
        BTreeSet::from_iter(printed_by(&nodes)) == BTreeSet::from_iter(sent.clone())
    });
    assert!(printed_by(&nodes).len() <= 600 + 3 * 4);
    assert!(nodes.iter().all(|node| !node.stdout().is_empty()));
}

#[test]
fn a_stream_or_consumer_that_does_not_fit_ends_the_run_and_is_named() {
    let nats = Nats::start();
    nats.add_stream("A", &["in.a"]);
    nats.add_stream("B", &["in.b", "other.b"]);
    nats.with(async |js| {
        let config =
            pull::Config { durable_name: Some("few".into()), max_deliver: 3, ..Default::default() };
        js.create_consumer_on_stream(config, "A").await.unwrap();
        let config = pull::Config { durable_name: Some("all".into()), ..Default::default() };
        js.create_consumer_on_stream(config, "B").await.unwrap();
    });
    for (input, why) in [
        ("nats = 'in.*'", "spans the streams `A`, `B`"),
        ("nats = 'other.>'", "stream `B` holds only `in.b`, `other.b`; widen it"),
        ("nats = 'in.b', stream = 'A'", "stream `A` holds only `in.a`; add the subject"),
        ("nats = 'in.a', stream = 'C'", "subjects overlap"),
        ("nats = 'in.a', consumer = 'few'", "limits how often"),
        ("nats = 'in.b', consumer = 'all'", "reads other subjects than `in.b`"),
    ] {
        let project = project(&nats, &format!("[pipelines.p]\nfrom = {{ {input} }}"));
        project.spawn().wait().expect(1).logged("pipeline `p` cannot read").logged(why);
    }
    let streams: Vec<String> =
        nats.with(async |js| js.stream_names().take(3).try_collect().await.unwrap());
    assert_eq!(streams.len(), 2, "one was made: {streams:?}");
}

#[test]
fn reloads_add_change_and_remove_an_input_with_no_loss_or_repeat() {
    let nats = with_stream();
    let sent = numbers(1500);
    nats.publish_all("in.a", &sent);
    let idle = "[pipelines.idle]\nfrom = 'stdin'\n";
    let project = project(&nats, idle);
    let node = project.start();
    let reading = |settings| printing(settings) + &probe("[['sleep', 2]]");
    let steps = [
        reading("max-in-hand = 8"),
        reading("max-in-hand = 20, ack-wait = '40s'"),
        "[pipelines.p]\nfrom = { interval = '1h' }\n".into(),
        reading("max-in-hand = 8"),
        String::new(),
        reading("max-in-hand = 100"),
    ];
    for step in steps {
        let before = node.lines(0).len();
        project.write("stagehost.toml", config(&nats, &format!("{idle}{step}")));
        project.reload();
        if step.contains("nats") {
            node.lines(sent.len().min(before + 50));
        } else {
            assert_eq!(connection(&project, "nats:bus:in.>"), Value::Null);
        }
    }
    wait_until_all_is_acknowledged(&nats, &node, "IN");
    assert_eq!(sorted(node.stop().expect(0).lines()), sent);
}
