//! What Mosquitto cannot be made to do on cue.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use super::*;

const PUBLISH: u8 = 0x32;
const SUBSCRIBE: u8 = 0x82;

struct Script(TcpListener);

impl Script {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn url(&self) -> String {
        format!("mqtt://{}", self.0.local_addr().unwrap())
    }

    /// Takes a connection and its CONNECT, and answers with these bytes.
    fn accept(&self, answer: &[u8]) -> Peer {
        let mut stream = None;
        until(|| {
            stream = self.0.accept().ok();
            stream.is_some()
        });
        let mut peer = Peer(stream.unwrap().0);
        peer.0.set_nonblocking(false).unwrap();
        peer.0.set_read_timeout(Some(PATIENCE)).unwrap();
        peer.expect(0x10);
        peer.write(answer);
        peer
    }
}

/// Its packets are all under 128 bytes.
struct Peer(TcpStream);

impl Peer {
    fn read(&mut self) -> std::io::Result<(u8, Vec<u8>)> {
        let mut head = [0; 2];
        self.0.read_exact(&mut head)?;
        let mut body = vec![0; head[1].into()];
        self.0.read_exact(&mut body).map(|()| (head[0], body))
    }

    fn expect(&mut self, kind: u8) {
        assert_eq!(self.read().unwrap().0, kind);
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }
}

fn welcome(version: &str) -> &'static [u8] {
    if version == V3 { &[0x20, 2, 0, 0] } else { &[0x20, 3, 0, 0, 0] }
}

/// Publishes a batch, while `broker` plays the other side once it has read all of it.
fn publish_to(settings: &str, count: usize, broker: impl FnOnce(Peer) + Send) -> Vec<Sent> {
    let script = Script::new();
    let mut sink = publisher(&script.url(), &format!("{V5}\n{settings}"), "t");
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut peer = script.accept(welcome(V5));
            (0..count).for_each(|_| peer.expect(PUBLISH));
            broker(peer);
        });
        send(&mut sink, numbers(count))
    })
}

#[test]
fn a_refused_subscription_is_named() {
    for (version, answer, why) in [
        (V3, &[0x90, 3, 0, 1, 0x80][..], "unspecified error"),
        (V5, &[0x90, 4, 0, 1, 0, 0x87], "not authorized"),
    ] {
        let script = Script::new();
        let intake = Intake::start(link(&script.url(), version), subscriptions(&["a/#"]), &[]);
        let mut peer = script.accept(welcome(version));
        peer.expect(SUBSCRIBE);
        peer.write(answer);
        let error = intake.ready().unwrap_err();
        assert!(error.ends_with(&format!("refused the subscription to `a/#`: {why}")), "{error}");
    }
}

#[test]
fn a_busy_broker_and_a_stranger_are_tried_again() {
    let script = Script::new();
    let intake = Intake::start(link(&script.url(), V5), subscriptions(&["t"]), &[]);
    for (answer, why) in [
        (&[0x20, 3, 0, 0x89, 0][..], "server busy"),
        (b"HTTP/1.1 400 Bad Request\r\n", "not valid MQTT"),
        (&[0x20, 3, 0, 0, 0, 0xe0, 1, 0x8e], "session taken over"),
    ] {
        let _peer = script.accept(answer);
        until(|| matches!(intake.input.state(), State::Unreachable(text) if text.contains(why)));
    }
}

#[test]
fn a_session_begun_by_an_unanswered_login_is_not_trusted() {
    let script = Script::new();
    let intake = Intake::start(link(&script.url(), V3), subscriptions(&["t"]), &[]);
    let mut peer = script.accept(welcome(V3));
    peer.expect(SUBSCRIBE);
    peer.write(&[0x90, 3, 0, 1, 1]);
    intake.ready().unwrap();
    drop(peer);
    drop(script.accept(&[]));
    script.accept(&[0x20, 2, 1, 0]).expect(SUBSCRIBE);
}

#[test]
fn pubacks_are_matched_by_packet_id() {
    let answers = publish_to("", 3, |mut peer| {
        peer.write(&[0x40, 2, 0, 99, 0x40, 3, 0, 3, 0x99, 0x40, 2, 0, 3]);
        peer.write(&[0x40, 2, 0, 1, 0x40, 3, 0, 2, 0x10]);
    });
    assert_eq!(answers[..2], [Sent::Confirmed, Sent::Confirmed]);
    assert_failed(&answers[2], Reason::Rejected, "payload format invalid");
}

#[test]
fn at_qos_2_only_a_pubcomp_confirms() {
    let script = Script::new();
    let mut sink = publisher_with(qos(2), &script.url(), V5, "t");
    let broker = thread::spawn(move || {
        let mut peer = script.accept(welcome(V5));
        (0..2).for_each(|_| peer.expect(0x34));
        // One PUBREC is repeated, and one is for nothing that was sent.
        peer.write(&[0x50, 2, 0, 1, 0x50, 2, 0, 1, 0x50, 2, 0, 9, 0x50, 2, 0, 2]);
        (1..=2).for_each(|pkid| assert_eq!(peer.read().unwrap(), (0x62, vec![0, pkid])));
        peer.write(&[0x70, 2, 0, 1, 0xe0, 1, 0x98]);
    });
    let answers = send(&mut sink, numbers(2));
    assert_eq!(answers[0], Sent::Confirmed);
    assert_failed(&answers[1], Reason::Unreachable, "it hung up: administrative action");
    broker.join().unwrap();
}

#[test]
fn nothing_behind_an_unreachable_message_is_confirmed() {
    for (second, why) in [(&[0x40, 3, 0, 2, 0x97][..], "quota exceeded"), (&[], "closed")] {
        let answers = publish_to("", 3, |mut peer| {
            peer.write(&[&[0x40, 2, 0, 1], second, &[0x40, 2, 0, 3]].concat());
        });
        assert_eq!(answers[0], Sent::Confirmed);
        assert_failed(&answers[1], Reason::Unreachable, why);
        assert_failed(&answers[2], Reason::Unreachable, why);
    }
}

#[test]
fn a_broker_that_answers_only_pings_is_unreachable() {
    let answers = publish_to("keep-alive = '2s'", 1, |mut peer| {
        while peer.read().is_ok() && peer.0.write_all(&[0xd0, 0]).is_ok() {}
    });
    assert_failed(&answers[0], Reason::Unreachable, "confirmed no message");
}

#[test]
fn the_brokers_window_and_keep_alive_are_kept_to() {
    let script = Script::new();
    let mut sink = publisher(&script.url(), &format!("{V5}\nkeep-alive = '1h'"), "t");
    let broker = thread::spawn(move || {
        // Two messages at a time, and a keep-alive of two seconds.
        let mut peer = script.accept(&[0x20, 9, 0, 0, 6, 0x21, 0, 2, 0x13, 0, 2]);
        [PUBLISH, PUBLISH, 0xc0].into_iter().for_each(|kind| peer.expect(kind));
        peer.write(&[0x40, 2, 0, 1, 0x40, 2, 0, 2]);
        peer.expect(PUBLISH);
        peer.write(&[0x40, 2, 0, 3]);
    });
    assert_eq!(send(&mut sink, numbers(3)), vec![Sent::Confirmed; 3]);
    broker.join().unwrap();
}
