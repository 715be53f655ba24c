use stagehost::Message;

use super::{bodies, builder, configure, emit, peer, project, told};
use crate::support::json_lines;
use crate::support::web::{Web, whole};

const MESH: &str = "[pipelines.p]\nbase = 'emit'\ntransport = 'mesh'\n";

fn to(peer: &str, payload: &str) -> Message {
    Message::new("note", payload).with_to_id(peer)
}

fn payloads(web: &Web, count: usize) -> Vec<String> {
    let envelopes = json_lines(&bodies(web, count).join("\n"));
    envelopes.iter().map(|envelope| envelope["payload"].as_str().unwrap().into()).collect()
}

#[test]
fn a_peer_that_is_down_holds_up_no_other_and_its_messages_follow_it() {
    let [up, down, moved] = [(); 3].map(|()| Web::start());
    down.answer(|_| whole("503 Down", ""));
    let other = project("other", "");
    let peers = |b: &Web| peer("a", &other, &up.origin) + &peer("b", &other, &b.origin);
    let edge = project("edge", &(peers(&down) + MESH));
    let node = builder(&edge).start().unwrap();
    for payload in ["1", "2"] {
        let outcome = emit(&node, to("b", payload));
        assert!(told(&outcome).starts_with("unreachable") && outcome.kept(), "{outcome:?}");
        emit(&node, to("a", payload));
    }
    assert_eq!(payloads(&up, 2), ["1", "2"]);
    assert_eq!(up.received()[0].target(), "/mesh/message");
    assert!(told(&emit(&node, to("c", "3"))).contains("\"c\", and no peer of that name"));
    assert!(told(&emit(&node, Message::new("note", "4"))).contains("has no `to-id`"));

    configure(&edge, "edge", &(peers(&moved) + &peer("c", &other, &up.origin) + MESH));
    node.reload().wait().unwrap();
    emit(&node, to("c", "5"));
    assert_eq!(payloads(&moved, 2), ["1", "2"]);
    assert_eq!(payloads(&up, 3), ["1", "2", "5"]);
    assert_eq!(node.counts().dead_letters, 2);
}

#[test]
fn a_message_with_no_peer_keeps_the_copies_of_earlier_stages() {
    let rest = "from = 'stdin'\nto = 'stdout'\nstages = [{ name = 'notify', after = 'sign' }]";
    let edge = project("edge", &format!("{MESH}{rest}"));
    assert_eq!(edge.run("a").expect(3).logged("no peer has a `url`").lines(), ["a"]);
}
