//! When the node ends a session.

use std::io::Read;

use super::client::Stream;
use super::{LINES, P, PATIENT, PROBE, gist, serve};
use crate::support::Signal;

const SLOW: &str = r#"[["emit", "begun"], ["flush"], ["sleep", 500], ["set-payload", "done"]]"#;

#[test]
fn a_frame_over_the_limit_is_counted_and_those_before_it_finish() {
    let served = serve(&format!("{PATIENT}\nmax-body = '1KiB'"), "");
    let mut socket = served.socket("");
    socket.send("x".repeat(1024));
    socket.send("x".repeat(1025));
    assert_eq!(socket.text().len(), 1024);
    assert!(socket.closed().starts_with("1009 too_large: the frame is over the limit of 1"));
    served.node.stop().expect(0);
    assert!(served.project.reasons().contains(&"too_large".into()));
}

#[test]
fn a_client_that_reads_nothing_is_cut_off_and_others_go_on() {
    let served = serve("timeout = '2s'", PROBE);
    let flood = r#"[["repeat", 1000000, [["emit-bytes", 100000], ["flush"]]]]"#;
    let _deaf = Stream::post(served.at, P, &[LINES], flood);
    served.node.wait_for("it has begun", || !served.project.outcomes().is_empty());
    assert_eq!(gist(Stream::post(served.at, P, &[LINES], "next").event()), "result next");
    served.wait_for_cancelled(1);

    let mut silent = served.socket("");
    let mut bytes = Vec::new();
    silent.0.get_mut().read_to_end(&mut bytes).unwrap();
    assert!(bytes.starts_with(b"\x89\0") && bytes.ends_with(b"idle: no answer to a ping"));
}

#[test]
fn a_drain_finishes_what_was_taken() {
    let served = serve(PATIENT, &format!("concurrency = 2\n{PROBE}"));
    let (mut idle, mut busy) = (served.socket(""), served.socket("?events"));
    let mut stream = Stream::post(served.at, P, &[LINES], SLOW);
    busy.send(SLOW);
    assert_eq!([gist(busy.event()), gist(stream.event())], ["result begun"; 2]);
    served.node.signal(Signal::TERM);
    for expected in ["result done", "outcome 1 200"] {
        assert_eq!([gist(busy.event()), gist(stream.event())], [expected; 2]);
    }
    assert_eq!([idle.closed(), busy.closed()], ["1001 draining: the node is stopping"; 2]);
    served.node.wait().expect(0);
}

#[test]
fn a_reload_closes_a_socket_whose_terms_have_gone() {
    let served = serve(PATIENT, "[pipelines.q]\nfrom = 'http'");
    let changes = [
        ("'1h'", "'2h'", "1012 reloaded"),
        ("s3cret/word", "other", "1008 unauthorized"),
        ("[pipelines.p]", "[pipelines.r]", "1001 not_found"),
    ];
    for (from, to, why) in changes {
        let mut socket = served.socket("");
        served.reload(from, to);
        assert!(socket.closed().starts_with(why));
        served.reload(to, from);
    }
}
