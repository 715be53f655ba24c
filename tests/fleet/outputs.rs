//! A stream as a pipeline's destination.

use async_nats::HeaderMap;
use async_nats::jetstream::stream::{self, DiscardPolicy};
use serde_json::Value;

use super::bus::*;
use crate::mqtt::{lines, numbers};
use crate::support::Project;
use crate::support::nats::Nats;

fn with_stream() -> Nats {
    let nats = Nats::start();
    nats.add_stream("OUT", &["out.>"]);
    nats
}

fn sending(subject: &str) -> String {
    format!("[pipelines.p]\nfrom = 'stdin'\nto = {{ nats = '{subject}' }}\n")
}

#[test]
fn a_stream_keeps_one_copy_of_a_message_for_each_subject() {
    let nats = with_stream();
    let signer = project(
        &nats,
        "[pipelines.p]\nbase = 'emit'\nkind = 'k'\nfrom = 'stdin'\ntransport = 'stdout'",
    );
    let envelopes = signer.run("same\nsame\n").expect(0).stdout();
    let relay = format!(
        "[peers.node]\nkey = '{}'\n[pipelines.p]\nbase = 'receive'\naccept = ['k']\ndedupe = 'none'\nfrom = 'stdin'\n\
         to = [{{ nats = 'out.a' }}, {{ nats = 'out.b', format = 'envelope' }}]",
        signer.key()
    );
    let relay = Project::new(&config(&nats, &relay).replace("name = 'node'", "name = 'relay'"));
    relay.run(envelopes.repeat(3)).expect(0);
    assert_eq!(relay.reasons(), ["continue"; 6]);
    let (payloads, whole): (Vec<_>, Vec<_>) =
        nats.read("OUT").into_iter().partition(|got| got.subject == "out.a");
    assert_eq!(Vec::from_iter(payloads.iter().map(|got| got.text())), ["same"; 2]);
    assert_eq!(
        Vec::from_iter(whole.iter().map(|got| got.text())),
        Vec::from_iter(envelopes.lines())
    );
    let id = serde_json::from_str::<Value>(whole[0].text()).unwrap()["id"].clone();
    assert_eq!(whole[0].headers["Nats-Msg-Id"], format!("{}:out.b", id.as_str().unwrap()));
}

#[test]
fn a_stream_keeps_one_copy_of_each_edit_of_a_message() {
    let nats = with_stream();
    let signer =
        project(&nats, "[pipelines.p]\nbase = 'emit'\nfrom = 'stdin'\ntransport = 'stdout'");
    let envelope = signer.run("one\n").expect(0).stdout();
    let edit = |name| {
        format!(
            "[pipelines.{name}]\nto.nats = 'out.a'\n\
             stages = [{{ name = 'edit', wasm = 'probe.wasm', config.process = [['set-payload', '{name}']] }}]\n"
        )
    };
    let relay = format!(
        "[peers.node]\nkey = '{}'\n[pipelines.p]\nbase = 'receive'\ndedupe = 'none'\nfrom = 'stdin'\n\
         to = [{{ pipeline = 'left' }}, {{ pipeline = 'right' }}]\n{}{}",
        signer.key(),
        edit("left"),
        edit("right")
    );
    let relay = Project::new(&config(&nats, &relay).replace("name = 'node'", "name = 'relay'"));
    relay.run(envelope.repeat(2)).expect(0);
    let mut kept = texts(&nats, "OUT");
    kept.sort();
    assert_eq!(kept, ["left", "right"]);
}

#[test]
fn a_value_cannot_change_the_shape_of_a_subject() {
    let nats = with_stream();
    let project = project(&nats, &sending("out.{/device}"));
    let long = "x".repeat(5000);
    let devices = ["a", "a.b", "*", ">", "a b", "", r"a\r\nPUB", &long, "b/é"];
    project.run(devices.map(|device| format!("{{\"device\": \"{device}\"}}\n")).concat());
    let mut reasons = ["bad_template"; 9];
    (reasons[0], reasons[8]) = ("continue", "continue");
    assert_eq!(project.reasons(), reasons);
    assert_eq!(
        Vec::from_iter(nats.read("OUT").into_iter().map(|got| got.subject)),
        ["out.a", "out.b/é"]
    );
}

#[test]
fn a_message_that_would_come_back_fails_and_content_type_is_passed_on() {
    let nats = with_stream();
    let project =
        project(&nats, "[pipelines.p]\nfrom = { nats = 'out.again' }\nto = { nats = 'out.{/to}' }");
    let node = project.start();
    nats.with(async |js| {
        for payload in [r#"{"to": "again"}"#, r#"{"to": "on"}"#] {
            let mut headers = HeaderMap::new();
            headers.insert("content-type", "application/json");
            js.publish_with_headers("out.again", headers, payload.into())
                .await
                .unwrap()
                .await
                .unwrap();
        }
    });
    assert!(outcomes(&project, &node, 2)[0]["detail"].as_str().unwrap().contains("would loop"));
    assert_eq!(project.reasons(), ["bad_template", "continue"]);
    assert_eq!(nats.read("OUT")[2].headers["Content-Type"], "application/json");
}

#[test]
fn a_message_over_a_size_limit_is_rejected_and_the_connection_stays() {
    let nats = Nats::with_config("max_payload: 4096");
    let config = stream::Config {
        name: "OUT".into(),
        subjects: vec!["out".into()],
        max_message_size: 2000,
        ..Default::default()
    };
    nats.with(async |js| js.create_stream(config).await.map(drop).unwrap());
    let project = project(&nats, &sending("out"));
    // The second fits the server's limit only without its headers.
    let sent = [1, 4090, 5000, 3000, 2].map(|size| "x".repeat(size));
    let log = project.run(lines(&sent)).log;
    assert_eq!(project.reasons(), ["continue", "rejected", "rejected", "rejected", "continue"]);
    assert_eq!(texts(&nats, "OUT"), ["x", "xx"]);
    assert!(!log.contains("unreachable"), "{log}");
}

#[test]
fn messages_wait_in_order_for_a_stream_for_room_in_it_and_for_its_server() {
    let mut nats = Nats::start();
    let project = project(&nats, &sending("out"));
    let (mut node, sent) = (project.start(), numbers(900));
    let waiting = || connection(&project, "nats:bus:out")["waiting"].clone();
    node.send(lines(&sent[..600]));
    node.wait_for_log("no stream answers for `out`");
    let state = connection(&project, "nats:bus:out")["state"].to_string();
    assert!(state.contains("unreachable") && state.contains("no stream answers"), "{state}");

    let mut config = stream::Config {
        name: "OUT".into(),
        subjects: vec!["out".into()],
        max_messages: 100,
        discard: DiscardPolicy::New,
        ..Default::default()
    };
    nats.with(async |js| js.create_stream(config.clone()).await.map(drop).unwrap());
    node.wait_for("the stream is full", || waiting() == 500);
    config.max_messages = -1;
    nats.with(async |js| js.update_stream(config).await.map(drop).unwrap());
    node.wait_for("none waits", || waiting() == 0);

    nats.stop();
    node.send(lines(&sent[600..]));
    node.wait_for("the rest waits", || waiting() == 300);
    nats.restart(0);
    node.wait_for("none waits", || waiting() == 0);
    node.finish().expect(0);
    assert_eq!(texts(&nats, "OUT"), sent);
}
