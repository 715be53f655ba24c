//! Two nodes of one name, with one config, on a shared subscription of Mosquitto.

use std::collections::BTreeSet;
use std::process::Command;

use crate::mqtt::{
    ACKNOWLEDGED, LOG_PACKETS, broker_table, config, in_both_versions, lines, numbers,
};
use crate::support::mosquitto::Mosquitto;
use crate::support::{Process, Project, Signal};

const PRINTS: &str = "[pipelines.p]\nfrom = { mqtt = '$share/g/in' }\nto = 'stdout'\n";

in_both_versions!(
    two_nodes_of_one_name_share_a_stream,
    a_kill_during_an_outage_loses_nothing,
    the_share_of_a_dead_node_waits_in_its_session,
    a_node_can_leave_its_group_when_it_stops,
    a_node_rejoins_a_group_that_its_session_was_taken_out_of,
);

fn pair(config: &str) -> ([Project; 2], [Process; 2]) {
    let projects = [config; 2].map(Project::new);
    let nodes = projects.each_ref().map(Project::start);
    (projects, nodes)
}

/// The client ids of the inputs, in the order in which they have connected.
fn input_ids(broker: &Mosquitto) -> Vec<String> {
    let log = broker.log();
    let logins = log.lines().filter(|line| line.contains("New client connected"));
    let words = logins.flat_map(|line| line.split(' '));
    words.filter(|word| word.starts_with("node-p-in-")).map(String::from).collect()
}

fn kill(node: Process) {
    node.signal(Signal::KILL);
    node.wait();
}

fn sorted(mut texts: Vec<String>) -> Vec<String> {
    texts.sort_by_key(|text| text.parse::<usize>().unwrap());
    texts
}

fn two_nodes_of_one_name_share_a_stream(version: &str) {
    let broker = Mosquitto::with_config(LOG_PACKETS);
    let (projects, nodes) = pair(&config(&broker, version, PRINTS));
    broker.publish_lines("in", lines(&numbers(1000)));
    broker.wait_for_log(ACKNOWLEDGED, 1000);
    let shares = nodes.map(|node| node.stop().expect(0).lines());
    assert!(shares.iter().all(|share| share.len() > 100));
    assert_eq!(sorted(shares.concat()), numbers(1000));

    let _nodes = projects.each_ref().map(Project::start);
    let ids = input_ids(&broker);
    assert_ne!(ids[0], ids[1]);
    assert_eq!(ids[..2], ids[2..]);
}

fn a_kill_during_an_outage_loses_nothing(version: &str) {
    let (site, mut far) = (Mosquitto::with_config(LOG_PACKETS), Mosquitto::persistent());
    let out = far.subscribe_with(&["-c"], "out");
    far.stop();
    let pipeline = "[pipelines.p]\nfrom = { mqtt = '$share/g/in', broker = 'site' }\n\
                    to = { mqtt = 'out', broker = 'far' }\n";
    let (projects, nodes) =
        pair(&(config(&site, version, pipeline) + &broker_table("far", &far, version)));
    site.publish_lines("in", lines(&numbers(3000)));
    for (project, node) in projects.iter().zip(nodes) {
        node.wait_for_log("its messages wait unacknowledged");
        kill(node);
        assert_eq!(project.query("SELECT count(*) FROM outbox"), 0);
    }
    assert_eq!(site.log().matches(ACKNOWLEDGED).count(), 0);

    let _nodes = projects.each_ref().map(Project::start);
    far.restart();
    let mut missing: BTreeSet<_> = numbers(3000).into_iter().collect();
    while !missing.is_empty() {
        missing.remove(out.receive().text());
    }
    site.wait_for_log(ACKNOWLEDGED, 3000);
}

fn the_share_of_a_dead_node_waits_in_its_session(version: &str) {
    let broker = Mosquitto::with_config(LOG_PACKETS);
    let (_projects, [dead, living]) = pair(&config(&broker, version, PRINTS));
    let id = input_ids(&broker).remove(0);
    kill(dead);
    broker.publish_lines("in", lines(&numbers(100)));
    let served = living.lines(50);

    // As docs/mqtt.md has it.
    let mut rescue = Command::new("mosquitto_sub");
    rescue.args(["-h", "127.0.0.1", "-p", &broker.port().to_string()]);
    rescue.args(["-c", "-i", &id, "-U", "$share/g/in", "-t", "unused"]);
    let rescue = Process::spawn(rescue);
    let rescued = rescue.lines(50);
    assert_eq!(sorted([served, rescued].concat()), numbers(100));
    broker.wait_for_log(&format!("Sending UNSUBACK to {id}"), 1);
    broker.publish_lines("in", lines(&numbers(100)));
    assert_eq!(living.lines(150)[50..], numbers(100));
}

fn a_node_can_leave_its_group_when_it_stops(version: &str) {
    let broker = Mosquitto::with_config(LOG_PACKETS);
    let config = config(&broker, version, PRINTS).replace("[node]", "leave-on-stop = true\n[node]");
    let (projects, [leaving, staying]) = pair(&config);
    leaving.stop().expect(0);
    broker.publish_lines("in", lines(&numbers(100)));
    assert_eq!(staying.lines(100), numbers(100));

    let back = projects[0].start();
    broker.publish_lines("in", lines(&numbers(100)));
    assert_eq!((back.lines(50).len(), staying.lines(150).len()), (50, 150));
}

fn a_node_rejoins_a_group_that_its_session_was_taken_out_of(version: &str) {
    let broker = Mosquitto::with_config(LOG_PACKETS);
    let project = Project::new(&config(&broker, version, PRINTS));
    let (node, id) = (project.start(), input_ids(&broker).remove(0));
    // As a node does that runs on a copy of the data folder, and leaves.
    node.signal(Signal::STOP);
    let mut twin = Command::new("mosquitto_sub");
    twin.args(["-p", &broker.port().to_string(), "-c", "-i", &id, "-t", "x", "-U", "$share/g/in"]);
    let twin = Process::spawn(twin);
    broker.wait_for_log(&format!("Sending UNSUBACK to {id}"), 1);
    kill(twin);
    node.signal(Signal::CONT);
    broker.wait_for_log(&format!("Sending SUBACK to {id}"), 3);
    broker.publish("in", "after");
    assert_eq!(node.lines(1), ["after"]);
}
