//! Real nodes at both ends.

use std::sync::mpsc;
use std::thread;

use stagehost::{Context, Message, Subscription, Verdict};

use super::{builder, configure, peer, project};
use crate::support::sender::address;
use crate::support::{Authority, PATIENCE};

#[test]
fn the_mesh_runs_over_tls_and_waits_for_a_client_certificate() {
    let (edge, authority) = (project("edge", ""), Authority::new("ours"));
    let config = format!(
        "peers.edge.key = '{}'
        http = {{ listen = '127.0.0.1:0', tls = {{ ca = 'ca.pem', cert = 'core.pem', key = 'core.key' }} }}
        pipelines.in = {{ base = 'receive', from = 'mesh', accept = 'p', to = 'stdout' }}",
        edge.key()
    );
    let core = project("core", &config);
    authority.equip(&core, "core");
    Authority::new("theirs").equip(&edge, "edge");
    edge.write("ca.pem", authority.pem());
    let receiver = core.start();
    let config = format!(
        "[peers.core]
        key = '{}'
        url = 'https://{}'
        tls = {{ ca = 'ca.pem', cert = 'edge.pem', key = 'edge.key' }}
        [pipelines]
        p = {{ base = 'emit', from = 'stdin', to-id = 'core', transport = 'mesh' }}",
        core.key(),
        address(&core),
    );
    configure(&edge, "edge", &config);
    let mut sender = edge.start();
    sender.send("a\nb\n");
    sender.wait_for_log("unreachable: peer `core`");
    assert_eq!(receiver.stdout(), "");

    authority.equip(&edge, "edge");
    edge.reload();
    assert_eq!(receiver.lines(2), ["a", "b"]);

    configure(&edge, "edge", &config.replace("from =", "kind = 'other', from ="));
    edge.reload();
    sender.send("c\n");
    sender.finish().expect(3).logged("peer `core` answered 400").logged("unknown_kind");
}

#[test]
fn a_subscriber_and_a_stage_reply_to_calls() {
    const BOTH: &str = "
        http.listen = '127.0.0.1:0'
        pipelines.out = { base = 'emit', transport = 'mesh' }
        pipelines.answers = { base = 'emit', transport = 'mesh' }
        pipelines.replies = { base = 'receive', from = 'mesh', accept = 'pong' }
        pipelines.requests = { base = 'receive', from = 'mesh', accept = 'ping' }
        pipelines.shouts = { base = 'receive', from = 'mesh', accept = 'shout', to.pipeline = 'answers' }";
    let (edge, core) = (project("edge", BOTH), project("core", BOTH));
    let mut core_builder = builder(&core);
    let (emitter, (go_on, told_to)) = (core_builder.emitter(), mpsc::channel::<()>());
    let stale = emitter.clone();
    core_builder.subscribe(Subscription::new("ping").any_version(move |ping| {
        emitter.emit("out", ping.reply("pong", ping.payload())).wait().unwrap();
        // The first request is not confirmed until its call has returned.
        let _ = told_to.recv_timeout(PATIENCE);
    }));
    let shout = |cx: &mut Context| {
        cx.set_reply("pong", cx.payload().to_ascii_uppercase());
        Verdict::Continue
    };
    core_builder.pipeline("answers").unwrap().insert_before("id", "pong", shout).unwrap();
    let (caller, callee) = (builder(&edge).start().unwrap(), core_builder.start().unwrap());
    let [at_edge, at_core] = [&edge, &core].map(|it| format!("http://{}", address(it)));
    configure(&edge, "edge", &(peer("core", &core, &at_core) + BOTH));
    configure(&core, "core", &(peer("edge", &edge, &at_edge) + BOTH));
    for node in [&caller, &callee] {
        node.reload().wait().unwrap();
    }
    let call = |kind, payload: &str| {
        let request = Message::new(kind, payload).with_to_id("core");
        let reply = caller.call("out", request, PATIENCE).wait().unwrap();
        String::from_utf8(reply.payload().into()).unwrap()
    };
    assert_eq!(call("ping", "early"), "early");
    drop(go_on);
    thread::scope(|scope| {
        for number in 0..8 {
            scope.spawn(move || {
                assert_eq!(call("ping", &format!("a{number}")), format!("a{number}"));
                assert_eq!(call("shout", &format!("a{number}")), format!("A{number}"));
            });
        }
    });
    drop(callee);
    assert!(stale.emit("out", Message::new("k", "")).wait().is_err());
}
