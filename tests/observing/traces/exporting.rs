//! The table `[traces]`, and collectors in trouble.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::*;
use crate::support::web::whole;

const PRINT: &str = "[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'";

/// The sum of all that the log tells of.
fn lost(log: &str) -> usize {
    let counts = log.lines().filter_map(|line| line.split_once(" spans are lost"));
    counts.map(|(before, _)| before.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).sum()
}

#[test]
fn a_share_of_the_traces_is_exported_and_each_of_them_whole() {
    let web = Web::start();
    project(&web, &format!("sample = 0.25\n{PRINT}")).run("a\n".repeat(1000)).expect(0);
    let trees = trees(&spans(&web));
    // Seven standard deviations.
    assert!((150..350).contains(&trees.len()), "{}", trees.len());
    assert!(trees.iter().all(|tree| tree == "p(notify)"));
}

#[test]
fn a_reload_turns_traces_on_changes_them_and_turns_them_off() {
    let (first, second, hook) = (Web::start(), Web::start(), Web::start());
    let pipeline = format!("[pipelines.p]\nfrom = 'stdin'\nto.url = '{}'", hook.origin);
    let plain = format!("node.name = 'edge'\n{pipeline}");
    let project = Project::new(&plain);
    let mut node = project.start();
    let configs = [
        (plain.clone(), None),
        (config("edge", &first, &pipeline), Some(&first)),
        (config("edge", &second, &format!("service = 'other'\n{pipeline}")), Some(&second)),
        (plain, None),
    ];
    for (at, (config, collector)) in configs.into_iter().enumerate() {
        project.write("stagehost.toml", config);
        project.reload();
        node.send("a\n");
        node.wait_for("it is delivered", || hook.received().len() > at);
        assert_eq!(hook.received()[at].header("traceparent").is_some(), collector.is_some());
        collector.inspect(|collector| wait_for_spans(collector, "p", 1));
    }
    node.finish().expect(0);
    assert_eq!(only(&spans(&first), "p").get("service.name"), Some("edge"));
    assert_eq!(only(&spans(&second), "p").get("service.name"), Some("other"));
}

#[test]
fn it_exports_over_tls_with_headers_that_no_log_shows() {
    let (web, pem) = Web::secure();
    web.answer(|request| whole("401 Unauthorized", request.header("x-key").unwrap()));
    let project = project(&web, &format!("tls.ca = 'ca.pem'\nheaders.x-key = 'hunter22'\n{PRINT}"));
    project.write("ca.pem", pem);
    let ended = project.run("a\n").expect(0).logged("answered 401");
    let request = &web.received()[0];
    assert_eq!(request.header("x-key"), Some("hunter22"));
    assert_eq!(request.header("content-type"), Some("application/json"));
    assert!(!ended.log.contains("hunter22"));
    assert_eq!((lost(&ended.log), spans(&web).len()), (2, 2));
}

#[test]
fn a_busy_collector_gets_the_same_spans_again() {
    let (web, count) = (Web::start(), AtomicUsize::new(0));
    web.answer(move |_| {
        whole(if count.fetch_add(1, SeqCst) == 0 { "503 Busy" } else { "200 OK" }, "")
    });
    let project = project(&web, PRINT);
    let mut node = project.start();
    node.send("a\n");
    node.wait_for_log("traces are exported again");
    assert_eq!(lost(&node.finish().expect(0).log), 0);
    assert_eq!(web.received()[0].text(), web.received()[1].text());
}

#[test]
fn a_collector_that_is_dead_or_silent_holds_up_nothing_and_each_loss_is_counted() {
    const COUNT: usize = 20_000;
    for answer in ["", "220 not HTTP\r\n\r\n"] {
        let web = Web::start();
        web.answer(move |_| answer.into());
        let ended = project(&web, PRINT).run("a\n".repeat(COUNT)).expect(0);
        assert_eq!((ended.lines().len(), lost(&ended.log)), (COUNT, 2 * COUNT));
    }
}

#[test]
fn a_collector_that_was_down_is_left_for_the_next_with_its_spans() {
    let web = Web::start();
    // Bound and not listening, so that it refuses connections and no other test can take it.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let down = format!("http://{}", socket.local_addr().unwrap());
    let project = Project::new(&config("edge", &web, PRINT).replace(&web.origin, &down));
    let mut node = project.start();
    node.send("a\n");
    node.wait_for_log("cannot connect");
    assert_eq!(node.lines(1), ["a"]);
    let mended = config("edge", &web, PRINT).replace(&web.origin, &web.url("/v1/traces"));
    project.write("stagehost.toml", mended);
    project.reload();
    node.finish().expect(0);
    assert_eq!(trees(&spans(&web)), ["p(notify)"]);
}

#[test]
fn check_shows_what_is_wrong_and_where() {
    for (keys, place, problem) in [
        ("sample = 1", ":2:", "otlp"),
        ("otlp = 'grpc://c'", ":3:", "starts with `https://` or `http://`"),
        ("otlp = 'http://c/{id}'", ":3:", "no message is at hand"),
        ("otlp = 'http://c'\nsample = 50", ":4:", "from 0.0 to 1.0"),
        ("otlp = 'http://c'\nsample = nan", ":4:", "from 0.0 to 1.0"),
        ("otlp = 'http://c'\nservice = ''", ":4:", "cannot be empty"),
        ("otlp = 'http://c'\nheaders.host = 'x'", ":4:", "cannot be set"),
    ] {
        let project = Project::new(&format!("node.name = 'edge'\n[traces]\n{keys}\n{PRINT}"));
        project.call(&["check"]).expect(2).logged(problem).logged(place);
    }
}
