//! The bus, as a program listens to it.

use std::time::Duration;

use stagehost::{Context, Event, Phase, Verdict};

use super::{builder, emit, pass, text};
use crate::support::Project;

fn gist(event: &Event) -> String {
    let (place, phase) = (event.stage().unwrap_or(event.pipeline()), event.phase().as_str());
    let reason = event.verdict().reason().map(|reason| format!(" ({reason})")).unwrap_or_default();
    format!("{place} {phase} {}{reason}", text(event.message()))
}

#[test]
fn each_stage_and_pipeline_announces_its_start_and_its_end() {
    let project = Project::empty();
    let mut builder = builder(&project, "pipelines.p = {}");
    let judge = |cx: &mut Context| match cx.payload() {
        b"cold" => Verdict::drop("too_cold"),
        b"bad" => Verdict::fail("oh no"),
        _ => {
            cx.set_payload("edited");
            Verdict::Continue
        }
    };
    builder.pipeline("p").unwrap().add("s", judge).unwrap();
    let events = builder.events();
    let node = builder.start().unwrap();
    for payload in ["good", "cold", "bad"] {
        emit(&node, "p", payload);
    }
    drop(node);
    let events: Vec<_> = events.collect();
    let expected = [
        ["p started good", "s started good", "s completed edited", "p completed edited"],
        [
            "p started cold",
            "s started cold",
            "s dropped cold (too_cold)",
            "p dropped cold (too_cold)",
        ],
        [
            "p started bad",
            "s started bad",
            "s failed bad (stage_error)",
            "p failed bad (stage_error)",
        ],
    ];
    assert_eq!(Vec::from_iter(events.iter().map(gist)), expected.concat());
    let trips: Vec<_> = events.iter().filter_map(Event::trip).collect();
    assert_eq!(trips, [[1; 4], [2; 4], [3; 4]].concat());
    assert!(events[11].outcome().unwrap().kept());
}

#[test]
fn a_stage_is_not_charged_for_its_children() {
    let project = Project::empty();
    let mut builder = builder(&project, "pipelines.p = {}");
    let split = |cx: &mut Context| {
        cx.emit("child");
        Verdict::drop("split")
    };
    let slow = |_: &mut Context| {
        std::thread::sleep(Duration::from_millis(500));
        Verdict::Continue
    };
    builder.pipeline("p").unwrap().add("split", split).unwrap().add("slow", slow).unwrap();
    let node = builder.start().unwrap();
    let events = node.events();
    emit(&node, "p", "parent");
    drop(node);
    let events: Vec<_> = events.collect();
    let find = |wanted: &str| events.iter().find(|event| gist(event) == wanted).unwrap();
    assert_eq!(find("p started child").parent(), find("p started parent").trip());
    assert!(find("split dropped parent (split)").took() < find("slow completed child").took());
}

#[test]
fn a_message_that_waits_for_its_destination_is_announced_as_waiting() {
    let project = Project::empty();
    // Bound and never listening, so that no other test can take the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let config = format!("pipelines.p.to.url = 'http://{}/'", closed.local_addr().unwrap());
    let node = builder(&project, &config).start().unwrap();
    let mut events = node.events();
    emit(&node, "p", "note");
    let end = events.find(|event| event.stage().is_none() && event.phase() != Phase::Started);
    assert_eq!(end.unwrap().phase(), Phase::Waiting);
}

#[test]
fn a_listener_that_does_not_read_loses_events_and_is_told_how_many() {
    let project = Project::empty();
    let mut builder = builder(&project, "pipelines.p = {}");
    builder.pipeline("p").unwrap().add("s", pass()).unwrap();
    let node = builder.start().unwrap();
    let mut events = node.events();
    for _ in 0..5000 {
        emit(&node, "p", "early");
    }
    assert_eq!(std::iter::from_fn(|| events.try_recv()).count(), 16_384);
    emit(&node, "p", "late");
    let next = events.next().unwrap();
    assert_eq!((gist(&next).as_str(), next.lost_before()), ("p started late", 4 * 5000 - 16_384));
    assert_eq!(events.lost(), next.lost_before());
}
