//! Nodes that share their dedupe marks through a bucket.

mod faults;
mod settings;

use std::collections::BTreeSet;
use std::time::Duration;

use async_nats::jetstream::stream::LastRawMessageErrorKind;
use serde_json::Value;

use crate::support::nats::Nats;
use crate::support::sender::{address, post};
use crate::support::{Process, Project, json_lines, wait_until};

const STREAM: &str = "KV_stagehost-dedupe-p";
/// A test that waits out this lease has failed.
const SHARED: &str = "dedupe.shared.lease = '1h'";

/// A server, and a peer that signs messages for the nodes.
struct Fleet {
    nats: Nats,
    edge: Project,
}

impl Fleet {
    fn new() -> Self {
        Self::on(Nats::start(), "")
    }

    /// `rest` is for the peer's pipeline.
    fn on(nats: Nats, rest: &str) -> Self {
        let edge = Project::new(&format!(
            "node.name = 'edge'\n[pipelines.p]\nbase = 'emit'\nfrom = 'stdin'\n\
             transport = 'stdout'\n{rest}"
        ));
        Self { nats, edge }
    }

    /// An envelope for each payload, as a line.
    fn sign_all(&self, payloads: impl IntoIterator<Item: ToString>) -> Vec<String> {
        let input: String = payloads.into_iter().map(|it| it.to_string() + "\n").collect();
        self.edge.run(input).expect(0).lines().into_iter().map(|line| line + "\n").collect()
    }

    fn sign<const N: usize>(&self, payloads: [&str; N]) -> [String; N] {
        self.sign_all(payloads).try_into().unwrap()
    }

    /// It prints payloads. All have the same name, as nodes of one config do.
    fn node(&self, rest: &str) -> Project {
        Project::new(&format!(
            "node.name = 'core'\nbrokers.bus.url = {}\npeers.edge.key = '{}'\n\
             [pipelines.p]\nbase = 'receive'\nfrom = 'stdin'\nto = 'stdout'\n{rest}\n",
            self.nats.urls_toml(),
            self.edge.key()
        ))
    }

    /// What the bucket holds for the id of an envelope.
    fn entry(&self, envelope: &str) -> Option<String> {
        let subject = subject_of(envelope);
        self.nats.retry("read the bucket", async |js| {
            let stream = js.get_stream_no_info(STREAM).await.unwrap();
            match stream.get_last_raw_message_by_subject(&subject).await {
                Ok(entry) => Ok(Some(String::from_utf8(entry.payload.into()).unwrap())),
                Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
                Err(error) => Err(error),
            }
        })
    }
}

/// That of the bucket's key for the id of an envelope.
fn subject_of(envelope: &str) -> String {
    let id = &json_lines(envelope)[0]["id"];
    format!("$KV.stagehost-dedupe-p.p/dedupe.id.{}", id.as_str().unwrap())
}

/// A stage after `dedupe` that runs the probe's `script`.
fn work(script: &str) -> String {
    format!(
        "\n[[pipelines.p.stages]]\nname = 'work'\nwasm = 'probe.wasm'\nafter = 'filter'\n\
         deadline = '10m'\nconfig.process = {script}\n"
    )
}

fn edit(project: &Project, from: &str, to: &str) {
    let config = project.read("stagehost.toml");
    assert!(config.contains(from), "no {from:?} in {config}");
    project.write("stagehost.toml", config.replace(from, to));
}

/// The reason of each outcome of a run that leaves no dead letter.
#[track_caller]
fn judged(node: &Project, envelopes: &[&String]) -> Vec<String> {
    node.run(envelopes.iter().map(|it| it.as_str()).collect::<String>()).expect(0);
    node.reasons()
}

/// Starts each node, and then feeds all their lines at once.
fn race(nodes: &[(&Project, String)]) -> Vec<Process> {
    let mut running: Vec<_> = nodes.iter().map(|(node, _)| node.start()).collect();
    for (process, (_, lines)) in running.iter_mut().zip(nodes) {
        let (mut input, lines) = (process.take_input(), lines.clone());
        std::thread::spawn(move || std::io::Write::write_all(&mut input, lines.as_bytes()));
    }
    running
}

/// All that they print until they end, sorted.
fn printed(running: Vec<Process>) -> Vec<usize> {
    let lines = running.into_iter().flat_map(|process| process.wait().expect(0).lines());
    let mut numbers: Vec<_> = lines.map(|line| line.parse().unwrap()).collect();
    numbers.sort_unstable();
    numbers
}

#[test]
fn a_duplicate_is_caught_on_another_node_of_the_same_pipeline() {
    let fleet = Fleet::new();
    let [a, b] = &fleet.sign(["same"; 2]);
    let shared = "dedupe = { shared = true }";
    assert_eq!(judged(&fleet.node(shared), &[a, a]), ["continue", "duplicate_id"]);
    assert_eq!(fleet.entry(a).unwrap(), "done");
    assert_eq!(judged(&fleet.node(shared), &[a, b]), ["duplicate_id", "continue"]);

    let other = fleet.node("dedupe.shared.bucket = 'stagehost-dedupe-p'");
    edit(&other, "pipelines.p", "pipelines.other");
    assert_eq!(judged(&other, &[a]), ["continue"]);
    assert_eq!(judged(&fleet.node("dedupe.shared = false"), &[a]), ["continue"]);
}

#[test]
fn a_content_key_is_a_duplicate_on_another_node_for_its_window() {
    let fleet = Fleet::on(Nats::start(), "content-key = '{/n}'");
    let by_key =
        |window| format!("{SHARED}\ndedupe.by = 'content-key'\ndedupe.window = '{window}'");
    let [a, again, b, later] =
        &fleet.sign([r#"{"n":1}"#, r#"{"n":1}"#, r#"{"n":2}"#, r#"{"n":2}"#]);
    assert_eq!(judged(&fleet.node(&by_key("1h")), &[a]), ["continue"]);
    assert_eq!(
        judged(&fleet.node(&by_key("1h")), &[again, a]),
        ["duplicate_content", "duplicate_id"]
    );
    assert_eq!(fleet.entry(again).unwrap(), "done");

    assert_eq!(judged(&fleet.node(&by_key("1ms")), &[b]), ["continue"]);
    assert_eq!(judged(&fleet.node(&by_key("1ms")), &[b, later]), ["duplicate_id", "continue"]);
}

#[test]
fn nodes_that_race_for_the_same_ids_take_each_once() {
    const COUNT: usize = 600;
    let fleet = Fleet::on(Nats::cluster(), "");
    let envelopes = fleet.sign_all(0..COUNT);
    // In these orders, each claims ahead what another needs first.
    let crossed = envelopes.chunks(40).flat_map(|chunk| chunk.iter().rev()).cloned().collect();
    let twice = envelopes.iter().map(|line| line.repeat(2)).collect();
    let workers = format!("{SHARED}\nconcurrency = 4");
    let nodes = [fleet.node(SHARED), fleet.node(SHARED), fleet.node(&workers)];
    let running =
        race(&[(&nodes[0], envelopes.concat()), (&nodes[1], crossed), (&nodes[2], twice)]);
    assert_eq!(printed(running), Vec::from_iter(0..COUNT));
    let reasons = nodes.iter().flat_map(Project::reasons);
    assert_eq!(reasons.filter(|reason| reason == "duplicate_id").count(), 3 * COUNT);
}

#[test]
fn slow_work_past_the_lease_is_not_taken_over() {
    let fleet = Fleet::new();
    let [a] = &fleet.sign(["a"]);
    let lease = "dedupe.shared.lease = '2s'";
    let slow =
        fleet.node(&(lease.to_owned() + &work("[['log', 'warn', 'at work'], ['sleep', 7000]]")));
    let other = fleet.node(lease);
    let (mut first, mut second) = (slow.start(), other.start());
    first.send(a);
    first.wait_for_log("at work");
    second.send(a);
    assert!(second.finish().expect(0).lines().is_empty());
    assert_eq!(first.stdout(), "a\n", "the duplicate was dropped before its original was safe");
    assert_eq!(other.reasons(), ["duplicate_id"]);
}

#[test]
fn a_rate_limited_message_can_come_again_on_any_node() {
    let fleet = Fleet::new();
    let [a, b, c] = &fleet.sign(["a", "b", "c"]);
    let limited = fleet.node(&format!("{SHARED}\nrate-limit = {{ max = 1, window = '1h' }}"));
    let reasons = judged(&limited, &[a, b, b, c]);
    assert_eq!(reasons, ["continue", "rate_limited", "rate_limited", "rate_limited"]);
    assert_eq!(judged(&fleet.node(SHARED), &[a, b]), ["duplicate_id", "continue"]);
    assert_eq!(judged(&limited, &[b, c]), ["duplicate_id", "continue"]);
}

#[test]
fn a_message_that_is_refused_to_its_sender_can_come_again() {
    let fleet = Fleet::new();
    let [a] = &fleet.sign(["a"]);
    let refusing = fleet.node(&format!("{SHARED}\non-error = 'drop'{}", work("[['fail', 'no']]")));
    edit(&refusing, "from = 'stdin'", "from = 'mesh'");
    edit(&refusing, "[pipelines.p]", "http.listen = '127.0.0.1:0'\n[pipelines.p]");
    let _running = refusing.start();
    let answer = post(address(&refusing), "/mesh/message", &[], a.trim());
    assert_eq!(answer.json()["reason"], "stage_error", "{answer:?}");
    assert_eq!(judged(&fleet.node(SHARED), &[a]), ["continue"]);
}

#[test]
fn a_retry_or_a_replay_is_not_hidden_by_its_own_claim() {
    let fleet = Fleet::new();
    let [a] = &fleet.sign(["a"]);
    let retry = "retry = { attempts = 3, backoff = '1ms' }";
    let script = "[['log', 'warn', 'one more try'], ['fail', 'no']]";
    let node = fleet.node(&format!("{SHARED}\n{retry}{}", work(script)));
    assert!(node.run(a).expect(3).log.matches("one more try").count() >= 3);
    assert_eq!(judged(&fleet.node(SHARED), &[a]), ["duplicate_id"], "a dead letter is taken");

    edit(&node, script, "[]");
    node.call(&["dlq", "replay", "--all"]).expect(0);
    assert_eq!(node.run("").expect(0).lines(), ["a"]);
}

#[test]
fn only_a_verified_message_claims_its_id() {
    let fleet = Fleet::new();
    let [a, b, c] = &fleet.sign(["a", "b", "c"]);
    let mut altered: Value = serde_json::from_str(b).unwrap();
    altered["kind"] = "other".into();
    let reasons = judged(&fleet.node(SHARED), &[a, &format!("{altered}\n"), c]);
    assert_eq!(reasons, ["continue", "invalid_signature", "continue"]);
    assert_eq!(fleet.entry(b), None);
}

#[test]
fn a_stuck_node_lets_go_of_what_it_has_claimed_ahead() {
    let fleet = Fleet::new();
    let [a, b, c] = &fleet.sign(["a", "b", "c"]);
    let stuck =
        fleet.node(&(SHARED.to_owned() + &work("[['log', 'warn', 'at work'], ['sleep', 500000]]")));
    stuck.write("input", [a, b, c].map(String::as_str).concat());
    edit(&stuck, "from = 'stdin'", "from = { file = 'input' }");
    let running = stuck.spawn();
    running.wait_for_log("at work");
    wait_until("it has claimed ahead", || fleet.entry(c).is_some());
    assert_eq!(judged(&fleet.node(SHARED), &[b, c]), ["continue"; 2]);
    assert!(fleet.entry(a).unwrap().starts_with("claim core-"));
}

#[test]
fn trees_whose_children_need_each_others_keys_both_finish() {
    let nats = Nats::start();
    let config = format!(
        "node.name = 'core'\nbrokers.bus.url = '{}'\n[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\n\
         stages = [{{ name = 'split', wasm = 'probe.wasm', deadline = '10m' }}, \
         {{ name = 'key', builtin = 'content-key', config = '{{/0}}' }}, \
         {{ name = 'seen', builtin = 'dedupe', config = {{ by = 'content-key', shared.lease = '1s' }} }}]",
        nats.url()
    );
    let script = |first, second| {
        format!(
            r#"[["emit","[{first}]"],["flush"],["sleep",1500],["emit","[{second}]"],["drop","split"]]"#
        ) + "\n"
    };
    let nodes = [Project::new(&config), Project::new(&config)];
    let running = race(&[(&nodes[0], script(1, 2)), (&nodes[1], script(2, 1))]);
    let lines = running.into_iter().flat_map(|process| process.wait().expect(0).lines());
    assert_eq!(BTreeSet::from_iter(lines), BTreeSet::from(["[1]".to_owned(), "[2]".to_owned()]));

    let late = Project::new(&config);
    assert_eq!(
        judged(&late, &[&script(1, 2)]),
        ["duplicate_content", "duplicate_content", "split"]
    );
}

fn ttl(nats: &Nats) -> Duration {
    nats.with(async |js| js.get_stream(STREAM).await.unwrap().cached_info().config.max_age)
}

#[test]
fn the_bucket_outlasts_the_longest_window_and_admits_what_it_has_forgotten() {
    let fleet = Fleet::new();
    let [old] = &fleet.sign(["old"]);
    let window = |window| fleet.node(&format!("{SHARED}\ndedupe.window = '{window}'"));
    let hours = |count: u64| Duration::from_secs(count * 3600);
    assert_eq!(judged(&window("1h"), &[old]), ["continue"]);
    assert_eq!(ttl(&fleet.nats), hours(3));
    assert_eq!(judged(&window("2h"), &[old]), ["duplicate_id"]);
    assert_eq!(judged(&window("1h"), &[old]), ["duplicate_id"]);
    assert_eq!(ttl(&fleet.nats), hours(5));

    fleet.nats.with(async |js| {
        let mut config = js.get_stream(STREAM).await.unwrap().cached_info().config.clone();
        (config.max_age, config.duplicate_window) =
            (Duration::from_secs(2), Duration::from_secs(1));
        js.update_stream(config).await.unwrap();
    });
    wait_until("the mark has expired", || fleet.entry(old).is_none());
    let node = window("1h");
    node.run(old).expect(3);
    assert_eq!(node.reasons(), ["too_old"]);
    let [new] = &fleet.sign(["new"]);
    assert_eq!(judged(&window("1h"), &[new]), ["continue"]);

    node.call(&["dlq", "replay", "--all"]).expect(0);
    assert_eq!(node.run("").expect(0).lines(), ["old"]);
}
