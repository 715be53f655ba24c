//! The spans of one node.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sha2::{Digest, Sha256};
use stagehost::{Config, Message, Node, Subscription};

use super::*;
use crate::support::web::whole;

const PROBED: &str =
    "[pipelines.p]\nfrom = 'stdin'\nstages = [{ name = 'probe', wasm = 'probe.wasm' }]";

#[test]
fn each_message_has_a_span_and_each_stage_one_under_it() {
    let web = Web::start();
    let project = project(&web, &format!("{PROBED}\nkind = 'reading'\nto = 'stdout'"));
    project.run("private\n[[\"drop\",\"cold\"]]\n[[\"fail\",\"private\"]]\n").expect(3);
    let all = spans(&web);
    assert_eq!(
        trees(&all),
        ["p(probe notify)", "p:cold(probe:cold)", "p:stage_error!(probe:stage_error!)"]
    );
    let file = hex::encode(Sha256::digest(std::fs::read(project.path("probe.wasm")).unwrap()));
    let (trips, stages, outcomes) = (named(&all, "p"), named(&all, "probe"), project.outcomes());
    for ((trip, stage), outcome) in trips.iter().zip(&stages).zip(&outcomes) {
        for span in [trip, stage] {
            assert_eq!(span.get("stagehost.outcome"), outcome["outcome"].as_str());
            assert_eq!(span.get("messaging.message.id"), outcome["id"].as_str());
            assert_eq!(span.get("stagehost.kind"), Some("reading"));
            assert_eq!(span.get("service.name"), Some("edge"));
        }
        assert_eq!(trip.get("stagehost.stopped_at"), outcome["stage"].as_str());
        assert_eq!(stage.get("stagehost.stage.sha256"), Some(&*file));
        let ([start, end], [entered, left]) = (trip.times(), stage.times());
        assert!(start <= entered && entered < left && left <= end);
    }
    assert_eq!(outcomes.len(), 3);
    assert_ne!(trips[0].field("traceId"), trips[1].field("traceId"));
    assert_eq!(only(&all, "notify").get("stagehost.stage.sha256"), None);
    assert!(web.received().iter().all(|request| !request.text().contains("private")));
}

#[test]
fn children_and_copies_hang_under_their_parent() {
    let web = Web::start();
    let rest = format!("{PROBED}\nto.pipeline = 'q'\n[pipelines.q]\nto = 'stdout'");
    let script = r#"[["emit","a"],["emit","b"],["drop","split"]]"#;
    project(&web, &rest).run(script).expect(0);
    assert_eq!(
        trees(&spans(&web)),
        ["p:split(probe:split p(notify q(notify)) p(notify q(notify)))"]
    );
}

#[test]
fn a_stage_reads_its_span_and_cannot_write_it() {
    let web = Web::start();
    let input = r#"[["meta","host.traceparent"],["set-payload","$last"]]
        [["set-meta","host.traceparent","x"]]"#;
    let project = project(&web, &format!("{PROBED}\nto = 'stdout'"));
    let printed = project.run(input).expect(3).lines();
    assert_eq!(printed, [named(&spans(&web), "p")[0].traceparent()]);
    assert_eq!(project.reasons(), ["continue", "sealed"]);
}

#[test]
fn a_retry_hangs_under_the_try_before_it() {
    let web = Web::start();
    let project = project(&web, &format!("{PROBED}\nretry = {{ attempts = 2, backoff = '1ms' }}"));
    project.run(r#"[["fail","no"]]"#).expect(3);
    let all = spans(&web);
    assert_eq!(
        trees(&all),
        ["p:stage_error!(probe:stage_error! p:stage_error!(probe:stage_error!))"]
    );
    let tries = named(&all, "p");
    let outcomes = Vec::from_iter(tries.iter().flat_map(|it| it.get("stagehost.outcome")));
    assert_eq!(outcomes, ["waiting", "fail"]);
}

#[test]
fn a_trace_outlasts_the_outbox_and_a_restart() {
    for restarts in [false, true] {
        let (web, hook, is_up) = (Web::start(), Web::start(), Arc::new(AtomicBool::new(false)));
        let state = is_up.clone();
        hook.answer(move |_| whole(if state.load(SeqCst) { "200 OK" } else { "503 Busy" }, ""));
        let rest = format!("[pipelines.p]\nfrom = 'stdin'\nto.url = '{}'", hook.origin);
        let project = project(&web, &rest);
        let mut node = project.start();
        node.send("a\n");
        wait_until("it is in the outbox", || project.query("SELECT count(*) FROM outbox") == 1);
        if restarts {
            node.stop();
            assert_eq!(only(&spans(&web), "p").get("stagehost.outcome"), Some("waiting"));
            node = project.start();
        }
        is_up.store(true, SeqCst);
        node.finish().expect(0);
        let (all, delivered) = (spans(&web), hook.received().pop().unwrap());
        let trips = named(&all, "p");
        assert_eq!((trees(&all).len(), trips.len()), (1, 1 + usize::from(restarts)));
        assert_eq!(trips.last().unwrap().get("stagehost.outcome"), Some("continue"));
        assert_eq!(delivered.header("traceparent"), Some(&*trips[0].traceparent()));
    }
}

#[test]
fn a_message_that_a_program_passes_on_stays_in_its_trace() {
    let (web, project) = (Web::start(), Project::empty());
    let text = config("edge", &web, "[pipelines]\np.kind = 'first'\nq.kind = 'second'");
    let mut builder = Node::builder(Config::parse(&text, project.path("")).unwrap());
    let (heard, hears) = std::sync::mpsc::channel();
    builder.subscribe(Subscription::new("first").any_version(move |message| {
        let _ = heard.send(message.clone());
    }));
    let node = builder.start().unwrap();
    node.emit("p", Message::new("first", "a")).wait().unwrap();
    let outcome = node.emit("q", hears.recv().unwrap()).wait().unwrap();
    assert_eq!(outcome.verdict().as_str(), "continue");
    wait_for_spans(&web, "q", 1);
    let all = spans(&web);
    assert!(only(&all, "q").is_under(&only(&all, "p")));
}
