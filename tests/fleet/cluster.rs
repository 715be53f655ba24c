//! Three nodes on a cluster of three servers, and the loss of one of each.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use async_nats::jetstream::consumer;

use crate::support::nats::Nats;
use crate::support::{Process, Project, Signal};

const MESSAGES: usize = 30_000;
const MAX_IN_HAND: usize = 128;
/// How many other messages lie between the two copies of one. The second gap has two nodes
/// at work on it at once.
const GAPS: [usize; 3] = [0, MAX_IN_HAND / 2, MESSAGES / 3];
/// What the stage adds to each number.
const MARK: &str = " seen";

#[test]
fn a_fleet_loses_a_node_and_a_server_and_repeats_only_what_that_node_held() {
    let mut nats = Nats::cluster();
    nats.add_stream("IN", &["fleet.>"]);
    nats.add_stream("OUT", &["out.>"]);
    let (key, envelopes) = signed_numbers();
    nats.publish_all("fleet.edge", twice(&envelopes));
    assert_eq!(nats.count("IN"), 2 * MESSAGES);

    let projects = [(); 3].map(|()| Project::new(&config(&nats, &key)));
    let nodes = projects.each_ref().map(Project::spawn);
    nodes.iter().for_each(|node| node.wait_for_log(" ready"));
    let [doomed, first, second] = nodes;
    wait_for_handled(&projects, &first, MESSAGES / 2);

    let leader = consumer(&nats).cluster.unwrap().leader.unwrap();
    doomed.signal(Signal::KILL);
    nats.kill(leader[1..].parse().unwrap());
    assert_eq!(doomed.wait().status, None);
    let at_the_kill = projects.each_ref().map(count_handled);
    assert!(at_the_kill.iter().sum::<usize>() < MESSAGES * 3 / 4, "too late: {at_the_kill:?}");

    wait_for_handled(&projects, &first, MESSAGES);
    first.wait_for("every copy is acknowledged", || {
        // Each look is a new connection.
        std::thread::sleep(Duration::from_millis(200));
        let info = consumer(&nats);
        info.delivered.stream_sequence == 2 * MESSAGES as u64 && info.num_ack_pending == 0
    });
    for (node, project) in [(first, &projects[1]), (second, &projects[2])] {
        node.stop().expect(0);
        let reasons = BTreeSet::from_iter(project.reasons());
        assert_eq!(Vec::from_iter(reasons), ["continue", "duplicate_id"]);
    }

    let published = nats.read("OUT").iter().map(|got| number(got.text())).collect();
    assert_eq!(missing(&published), [0; 0], "these did not reach the stream");

    // That stream hides repeats, by `Nats-Msg-Id`. The nodes' own files do not.
    let files = projects.each_ref().map(handled);
    assert_eq!(missing(&files.iter().flatten().copied().collect()), [0; 0], "no file has these");
    let counts = files.each_ref().map(Vec::len);
    assert!(at_the_kill.iter().all(|count| *count > MESSAGES / 30), "one idled: {at_the_kill:?}");
    assert!((1..3).all(|n| counts[n] > at_the_kill[n] + MAX_IN_HAND), "one gave up: {counts:?}");

    let [dead, survivors @ ..] = &files;
    assert_eq!(repeats(dead), [0; 0], "the dead node repeated itself");
    let (done, _in_hand) = dead.split_at(dead.len() - MAX_IN_HAND);
    assert_eq!(repeats(&survivors.concat()), [0; 0], "the survivors repeated these");
    assert_eq!(repeats(&[done, &survivors.concat()].concat()), [0; 0], "these were not in hand");
    println!("handled: {counts:?}; repeated: {}", repeats(&files.concat()).len());
}

fn config(nats: &Nats, key: &str) -> String {
    let urls = nats.urls_toml();
    format!(
        r#"
        node.name = "core"
        brokers.bus.url = {urls}
        peers.edge.key = "{key}"

        [pipelines.intake]
        base = "receive"
        from = [{{ nats = "fleet.>", consumer = "intake", ack-wait = "10s", max-in-hand = {MAX_IN_HAND} }}]
        dedupe.shared.lease = "10s"
        to = [{{ nats = "out.numbers" }}, {{ file = "handled" }}]

        [[pipelines.intake.stages]]
        name = "mark"
        wasm = "probe.wasm"
        after = "filter"
        config.process = [["set-payload", "$payload{MARK}"]]
        "#
    )
}

/// The sender's key, and an envelope for each number.
fn signed_numbers() -> (String, Vec<String>) {
    let edge = Project::new(
        "node.name = 'edge'\npipelines.p = { base = 'emit', from = 'stdin', transport = 'stdout' }",
    );
    let numbers: String = (0..MESSAGES).map(|n| format!("{n:05}\n")).collect();
    let envelopes = edge.run(numbers).expect(0).lines();
    (edge.key(), envelopes)
}

fn twice(envelopes: &[String]) -> impl Iterator<Item = &String> {
    let mut places: Vec<_> =
        (0..envelopes.len()).flat_map(|n| [(n, n), (n + GAPS[n % GAPS.len()], n)]).collect();
    places.sort_unstable();
    places.into_iter().map(|(_, n)| &envelopes[n])
}

fn consumer(nats: &Nats) -> consumer::Info {
    nats.retry("look at the consumer", async |js| {
        js.get_stream_no_info("IN").await.unwrap().consumer_info("intake").await
    })
}

/// In steps, so that a slow machine fails only if the fleet stalls.
fn wait_for_handled(projects: &[Project], node: &Process, count: usize) {
    for step in (0..=count).step_by(1000) {
        node.wait_for(&format!("{step} are handled"), || {
            projects.iter().map(count_handled).sum::<usize>() >= step
        });
    }
}

fn count_handled(project: &Project) -> usize {
    let bytes = fs::metadata(project.path("handled")).map_or(0, |file| file.len());
    bytes as usize / ("00000\n".len() + MARK.len())
}

/// In order. A kill may have cut the last line short.
fn handled(project: &Project) -> Vec<usize> {
    project.read("handled").lines().take(count_handled(project)).map(number).collect()
}

fn number(text: &str) -> usize {
    text.strip_suffix(MARK).expect("the stage has run").parse().unwrap()
}

fn missing(numbers: &BTreeSet<usize>) -> Vec<usize> {
    (0..MESSAGES).filter(|n| !numbers.contains(n)).collect()
}

fn repeats(numbers: &[usize]) -> Vec<usize> {
    let mut seen = BTreeSet::new();
    numbers.iter().copied().filter(|n| !seen.insert(*n)).collect()
}
