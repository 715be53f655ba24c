//! A caller who leaves cancels its own work.

use serde_json::json;

use super::client::Stream;
use super::{LINES, P, PATIENT, PROBE, TOKEN, gist, serve};
use crate::support::sender::{Sender, head};

const COUNT: &str = r#"[["count", "n"], ["set-payload", "$last"]]"#;

#[test]
fn its_work_stops_wherever_it_is_and_leaves_no_trace() {
    let probe = PROBE.replace("deadline", "fuel = 1_000_000_000_000_000, deadline");
    let served = serve(PATIENT, &probe);
    let mut stays = served.socket("");
    let endless = json!(["repeat", 1_000_000_000, [["emit", "more"], ["flush"]]]);
    for (round, work) in (1..).zip([json!(["sleep", 86_000_000]), json!(["spin"]), endless]) {
        let mut leaves = served.socket("");
        leaves.send(json!([["count", "n"], ["emit", "begun"], ["flush"], work]).to_string());
        leaves.send(COUNT);
        assert_eq!(leaves.text(), "begun");
        stays.send(COUNT);
        drop(leaves);
        assert_eq!(stays.text(), round.to_string());
    }
    served.wait_for_cancelled(5);
    served.node.stop().expect(0);
    assert_eq!(served.project.query("SELECT count(*) FROM dead_letters"), 0);
}

#[test]
fn a_streamed_post_is_cancelled_across_a_hop() {
    let first = "stages = [{ name = 'n', wasm = 'probe.wasm', config.process = [['count', 'n'], ['set-meta', 'n', '$last']] }]";
    let second = format!("[pipelines.q]\nto = 'caller'\n{PROBE}");
    let served = serve(PATIENT, &format!("to.pipeline = 'q'\n{first}\n{second}"));
    let script = r#"[["emit", "begun"], ["flush"], ["sleep", 86000000]]"#;
    let mut stream = Stream::post(served.at, P, &[LINES], script);
    assert_eq!(gist(stream.event()), "result begun");
    drop(stream);
    served.wait_for_cancelled(2);
    let mut next =
        Stream::post(served.at, P, &[LINES], r#"[["meta", "n"], ["set-payload", "$last"]]"#);
    assert_eq!(gist(next.event()), "result 1");
    assert_eq!(served.project.query("SELECT count(*) FROM dead_letters"), 0);
}

#[test]
fn a_client_that_is_not_being_read_is_seen_to_leave() {
    let served = serve(PATIENT, PROBE);
    let mut socket = served.socket("");
    socket.send(r#"[["emit", "begun"], ["flush"], ["sleep", 86000000]]"#);
    (0..400).for_each(|_| socket.send("behind"));
    assert_eq!(socket.text(), "begun");
    drop(socket);
    served.wait_for_cancelled(1);
}

#[test]
fn a_plain_post_is_not_cancelled() {
    let served = serve(PATIENT, &format!("to = 'stdout'\n{PROBE}"));
    let script = r#"[["emit", "begun"], ["flush"], ["sleep", 300], ["set-payload", "done"]]"#;
    let mut sender = Sender::connect(served.at);
    sender.send(head(P, &[TOKEN], script.len()) + script);
    served.node.wait_for_output("begun");
    drop(sender);
    served.node.wait_for_output("done");
}
