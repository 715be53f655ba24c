//! Traces that come from outside, and go on there.

use serde_json::json;

use super::*;
use crate::support::mosquitto::Mosquitto;
use crate::support::nats::Nats;
use crate::support::sender::{address, post};

const APP: &str = "authorization: Bearer app-token";
const SERVED: &str = "
    [http]
    listen = '127.0.0.1:0'
    [clients.app]
    token = 'app-token'
    [pipelines.p]
    from = { http = { public = true } }";

/// Posts one message with each list of headers, and gives the answers.
fn post_each(project: &Project, path: &str, requests: &[&[&str]]) -> Vec<Value> {
    let node = project.start();
    let at = address(project);
    let answers = requests.iter().map(|headers| post(at, path, headers, "{}"));
    let answers = answers.inspect(|it| assert!(it.status < 300, "{}", it.body));
    let answers = answers.map(|it| it.json()).collect();
    node.stop().expect(0);
    answers
}

#[test]
fn a_callers_trace_is_followed_and_handed_on() {
    let web = Web::start();
    let project = project(&web, &format!("{SERVED}\nto.url = '{}'", web.url("/hook")));
    let later = format!("traceparent: 07-{TRACE}-{CALLER}-03-more");
    let long = format!("tracestate: a={}", "x".repeat(511));
    post_each(
        &project,
        "/pipelines/p",
        &[&[&traceparent("01"), "tracestate: a=1,b=2"], &[&later, &long]],
    );
    let trips = named(&spans(&web), "p");
    let hooks = Vec::from_iter(web.received().into_iter().filter(|it| it.target() == "/hook"));
    for (at, state) in [Some("a=1,b=2"), None].into_iter().enumerate() {
        let (trip, hook) = (&trips[at], &hooks[at]);
        assert_eq!((trip.field("traceId"), trip.field("parentSpanId")), (TRACE, CALLER));
        assert_eq!((trip.0["traceState"].as_str(), &trip.0["kind"]), (state, &json!(2)));
        assert_eq!(hook.header("traceparent"), Some(&*trip.traceparent()));
        assert_eq!(hook.header("tracestate"), state);
    }
}

#[test]
fn an_invalid_traceparent_is_ignored() {
    let web = Web::start();
    let invalid = [
        format!("ff-{TRACE}-{CALLER}-01"),
        format!("00-{TRACE}-{CALLER}-01-more"),
        format!("00-{}-{CALLER}-01", TRACE.to_uppercase()),
        format!("00-{}-{CALLER}-01", "0".repeat(32)),
        format!("00-{TRACE}-{}-01", "0".repeat(16)),
        format!("00-{TRACE}-{CALLER}-+1"),
        format!("00-{TRACE}-{CALLER}"),
        format!("00-{TRACE}-{CALLER}-01\r\n{}", traceparent("01")),
        "é".into(),
    ];
    let invalid = invalid.map(|value| format!("traceparent: {value}"));
    let requests = invalid.each_ref().map(|header| [header, "tracestate: a=1"]);
    post_each(&project(&web, SERVED), "/pipelines/p", &requests.each_ref().map(|it| &it[..]));
    let trips = named(&spans(&web), "p");
    assert_eq!(trips.len(), invalid.len());
    for trip in trips {
        assert_ne!(trip.field("traceId"), TRACE);
        assert_eq!((trip.field("parentSpanId"), trip.field("traceState")), ("", ""));
    }
}

#[test]
fn a_parents_flag_is_obeyed_but_a_strangers_only_so_far() {
    let (sampled, unsampled) = (traceparent("01"), traceparent("00"));
    for (keys, headers, is_traced) in [
        ("sample = 1", &[&*unsampled][..], false),
        ("sample = 0", &[], false),
        ("sample = 0", &[&sampled], true),
        ("sample = 0\nmax-followed = 0", &[&sampled], false),
        ("sample = 0\nmax-followed = 0", &[&sampled, APP], true),
        ("sample = 1\nmax-followed = 0", &[&sampled], true),
    ] {
        let (web, hook) = (Web::start(), Web::start());
        let project = project(&web, &format!("{keys}{SERVED}\nto.url = '{}'", hook.origin));
        post_each(&project, "/pipelines/p", &[headers]);
        assert_eq!(!spans(&web).is_empty(), is_traced, "{keys} {headers:?}");
        let handed_on = hook.received()[0].header("traceparent").unwrap().to_owned();
        assert_eq!(handed_on.ends_with("-01"), is_traced);
        assert_eq!(handed_on.contains(TRACE), !headers.is_empty());
    }
}

/// `edge` sends one message to `core`. Both have `tables`, and the rest are keys of their pipelines.
fn across_nodes(tables: &str, sending: &str, receiving: &str) {
    let web = Web::start();
    let (edge, core) = (project(&web, ""), Project::new(&config("core", &web, "")));
    let rest = format!(
        "[peers.edge]\nkey = '{}'\n[http]\nlisten = '127.0.0.1:0'\n{tables}
        [pipelines.in]\nbase = 'receive'\nto = {{ file = 'got', format = 'envelope' }}\n{receiving}",
        edge.key()
    );
    core.write("stagehost.toml", config("core", &web, &rest));
    let receiver = core.start();
    let rest = format!(
        "[peers.core]\nkey = '{}'\nurl = 'http://{}'\n{tables}{SERVED}\nbase = 'emit'\n{sending}",
        core.key(),
        address(&core)
    );
    edge.write("stagehost.toml", config("edge", &web, &rest));
    post_each(&edge, "/pipelines/p", &[&[&traceparent("01"), "tracestate: a=1"]]);
    wait_for_spans(&web, "in", 1);
    receiver.stop().expect(0);
    let all = spans(&web);
    let (sent, got) = (only(&all, "p"), only(&all, "in"));
    assert!(got.is_under(&sent), "{:?}", trees(&all));
    assert_eq!((got.field("traceId"), got.field("traceState")), (TRACE, "a=1"));
    assert_eq!([&sent, &got].map(|it| it.get("service.name").unwrap()), ["edge", "core"]);
    assert_eq!(core.reasons(), ["continue"]);
    // The receiver has left the signed fields alone.
    let envelope: Value = serde_json::from_str(&core.read("got")).unwrap();
    assert_eq!(envelope["headers"]["traceparent"], sent.traceparent());
    assert_eq!(envelope["id"].as_str(), sent.get("messaging.message.id"));
    assert!(envelope["signature"].is_string());
}

#[test]
fn one_trace_crosses_the_mesh() {
    across_nodes("", "transport = 'mesh'\nto-id = 'core'", "from = 'mesh'");
}

#[test]
fn one_trace_crosses_by_gossip() {
    across_nodes("", "gossip = true", "from = 'mesh'");
}

#[test]
fn one_trace_crosses_a_broker_in_the_envelope() {
    let broker = Mosquitto::start();
    let table = format!("[brokers.site]\nurl = '{}'\nversion = '3.1.1'", broker.url());
    across_nodes(&table, "transport.mqtt = 'fleet'", "from.mqtt = 'fleet'");
}

#[test]
fn mqtt_5_carries_a_trace_beside_a_bare_payload() {
    let (web, broker) = (Web::start(), Mosquitto::start());
    let rest = format!(
        "[brokers.site]\nurl = '{}'\nversion = '5'\n[pipelines]
        p = {{ from.mqtt = 'first', to.mqtt = 'second' }}
        q = {{ from.mqtt = 'second', to = 'stdout' }}",
        broker.url()
    );
    let project = project(&web, &rest);
    let node = project.start();
    let parent = format!("00-{TRACE}-{CALLER}-01");
    let property = |name, value| ["-D", "publish", "user-property", name, value];
    let options =
        [&["-V", "5"][..], &property("traceparent", &*parent), &property("tracestate", "a=1")];
    broker.publish_with(&options.concat(), "first", "a");
    assert_eq!(node.lines(1), ["a"]);
    node.stop().expect(0);
    let all = spans(&web);
    assert_eq!(trees(&all), ["p(notify q(notify))"]);
    assert_eq!(only(&all, "p").field("parentSpanId"), CALLER);
    assert_eq!(only(&all, "q").field("traceState"), "a=1");
}

#[test]
fn an_action_is_one_trace_and_its_trace_id_is_never_the_callers() {
    let (web, bank) = (Web::start(), Web::start());
    let rest = format!(
        "{SERVED}
        [pipelines.order]
        base = 'invoke'
        invoke.saga = {{ action = 'pay' }}
        [pipelines.pay]
        base = 'invoke'
        invoke.wasm = 'probe.wasm'
        adapters = {{ name = 'bank', url = '{}' }}",
        bank.origin
    );
    let answers =
        post_each(&project(&web, &rest), "/invoke/order", &[&[APP], &[APP, &traceparent("01")]]);
    let all = spans(&web);
    let (orders, steps) = (named(&all, "order"), named(&all, "pay"));
    assert_eq!(trees(&all).len(), 2);
    for (at, (answer, call)) in answers.iter().zip(bank.received()).enumerate() {
        assert!(steps[at].is_under(&orders[at]));
        assert_eq!(orders[at].get("stagehost.invocation"), answer["id"].as_str());
        assert_eq!(call.header("traceparent"), Some(&*steps[at].traceparent()));
    }
    assert_eq!(answers[0]["trace_id"], orders[0].field("traceId"));
    assert_eq!(orders[0].get("stagehost.auth.trace_id"), None);
    assert_eq!(orders[1].field("traceId"), TRACE);
    assert_ne!(answers[1]["trace_id"], TRACE);
    assert_eq!(orders[1].get("stagehost.auth.trace_id"), answers[1]["trace_id"].as_str());
    // A built-in that waits has one span, which covers the wait.
    assert_eq!(named(&all, "record").len(), 4);
    let waits = named(&all, "invoke").into_iter().find(|it| it.is_under(&orders[0])).unwrap();
    assert!(waits.times()[0] <= steps[0].times()[0] && steps[0].times()[1] <= waits.times()[1]);
}

#[test]
fn nats_carries_a_trace_beside_a_bare_payload() {
    let (web, nats) = (Web::start(), Nats::start());
    let rest = format!(
        "[brokers.bus]\nurl = '{}'\n[pipelines]
        p = {{ from.nats = 'first', to.nats = 'second' }}
        q = {{ from.nats = 'second', to = 'stdout' }}",
        nats.url()
    );
    let project = project(&web, &rest);
    let node = project.start();
    let mut headers = async_nats::HeaderMap::new();
    headers.insert("Traceparent", format!("00-{TRACE}-{CALLER}-01"));
    nats.with(async |js| {
        js.publish_with_headers("first", headers, "a".into()).await.unwrap().await.unwrap();
    });
    assert_eq!(node.lines(1), ["a"]);
    node.stop().expect(0);
    let all = spans(&web);
    assert_eq!(trees(&all), ["p(notify q(notify))"]);
    assert_eq!(only(&all, "p").field("parentSpanId"), CALLER);
}
