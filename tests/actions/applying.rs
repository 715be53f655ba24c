//! A change is applied once, whole, or not at all.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::time::Duration;

use serde_json::json;
use stagehost::{Context, Status, Subscription, Verdict};

use super::{act, acting, answer, counter, gist};
use crate::support::Project;

/// Counts, emits an event of the kind that the parameters name, and then ends as they say.
fn emitter(cx: &mut Context) -> Verdict {
    let order = String::from_utf8_lossy(cx.payload()).into_owned();
    counter(cx);
    cx.emit_with(cx.payload().to_vec(), order.split(' ').next(), []);
    cx.flush().unwrap();
    match order.split(' ').nth(1) {
        Some("drop") => Verdict::drop("no_funds"),
        Some("fail") => Verdict::fail("oh no"),
        Some(later) => {
            cx.set_meta("later", Some(later));
            Verdict::Continue
        }
        None => Verdict::Continue,
    }
}

fn fails_if(word: &'static str) -> impl stagehost::Stage {
    move |cx: &mut Context| {
        if cx.meta("later") == Some(word) { Verdict::fail("told to") } else { Verdict::Continue }
    }
}

#[test]
fn state_and_events_stand_or_fall_together() {
    let project = Project::empty();
    let keys = "events = { kinds = ['counted'], to = { pipeline = 'audit' } }\n[pipelines.audit]\nto = { file = 'audit.txt' }";
    let mut builder = acting(&project, keys, emitter);
    let mut pipeline = builder.pipeline("act").unwrap();
    pipeline.insert_before("events", "early", fails_if("early")).unwrap();
    pipeline.insert_after("events", "late", fails_if("late")).unwrap();
    let node = builder.start().unwrap();
    let orders = [
        "counted",
        "counted drop",
        "counted fail",
        "other",
        "counted early",
        "counted late",
        "counted",
    ];
    let answers = orders.map(|order| answer(&node, act("app", order)));
    assert_eq!(
        answers.each_ref().map(gist),
        [
            "1",
            "invoke: no_funds",
            "invoke: stage_error",
            "events: undeclared_event",
            "early: stage_error",
            "(none)",
            "3"
        ]
    );
    assert_eq!(answers[4].status(), Status::Failed);
    assert_eq!(answers[5].status(), Status::Completed);
    assert_eq!(answers[5].warnings(), ["`late` stopped with stage_error: told to"]);
    assert_eq!(Vec::from_iter(answers[6].events()), [("counted", &b"3"[..])]);
    let counts = node.finish().wait().unwrap().counts;
    assert_eq!(counts.dead_letters, 0);
    assert_eq!(project.read("audit.txt"), "1\n2\n3\n");
    assert_eq!(project.query("SELECT count(*) FROM events"), 3);
    assert_eq!(project.query("SELECT invocations FROM costs"), 7);
}

#[test]
fn a_subscriber_hears_of_an_event_only_once_it_is_committed() {
    let project = Project::empty();
    let (heard, hears) = mpsc::channel();
    let mut builder = acting(&project, "events = 'counted'", emitter);
    let ledger = project.path("data/ledger.db");
    builder.subscribe(Subscription::new("counted").any_version(move |event| {
        let db = rusqlite::Connection::open(&ledger).unwrap();
        let stored: i64 =
            db.query_row("SELECT count(*) FROM events", [], |row| row.get(0)).unwrap();
        heard.send((stored, event.header("event-id").map(String::from))).unwrap();
    }));
    let node = builder.start().unwrap();
    let done = json!(answer(&node, act("app", "counted")));
    node.finish().wait().unwrap();
    let id = done["events"][0]["id"].as_str().unwrap();
    assert!(id.starts_with("evt_") && id.len() == 30, "{id}");
    assert_eq!(Vec::from_iter(hears.try_iter()), [(1, Some(id.into()))]);
}

#[test]
fn what_was_approved_is_what_runs() {
    let edits: [fn(&mut Context); 3] =
        [|cx| cx.set_kind("other"), |cx| cx.set_payload("edited"), |cx| cx.emit("child")];
    for (after, expected) in [
        ("auth", ["permit: sealed", "edited", "mine: sealed"]),
        ("permit", ["mine: sealed", "edited", "mine: sealed"]),
        ("record", ["mine: sealed", "mine: sealed", "mine: sealed"]),
        ("transition", ["mine: sealed", "mine: sealed", "mine: sealed"]),
        ("invoke", ["mine: sealed", "edited", "mine: sealed"]),
    ] {
        let project = Project::empty();
        let mut builder = acting(&project, "", |_: &mut Context| Verdict::Continue);
        let mine = move |cx: &mut Context| {
            edits[usize::from(cx.payload()[0] - b'0')](cx);
            Verdict::Continue
        };
        builder.pipeline("act").unwrap().insert_after(after, "mine", mine).unwrap();
        let node = builder.start().unwrap();
        assert_eq!(
            ["0", "1", "2"].map(|edit| gist(&answer(&node, act("app", edit)))),
            expected,
            "after {after}"
        );
    }
}

#[test]
fn a_handler_that_does_not_mutate_cannot_write() {
    let project = Project::empty();
    let node = acting(&project, "mutates = false", counter).start().unwrap();
    assert_eq!(gist(&answer(&node, act("app", ""))), "invoke: sealed");
}

#[test]
fn an_idempotency_key_gives_the_first_answer_even_to_a_crowd_and_after_a_restart() {
    let project = Project::empty();
    let start = || {
        acting(
            &project,
            "concurrency = 4\n[clients.other]\ntoken = 'o'",
            stagehost::Replicated(counter),
        )
        .start()
        .unwrap()
    };
    let keyed = |client, parameters| act(client, parameters).with_idempotency_key("k");
    let node = start();
    let crowd: Vec<_> = std::thread::scope(|scope| {
        let callers: Vec<_> =
            (0..16).map(|_| scope.spawn(|| json!(answer(&node, keyed("app", "{}"))))).collect();
        callers.into_iter().map(|caller| caller.join().unwrap()).collect()
    });
    assert_eq!(crowd[0]["result"], 1);
    assert!(crowd.iter().all(|answer| *answer == crowd[0]), "{crowd:?}");
    drop(node);
    let node = start();
    assert_eq!(json!(answer(&node, keyed("app", "{}"))), crowd[0]);
    assert_eq!(gist(&answer(&node, keyed("app", "[]"))), "record: idempotency_mismatch");
    assert_eq!(gist(&answer(&node, keyed("other", "[]"))), "2");
    assert_eq!(
        gist(&answer(&node, act("app", "").with_idempotency_key(&"k".repeat(256)))),
        "record: bad_request"
    );
}

#[test]
fn two_workers_that_each_need_the_key_of_the_other_both_complete() {
    let project = Project::empty();
    let (both, tries) = (Arc::new(Barrier::new(2)), Arc::new(AtomicUsize::new(0)));
    let transfer = move |cx: &mut Context| {
        let keys = String::from_utf8_lossy(cx.payload()).into_owned();
        let first = cx.state_get(&keys[..1]).unwrap_or_default();
        if tries.fetch_add(1, SeqCst) < 2 {
            both.wait();
        }
        cx.state_set(&keys[1..], [&first[..], b"x"].concat(), None);
        cx.set_payload(first.len().to_string());
        Verdict::Continue
    };
    let node =
        acting(&project, "concurrency = 2", stagehost::Replicated(transfer)).start().unwrap();
    let ids = ["ab", "ba"]
        .map(|keys| answer(&node, act("app", keys).with_wait(Duration::ZERO)).id().unwrap());
    let mut results = ids.map(|id| super::ended(&node, &id));
    results.sort();
    assert_eq!(results, ["0", "1"]);
}
