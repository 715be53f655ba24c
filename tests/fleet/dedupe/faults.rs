//! Nodes, servers and connections that fail.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use super::{Fleet, SHARED, STREAM, edit, judged, printed, race, subject_of, work};
use crate::support::nats::Nats;
use crate::support::{Signal, wait_until};

const AWAY: &str = "cannot use the bucket of shared dedupe";

#[test]
fn a_node_that_is_killed_with_claims_hides_nothing_and_costs_one_lease() {
    // A lease for each would outlast the test's patience.
    const COUNT: usize = 64;
    let fleet = Fleet::new();
    let envelopes = fleet.sign_all(0..COUNT);
    let lease = "dedupe.shared.lease = '3s'";
    let script = "[['log', 'warn', 'at work'], ['sleep', 500000]]";
    let doomed = fleet.node(&format!("{lease}\nconcurrency = {COUNT}{}", work(script)));
    let mut first = doomed.start();
    first.send(envelopes.concat());
    first.wait_for("all are in hand", || first.log().matches("at work").count() == COUNT);
    first.signal(Signal::KILL);
    assert!(fleet.entry(&envelopes[0]).unwrap().starts_with("claim "));

    let ended = fleet.node(lease).run(envelopes.concat()).expect(0);
    assert_eq!(ended.lines(), Vec::from_iter((0..COUNT).map(|n| n.to_string())));
    assert_eq!(ended.log.matches("its claims are taken over").count(), 1);
    assert_eq!(fleet.entry(&envelopes[0]).unwrap(), "done");
}

#[test]
fn messages_wait_while_the_server_is_away_and_marks_outlast_it() {
    let mut fleet = Fleet::new();
    let [a, b] = &fleet.sign(["a", "b"]);
    assert_eq!(judged(&fleet.node(SHARED), &[a]), ["continue"]);
    let node = fleet.node(SHARED);
    fleet.nats.stop();
    let mut running = node.start();
    running.send(format!("{a}{b}"));
    running.wait_for_log(AWAY);
    assert!(node.reasons().is_empty());
    fleet.nats.restart(0);
    let ended = running.finish().expect(0).logged("answers again");
    assert_eq!(ended.log.matches(AWAY).count(), 1, "{}", ended.log);
    assert_eq!(node.reasons(), ["duplicate_id", "continue"]);
}

#[test]
fn a_mark_that_cannot_be_written_yet_is_written_later() {
    let mut fleet = Fleet::new();
    let [a] = &fleet.sign(["a"]);
    let script = "[['log', 'warn', 'at work'], ['sleep', 2000]]";
    let node = fleet.node(&format!("dedupe.shared.lease = '1s'{}", work(script)));
    let mut running = node.start();
    running.send(a);
    running.wait_for_log("at work");
    fleet.nats.stop();
    running.wait_for("the message is settled", || node.reasons() == ["continue"]);
    fleet.nats.restart(0);
    wait_until("the mark is written", || fleet.entry(a).unwrap() == "done");
}

#[test]
fn a_node_that_waits_for_the_bucket_can_be_stopped_and_keeps_no_dead_letter() {
    let mut fleet = Fleet::new();
    let [a] = &fleet.sign(["a"]);
    let node = fleet.node(SHARED);
    fleet.nats.stop();
    let mut running = node.start();
    running.send(a);
    running.wait_for_log(AWAY);
    assert!(running.stop().lines().is_empty());
    assert!(node.call(&["dlq", "list", "--json"]).expect(0).lines().is_empty());
}

#[test]
fn a_race_survives_the_loss_of_the_buckets_leader() {
    const COUNT: usize = 1500;
    let mut fleet = Fleet::on(Nats::cluster(), "");
    let envelopes = fleet.sign_all(0..COUNT).concat();
    let paced = format!("{SHARED}\nrate-limit = {{ max = 20, window = '100ms', over = 'wait' }}");
    let nodes = [fleet.node(&paced), fleet.node(&paced)];
    let running = race(&[(&nodes[0], envelopes.clone()), (&nodes[1], envelopes)]);
    running[0].wait_for("they are at work", || nodes[0].reasons().len() >= 100);
    fleet.nats.kill(fleet.nats.leader(STREAM));
    assert_eq!(printed(running), Vec::from_iter(0..COUNT));
}

/// A 2.9 cluster lets several writers replace one revision of a key, if they come at once.
#[test]
fn a_race_for_claims_that_were_released_has_one_winner_each() {
    const COUNT: usize = 500;
    let fleet = Fleet::on(Nats::cluster(), "");
    let envelopes = fleet.sign_all(0..=COUNT);
    let nodes = [(); 3].map(|()| fleet.node(SHARED));
    nodes[0].run(&envelopes[COUNT]).expect(0);
    fleet.nats.with(async |js| {
        for envelope in &envelopes[..COUNT] {
            js.publish(subject_of(envelope), "".into()).await.unwrap().await.unwrap();
        }
    });
    let running = race(&nodes.each_ref().map(|node| (node, envelopes[..COUNT].concat())));
    assert_eq!(printed(running), Vec::from_iter(0..COUNT));
}

/// Relays to `port`, but cuts the connection in place of the answer to the first claim.
fn lossy_relay(port: u16, has_cut: Arc<AtomicBool>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own = listener.local_addr().unwrap().port();
    let relay = |mut from: TcpStream, mut to: TcpStream, has_cut: Arc<AtomicBool>| {
        let mut chunk = [0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut chunk) {
            let text = String::from_utf8_lossy(&chunk[..count]);
            if text.contains("dedupe.id.") && !has_cut.swap(true, SeqCst) {
                let _ = from.shutdown(Shutdown::Both);
            }
            if to.write_all(&chunk[..count]).is_err() {
                break;
            }
        }
    };
    thread::spawn(move || {
        for node in listener.incoming().flatten().take(8) {
            let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { return };
            for (from, to) in [(&node, &server), (&server, &node)] {
                let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                let has_cut = has_cut.clone();
                thread::spawn(move || relay(from, to, has_cut));
            }
        }
    });
    own
}

#[test]
fn a_claim_whose_answer_is_lost_is_known_as_ones_own() {
    let fleet = Fleet::new();
    let [a] = &fleet.sign(["a"]);
    let has_cut = Arc::<AtomicBool>::default();
    let relay = lossy_relay(fleet.nats.port(), has_cut.clone());
    let node = fleet.node(SHARED);
    edit(&node, &fleet.nats.url(), &format!("nats://127.0.0.1:{relay}"));
    assert_eq!(judged(&node, &[a]), ["continue"]);
    assert!(has_cut.load(SeqCst));
    assert_eq!(fleet.entry(a).unwrap(), "done");
}

#[test]
fn a_bucket_that_is_deleted_is_made_again() {
    let fleet = Fleet::new();
    let [a, b] = &fleet.sign(["a", "b"]);
    let node = fleet.node(SHARED);
    let mut running = node.start();
    running.send(a);
    running.wait_for("it is settled", || node.reasons().len() == 1);
    fleet.nats.with(async |js| js.delete_stream(STREAM).await.unwrap());
    running.send(format!("{a}{b}"));
    assert_eq!(running.finish().expect(0).lines(), ["a", "b"]);
    assert_eq!(fleet.entry(b).unwrap(), "done");
}

#[test]
fn a_wait_for_the_bucket_shows_as_a_pause_and_a_reload_can_mend_it() {
    let fleet = Fleet::new();
    let envelopes = fleet.sign_all(0..100);
    fleet.nats.add_stream("IN", &["in"]);
    fleet.nats.publish_all("in", envelopes.iter().map(|it| it.trim_end()));
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let wrong =
        format!("brokers.wrong.url = 'nats://{}'\n[pipelines.p]", silent.local_addr().unwrap());
    let node = fleet.node(&format!("{SHARED}\ndedupe.shared.broker = 'wrong'\nretry.attempts = 2"));
    edit(&node, "[pipelines.p]", &format!("node.watch = false\n{wrong}"));
    edit(&node, "'stdin'", "{ nats = 'in', broker = 'bus' }");
    let running = node.start();
    running.wait_for("it pauses", || node.status()["pipelines"]["p"]["paused"] == true);
    edit(&node, "broker = 'wrong'", "broker = 'bus'");
    node.reload();
    running.lines(100);
    assert_eq!(node.status()["pipelines"]["p"]["paused"], false);
    running.signal(Signal::TERM);
    assert_eq!(printed(vec![running]), Vec::from_iter(0..100));
    assert_eq!(node.reasons(), ["continue"; 100]);
}
