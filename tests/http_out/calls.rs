use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use stagehost::{Context, Error, Message, Node, Subscription, Verdict};

use super::{builder, peer, project, told};
use crate::support::web::{Web, whole};
use crate::support::{PATIENCE, Project, wait_until};

const CALLER: &str = "
    pipelines.p = { base = 'emit', transport = 'mesh' }
    pipelines.in = { base = 'receive', to = { pipeline = 'copies' } }
    pipelines.copies = {}";

fn ping() -> Message {
    Message::new("ping", "hello").with_to_id("core")
}

/// A node that signs what it is given.
fn signer(name: &str) -> (Project, Node) {
    let project = project(name, "pipelines.p.base = 'emit'");
    let node = builder(&project).start().unwrap();
    (project, node)
}

#[test]
fn only_a_verified_reply_from_the_peer_that_was_asked_ends_a_call() {
    let [core, third, forger] = ["core", "third", "core"].map(signer);
    let web = Web::start();
    let peers = peer("core", &core.0, &web.origin) + &peer("third", &third.0, &web.origin);
    let lax = "\npipelines.lax = { base = 'receive', verify = 'none' }";
    let edge = project("edge", &(peers + CALLER + lax));
    let mut edge_builder = builder(&edge);
    let picky = |cx: &mut Context| match cx.payload() {
        b"dropped" => Verdict::drop("late"),
        _ => Verdict::Continue,
    };
    edge_builder.pipeline("in").unwrap().insert_after("notify", "picky", picky).unwrap();
    let (sent, requests) = mpsc::channel();
    edge_builder.on_outcome(move |outcome| {
        if outcome.pipeline() == "p" {
            let _ = sent.send(outcome.message().clone());
        }
    });
    let node = edge_builder.start().unwrap();

    // The peer is slow to confirm, which is no reason to give up on its reply.
    let held = web.seen.clone();
    web.answer(move |_| {
        drop(held.hold.read());
        whole("200 OK", "")
    });
    let held = web.seen.hold.write();
    let call = node.call("p", ping(), Duration::MAX);
    let call = thread::spawn(|| call.wait());
    wait_until("it waits", || edge.query("SELECT count(*) FROM outbox") == 1);
    drop(held);
    let request = requests.recv_timeout(PATIENCE).unwrap();
    for (from, pipeline, payload, verdict) in [
        (&forger, "in", "forged", "invalid_signature"),
        (&forger, "lax", "unchecked", "continue"),
        (&third, "in", "meddling", "continue"),
        (&core, "in", "dropped", "late"),
        (&core, "in", "true", "continue"),
    ] {
        let reply = super::emit(&from.1, request.reply("pong", payload)).message().to_envelope();
        assert_eq!(told(&node.receive(pipeline, reply).wait().unwrap()), verdict);
    }
    assert_eq!(call.join().unwrap().unwrap().payload(), b"true");
}

#[test]
fn a_call_that_gets_no_reply_says_why() {
    let web = Web::start();
    let config = peer("core", &project("core", ""), &web.origin) + CALLER;
    let edge = project("edge", &config);
    let mut edge_builder = builder(&edge);
    edge_builder.subscribe(Subscription::new("*").any_version(|_| {}));
    let node = edge_builder.start().unwrap();
    let error = |pipeline, message, time| node.call(pipeline, message, time).wait().unwrap_err();
    assert!(matches!(error("p", ping(), Duration::from_millis(50)), Error::NoReply(_)));
    assert!(matches!(error("in", ping(), PATIENCE), Error::Usage(_)));
    assert!(error("copies", Message::new("k", ""), PATIENCE).to_string().contains("`to-id`"));
    let reserved = ping().with_meta("auth.client", "me");
    assert!(error("p", reserved, PATIENCE).to_string().contains("sealed"));

    // Each gives its place back, or the table would be full.
    for _ in 0..10_001 {
        assert!(matches!(error("copies", ping(), Duration::ZERO), Error::NoReply(_)));
    }

    let left = node.call("p", Message::new("left", "").with_to_id("core"), Duration::MAX);
    let left = thread::spawn(|| left.wait());
    wait_until("it is sent", || web.received().len() == 2);
    web.answer(|_| whole("503 Down", ""));
    // The first may be slow to fail, or come behind another.
    let unsent = std::iter::repeat_with(|| error("p", ping(), Duration::from_secs(5)))
        .take(20)
        .find_map(|error| if let Error::Unsent(outcome) = error { Some(outcome) } else { None })
        .unwrap();
    assert!(unsent.kept() && told(&unsent).contains("peer `core` answered 503"), "{unsent:?}");
    node.shutdown(PATIENCE).wait().unwrap();
    assert!(matches!(left.join().unwrap(), Err(Error::Stopped)));
}
