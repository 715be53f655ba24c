//! Lines, bodies and packets.

use super::{ACTION, PRINTS, SERVER, TOKEN, assert_says, envelope, within};
use crate::support::Project;
use crate::support::mosquitto::Mosquitto;
use crate::support::sender::{Sender, address, head, post};

const MIB: usize = 1 << 20;

#[test]
fn a_line_of_half_a_gibibyte() {
    let project = Project::new(&format!("node.name = 'edge'\n{PRINTS}"));
    let node = within(96, project.start(), |node| {
        let piece = vec![b'x'; MIB];
        (0..512).for_each(|_| node.send(&piece));
        node.send("\nnext\n");
        node.wait_for_output("next");
    });
    assert_eq!(node.finish().expect(3).lines(), ["next"]);
    assert_eq!(project.reasons(), ["too_large", "continue"]);
    assert_says(&project.outcomes()[0], "16.0 MiB");
}

#[test]
fn a_body_with_no_end_on_each_route() {
    let project = Project::new(&format!(
        "node.max-message = '1MiB'\n{SERVER}{ACTION}[pipelines.p]\nfrom = 'http'\nto = 'stdout'\n\
         [pipelines.r]\nbase = 'receive'\nfrom = 'mesh'"
    ));
    let (node, at) = (project.start(), address(&project));
    let node = within(96, node, |_| {
        for (path, kind, limit) in [
            ("/pipelines/p", "json", "1.0 MiB"),
            ("/pipelines/p", "x-ndjson", "16.0 MiB"),
            ("/invoke/a", "json", "1.0 MiB"),
            ("/mesh/message", "json", "7.0 MiB"),
        ] {
            // The answer to a length comes before any of the body.
            let (kind, mut sender) =
                (format!("content-type: application/{kind}"), Sender::connect(at));
            sender.send(head(path, &[TOKEN, &kind], MIB * MIB));
            let declared = sender.answer().unwrap();

            let mut sender = Sender::connect(at);
            sender.send(format!(
                "POST {path} HTTP/1.1\r\n{TOKEN}\r\n{kind}\r\ntransfer-encoding: chunked\r\n\r\n"
            ));
            let chunk = format!("{MIB:x}\r\n{}\r\n", "x".repeat(MIB));
            let sent = (0..256).take_while(|_| sender.send(&chunk)).count();
            for answer in
                [declared, sender.answer().unwrap_or_else(|| panic!("{path}: {sent} MiB"))]
            {
                assert_eq!(answer.status, 413, "{path}");
                assert_says(&answer.json(), limit);
            }
        }
    });
    assert_eq!(post(at, "/pipelines/p", &[TOKEN], "next").verdict(), "200 continue");
    assert_eq!(node.stop().expect(0).lines(), ["next"]);
}

#[test]
fn an_mqtt_message_of_a_hundred_times_the_limit() {
    let broker = Mosquitto::start();
    let project = Project::new(&format!(
        "node = {{ name = 'edge', max-message = '1MiB' }}\nbrokers.b.url = '{}'\n\
         pipelines.p = {{ from.mqtt = 't', to = 'stdout' }}",
        broker.url()
    ));
    let node = within(40, project.start(), |node| {
        broker.publish("t", vec![b'x'; 100 * MIB]);
        broker.publish("t", "next");
        node.wait_for_output("next");
    });
    assert_eq!(node.stop().expect(0).lines(), ["next"]);
    assert_says(&project.outcomes()[0], "1.0 MiB");
}

#[test]
fn an_envelope_of_millions_of_headers_or_fields() {
    let project = Project::new(&format!(
        "node.name = 'core'\n{PRINTS}base = 'receive'\nverify = 'none'\ndedupe = 'none'"
    ));
    let headers = format!(r#","headers":{{{}"":""}}"#, r#""":"","#.repeat(2_000_000));
    let fields: String = (0..1_000_000).map(|name| format!(r#","{name}":0"#)).collect();
    let node = within(80, project.start(), |node| {
        for more in [&headers, &fields, ""] {
            node.send(envelope("next", more) + "\n");
        }
        node.wait_for_output("next");
    });
    assert_eq!(node.finish().expect(3).lines(), ["next"]);
    assert_eq!(project.reasons(), ["too_large", "too_large", "continue"]);
    project.outcomes()[..2].iter().for_each(|outcome| assert_says(outcome, "limit of 2 MiB"));
}
