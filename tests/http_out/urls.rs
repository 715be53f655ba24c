use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use serde_json::Value;
use stagehost::Message;

use super::{bodies, builder, configure, emit, project, told};
use crate::support::mosquitto::Mosquitto;
use crate::support::web::{Web, whole};
use crate::support::{Process, Project, Signal, wait_until};

/// Posts each line of stdin. `more` goes on in the pipeline's table.
fn posting(url: &str, more: &str) -> Project {
    project("edge", &format!("[pipelines.p]\nfrom = 'stdin'\nto = {{ url = '{url}' }}\n{more}"))
}

#[test]
fn bytes_from_mqtt_arrive_the_same() {
    let (broker, web) = (Mosquitto::start(), Web::start());
    let config = format!(
        "brokers.site.url = '{}'
        pipelines.p = {{ from = {{ mqtt = 'in/#' }}, to = {{ url = '{}' }} }}",
        broker.url(),
        web.url("/t/{meta.mqtt.topic*}"),
    );
    let project = project("edge", &config);
    let node = project.start();
    broker.publish("in/a b", b"\x00\x80\xff");
    node.wait_for("it is posted", || project.reasons() == ["continue"]);
    let [request] = &web.received()[..] else { panic!("{:?}", web.received()) };
    assert_eq!((request.target(), &request.body[..]), ("/t/in/a%20b", &b"\x00\x80\xff"[..]));
    assert_eq!(request.header("content-type"), Some("application/octet-stream"));
    assert_eq!(request.header("idempotency-key"), project.outcomes()[0]["id"].as_str());
}

#[test]
fn a_value_stays_in_its_place_and_the_content_type_is_sent() {
    let web = Web::start();
    let config = format!(
        "[pipelines.p]
        on-error = 'dead-letter'
        to = {{ url = '{}', headers = {{ X-Note = 'is {{/note}}' }} }}
        [pipelines.e]
        base = 'emit'
        on-error = 'dead-letter'
        transport = {{ url = '{}' }}",
        web.url("/d/{/id}/é?v={/id}").replace("//", "//me:p%40ss@"),
        web.origin,
    );
    let project = project("edge", &config);
    let node = builder(&project).start().unwrap();
    let message =
        |id: &str, note: &str| Message::new("k", format!(r#"{{"id":"{id}","note":"{note}"}}"#));
    let typed = |kind| message("1", "a").with_header("content-type", kind);
    for (message, why) in [
        (message("..", "a"), "the `url`: `{/id}` is \"..\", which would leave its place"),
        (message("1", "a\\r\\nx: y"), "the header `x-note`: `{/note}` is"),
        (typed("a\r\nx: y"), "the header `content-type`: it holds a control character"),
        (message(&"x".repeat(40_000), "a"), "the `url`: the result is over"),
    ] {
        let told = told(&emit(&node, message));
        assert!(told.starts_with(&format!("bad_template: {why}")), "{told}");
    }
    assert_eq!(told(&emit(&node, message("../@x?&#", "é/b"))), "continue");
    emit(&node, typed("text/csv"));
    let sent = node.emit("e", typed("text/csv")).wait().unwrap();

    let [odd, typed, envelope] = &web.received()[..] else { panic!("{:?}", web.received()) };
    assert_eq!(odd.target(), "/d/..%2F%40x%3F%26%23/%C3%A9?v=..%2F%40x%3F%26%23");
    assert_eq!(odd.header("x-note"), Some("is é/b"));
    assert_eq!(odd.header("authorization"), Some("Basic bWU6cEBzcw=="));
    assert_eq!(
        [odd, typed, envelope].map(|request| request.header("content-type").unwrap()),
        ["application/json", "text/csv", "application/json"]
    );
    assert_eq!((envelope.target(), &envelope.body), ("/", &sent.message().to_envelope()));
}

#[test]
fn with_no_outbox_each_message_gets_its_own_answer() {
    let web = Web::start();
    web.answer(|request| match request.text() {
        "garbage" => "220 ready\r\n\r\n".into(),
        "302" => whole("302 Found\r\nlocation: /elsewhere", ""),
        status => whole(&format!("{status} X"), &format!("no\n  good{}", "!".repeat(100_000))),
    });
    let project = posting(&web.url("/in"), "on-error = 'dead-letter'");
    project.run("503\n408\n429\ngarbage\n201\n400\n302\n").expect(3);
    let mut expected = vec!["unreachable"; 4];
    expected.extend(["continue", "rejected", "rejected"]);
    assert_eq!(project.reasons(), expected);
    let detail = project.outcomes()[5]["detail"].as_str().unwrap().to_owned();
    assert!(detail.contains("answered 400 Bad Request: no good!") && detail.len() < 400);
    assert_eq!(web.received().len(), 7);
}

#[test]
fn a_retry_waits_as_it_is_asked_and_holds_back_the_rest() {
    let (web, tries) = (Web::start(), AtomicUsize::new(0));
    web.answer(move |request| match request.text() {
        "b" if tries.fetch_add(1, SeqCst) == 0 => whole("429 Slow\r\nretry-after: 1", ""),
        "c" => whole("404 No", ""),
        _ => whole("200 OK", ""),
    });
    posting(&web.url("/in"), "").run("a\nb\nc\nd\n").expect(3);
    assert_eq!(bodies(&web, 5), ["a", "b", "b", "c", "d"]);
    let [first, again] = [1, 2].map(|at| web.received().remove(at));
    assert!(again.at - first.at >= Duration::from_secs(1));
    assert_eq!(first.header("idempotency-key"), again.header("idempotency-key"));
}

#[test]
fn a_backlog_survives_a_kill_and_is_committed_as_it_leaves() {
    let web = Web::start();
    web.answer(|_| whole("503 Down", ""));
    let project = posting(&web.url("/in"), "");
    let numbers: Vec<_> = (0..100).map(|number| number.to_string()).collect();
    let waiting = || project.query("SELECT count(*) FROM outbox");
    let mut node = project.start();
    node.send(numbers.join("\n") + "\n");
    node.wait_for("all are in the outbox", || waiting() == 100);
    node.signal(Signal::KILL);
    node.wait();

    let seen = web.seen.clone();
    web.answer(move |request| {
        match request.text() {
            // Longer than a batch may work for.
            "10" => std::thread::sleep(Duration::from_millis(300)),
            "11" => drop(seen.hold.read()),
            _ => {}
        }
        whole("200 OK", "")
    });
    let held = web.seen.hold.write();
    let node = project.start();
    node.wait_for("those that have left are struck off", || waiting() == 89);
    drop(held);
    node.finish().expect(0);
    let mut arrived = bodies(&web, 100);
    arrived.drain(..arrived.iter().rposition(|body| body == "0").unwrap());
    assert_eq!(arrived, numbers);
}

#[test]
fn a_silent_server_is_given_up_on_and_so_is_one_that_is_removed() {
    let web = Web::start();
    let config = |to: &str| {
        let hasty = format!("{{ url = '{}', timeout = '50ms' }}", web.url("/silent"));
        format!("pipelines.p = {{ on-error = 'drop', to = {hasty} }}\npipelines.q.to = {to}")
    };
    let patient = format!("{{ url = '{}', timeout = '1h' }}", web.url("/silent"));
    let project = project("edge", &config(&patient));
    let node = builder(&project).start().unwrap();
    let outcome = emit(&node, Message::new("k", "a"));
    assert_eq!(told(&outcome), format!("unreachable: {} did not answer in 50ms", web.origin));
    assert!(node.emit("q", Message::new("k", "b")).wait().unwrap().kept());
    wait_until("it is sent", || web.received().iter().any(|request| request.text() == "b"));

    configure(&project, "edge", &config("[]"));
    node.reload().wait().unwrap();
    wait_until("both hang up", || web.seen.closed.load(SeqCst) == web.seen.opened.load(SeqCst));
}

#[test]
fn no_secret_is_shown_even_if_the_server_repeats_it() {
    let web = Web::start();
    web.answer(|request| {
        let [login, key] = ["authorization", "x-key"].map(|name| request.header(name).unwrap());
        let status = if request.text().contains("last") { "503 X" } else { "403 X" };
        whole(status, &format!("cannot POST {} as {login} with {}", request.target(), &key[4..]))
    });
    let to = |end| {
        let url = web.url("/hook/${S}a/{/n}?key=${S}b").replace("//", "//me:${S}c@");
        format!("{{ url = '{url}{end}', headers = {{ x-key = 'Key ${{S}}d' }} }}")
    };
    let config = format!("[pipelines.p]\nfrom = 'stdin'\nto = [{}, {}]", to(""), to("&other"));
    let project = project("edge", &config);
    let spawn = |args: &[&str]| {
        let mut command = project.command(args);
        command.env("S", "7Hush").env("STAGEHOST_LOG", "debug");
        Process::spawn(command)
    };
    let mut node = spawn(&["run", "--outcomes", "outcomes.jsonl"]);
    node.send("{}\n{\"n\":1}\n{\"n\":\"last\"}\n");
    node.wait_for("both are down", || node.log().matches("answered 503").count() >= 2);
    let [status, check] = ["status", "check"].map(|it| spawn(&[it, "--json"]).finish().expect(0));
    let log = node.stop().logged("cannot POST").log;
    assert_eq!(project.query("SELECT count(DISTINCT destination) FROM outbox"), 2);
    assert_eq!(project.reasons(), ["bad_template", "rejected"]);
    let files = ["outcomes.jsonl", "data/ledger.db", "data/ledger.db-wal"].map(|f| project.read(f));
    for shown in [status.stdout(), check.stdout(), check.log, log].iter().chain(&files) {
        assert!(!shown.contains("7Hush") && !shown.contains("bWU6N0h1c2hj"), "{shown}");
    }
    let status: Value = serde_json::from_slice(&status.bytes).unwrap();
    let name = status["pipelines"]["p"]["connections"][1]["name"].as_str().unwrap();
    assert!(name.starts_with(&format!("url:{}/~", web.origin)), "{name}");
}

#[test]
fn https_needs_a_certificate_that_is_trusted() {
    let (web, pem) = Web::secure();
    for (tls, status, reason) in [("", 3, "unreachable"), (", tls.ca = 'ca.pem'", 0, "continue")] {
        let to = format!("to = {{ url = '{}'{tls} }}", web.origin);
        let config = format!("[pipelines.p]\nfrom = 'stdin'\non-error = 'dead-letter'\n{to}");
        let project = project("edge", &config);
        project.write("ca.pem", &pem);
        project.run("a").expect(status);
        assert_eq!(project.reasons(), [reason]);
    }
    assert_eq!(bodies(&web, 1), ["a"]);
}
