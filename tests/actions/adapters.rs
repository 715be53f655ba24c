//! Calls to outside systems.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use serde_json::{Value, json};

use super::shop::*;
use crate::support::wait_until;
use crate::support::web::{Web, whole};

/// The action `pay`, with the one adapter `bank`.
fn bank(keys: &str) -> String {
    format!("[pay]\nadapters = [{{ name = 'bank', {keys} }}]")
}

/// Answers with each of these in turn, and then with the last for ever.
fn answer(web: &Web, statuses: &'static [&'static str]) {
    let count = AtomicUsize::new(0);
    web.answer(move |_| whole(statuses[count.fetch_add(1, SeqCst).min(statuses.len() - 1)], ""));
}

/// The status and the attempts of the first adapter.
#[track_caller]
fn fate(answer: &Value) -> (&str, u64) {
    assert_eq!(answer["status"], "completed", "{answer}");
    let call = &answer["adapters"][0];
    (call["status"].as_str().unwrap(), call["attempts"].as_u64().unwrap())
}

fn pay(node: &stagehost::Node) -> Value {
    invoke(node, "pay", "{}")
}

#[test]
fn requests_are_built_from_the_invocation_and_made_in_order() {
    let shop = Shop::new();
    let node = shop.start(
        r#"[pay]
        adapters = [
          { name = 'plain', url = 'WEB/plain' },
          { name = 'shaped', url = 'WEB/to/{/result/who}', method = 'PUT', headers = { x-who = '{/client}@{/tenant}' }, input = { n = '{/parameters/n}', text = '{{{/result/who}}} owes {/result/n}', list = ['{/result/gone}', 2.5, '{/result/all}'], gone = '{/result/gone}', id = '{/id}' } },
        ]"#,
    );
    let parameters = r#"{"n":9007199254740993.10,"who":"a/\"b","all":[1e2]}"#;
    let answer = ask(&node, action("pay", parameters).with_correlation_id("order-7"));
    assert_eq!(statuses(&answer["adapters"]), "plain succeeded, shaped succeeded");
    let [plain, shaped] = &shop.web.received()[..] else { panic!("{:?}", shop.web.requests()) };
    assert_eq!(plain.text(), format!(r#"{{"parameters":{parameters},"result":{parameters}}}"#));
    let body = r#"{"n":9007199254740993.10,"text":"{a/\"b} owes 9007199254740993.10","list":[null,2.5,[1e2]],"id":"#;
    assert_eq!(shaped.text(), format!("{body}{}}}", answer["id"]));
    assert!(shop.web.requests()[1].starts_with("PUT /to/a%2F%22b "));
    assert_eq!(shaped.header("x-who"), Some("ada@default"));
    assert_eq!(shaped.header("correlation-id"), Some("order-7"));
    assert_eq!(shaped.header("content-type"), Some("application/json"));
    let id = shaped.header("idempotency-key").unwrap();
    assert!(id.starts_with("adp_") && plain.header("idempotency-key") != Some(id));
    let call = json!({ "id": id, "name": "shaped", "status": "succeeded", "attempts": 1, "http_status": 200 });
    assert_eq!((&answer["adapters"][1], &answer["warnings"]), (&call, &json!([])));
}

#[test]
fn a_request_leaves_only_after_the_change_and_its_note_are_committed() {
    let shop = Arc::new(Shop::new());
    let node = shop.start(&bank("url = 'WEB'"));
    let seen = Arc::downgrade(&shop);
    shop.web.answer(move |request| {
        let key = request.header("idempotency-key").unwrap();
        let sql = format!(
            "SELECT count(*) FROM invocations WHERE result NOT NULL AND instr(facts, '{key}')"
        );
        whole(["400 Early", "200 OK"][seen.upgrade().unwrap().project.query(&sql) as usize], "")
    });
    (0..20).for_each(|_| assert_eq!(fate(&pay(&node)), ("succeeded", 1)));
    assert!(shop.web.seen.opened.load(SeqCst) < 10, "connections are used again");
}

#[test]
fn nothing_is_sent_without_input_or_for_a_refused_action() {
    let shop = Shop::new();
    let node = shop.start(
        "[pay]
        adapters = [
          { name = 'value', url = 'WEB', input = '{/result/a}' },
          { name = 'text', url = 'WEB', input = '{/result/a} and {/result/b}' },
          { name = 'table', url = 'WEB', input = { fixed = 1, a = '{/result/a}', b = '{/result/b}' } },
        ]
        [refuse]
        adapters = { name = 'never', url = 'WEB' }",
    );
    for parameters in [r#"{"a":null}"#, "no JSON"] {
        let answer = invoke(&node, "pay", parameters);
        assert_eq!(statuses(&answer["adapters"]), "value skipped, text skipped, table skipped");
        assert_eq!((fate(&answer), &answer["warnings"]), (("skipped", 0), &json!([])));
    }
    assert_eq!(invoke(&node, "refuse", "{}")["adapters"], Value::Null);
    let answer = invoke(&node, "pay", r#"{"b":false}"#);
    assert_eq!(statuses(&answer["adapters"]), "value skipped, text skipped, table succeeded");
    assert_eq!(
        Vec::from_iter(shop.web.received().iter().map(|it| it.text())),
        [r#"{"fixed":1,"b":false}"#]
    );
}

#[test]
fn a_failure_is_a_warning_without_secrets_and_later_adapters_go_on() {
    let shop = Shop::new();
    let node = shop.start(
        "[pay]
        adapters = [
          { name = 'bank', url = 'WEB/pay?key=hush-1', headers = { authorization = 'Bearer hush-2' } },
          { name = 'lost', url = 'WEB/{/result/gone}' },
          { name = 'mail', url = 'WEB/mail' },
        ]",
    );
    shop.web.answer(|request| match request.target() {
        "/mail" => whole("204 No Content", ""),
        _ => whole("503 Down", &"hush-1 hush-2 ".repeat(1000)),
    });
    let answer = pay(&node);
    assert_eq!(statuses(&answer["adapters"]), "bank failed, lost failed, mail succeeded");
    assert_eq!(
        (fate(&answer), &answer["adapters"][0]["http_status"]),
        (("failed", 1), &json!(503))
    );
    let warning = |at: usize| answer["warnings"][at].as_str().unwrap();
    assert!(warning(0).starts_with("adapter `bank` failed: the server answered 503"), "{answer}");
    assert!(warning(0).len() < 500 && !answer.to_string().contains("hush"), "{answer}");
    assert!(warning(1).contains("has no `/result/gone`"), "{answer}");
    assert_eq!(shop.web.received().len(), 2);
}

#[test]
fn a_request_without_an_answer_is_unknown() {
    let shop = Shop::new();
    let node = shop.start(&bank("url = 'WEB/silent', timeout = '50ms'"));
    let answer = pay(&node);
    assert_eq!(fate(&answer), ("unknown", 1));
    assert_eq!(answer["adapters"][0]["detail"], "the server did not answer in 50ms");
}

#[test]
fn an_idempotent_call_is_tried_again_under_one_key_while_that_may_help() {
    for (keys, answers, expected) in [
        ("", &["500 A", "429 B", "200 OK"][..], ("succeeded", 3)),
        ("", &["503 A"], ("failed", 5)),
        ("attempts = 2,", &["503 A"], ("failed", 2)),
        ("", &["503 A", "422 B"], ("failed", 2)),
    ] {
        let shop = Shop::new();
        let node =
            shop.start(&bank(&format!("{keys} url = 'WEB', idempotent = true, backoff = '20ms'")));
        answer(&shop.web, answers);
        let (answer, requests) = (pay(&node), shop.web.received());
        assert_eq!((fate(&answer), requests.len() as u64), (expected, expected.1));
        for (at, pair) in requests.windows(2).enumerate() {
            assert_eq!(pair[1].header("idempotency-key"), answer["adapters"][0]["id"].as_str());
            assert!(pair[1].at - pair[0].at >= Duration::from_millis(14 << at));
        }
    }
}

#[test]
fn retry_after_is_honoured() {
    let shop = Shop::new();
    let node = shop.start(&bank("url = 'WEB', idempotent = true, backoff = '1ms'"));
    answer(&shop.web, &["429 Slow\r\nretry-after: 1", "200 OK"]);
    assert_eq!(fate(&pay(&node)), ("succeeded", 2));
    let requests = shop.web.received();
    assert!(requests[1].at - requests[0].at >= Duration::from_millis(990));
}

#[test]
fn a_restart_repeats_only_what_was_and_is_idempotent() {
    for (before, after, expected) in [
        (false, false, ("unknown", 1)),
        (false, true, ("unknown", 1)),
        (true, false, ("unknown", 1)),
        (true, true, ("succeeded", 2)),
    ] {
        let shop = Shop::new();
        let node = shop
            .start(&bank(&format!("url = 'WEB/silent', timeout = '1h', idempotent = {before}")));
        peek(&node, "pay", "k");
        shop.wait_for_requests(1);
        let pending = peek(&node, "pay", "k")["adapters"][0].clone();
        assert_eq!(
            pending,
            json!({ "id": pending["id"], "name": "bank", "status": "pending", "attempts": 1 })
        );
        let node = shop.restart(node, &bank(&format!("url = 'WEB', idempotent = {after}")));
        let (answer, requests) = (ended(&node, "pay", "k"), shop.web.received());
        assert_eq!((fate(&answer), requests.len() as u64), (expected, expected.1));
        assert!(requests.iter().all(|it| it.header("idempotency-key") == pending["id"].as_str()));
        assert_eq!(shop.calls().len(), 1);
    }
}

#[test]
fn a_backoff_does_not_hold_up_a_stop_and_outlasts_it() {
    let (shop, config) = (Shop::new(), bank("url = 'WEB', idempotent = true, backoff = '1h'"));
    answer(&shop.web, &["503 Down"]);
    let node = shop.start(&config);
    wait_until("it backs off", || peek(&node, "pay", "k")["adapters"][0]["http_status"] == 503);
    let node = shop.restart(node, &config);
    wait_until("another does", || peek(&node, "pay", "other")["adapters"][0]["http_status"] == 503);
    assert_eq!(statuses(&peek(&node, "pay", "k")["adapters"]), "bank pending");
    assert_eq!(shop.web.received().len(), 2);
    halt(node);
}

#[test]
fn attempts_count_across_a_restart() {
    let shop = Shop::new();
    let config = |path| bank(&format!("url = 'WEB/{path}', idempotent = true, backoff = '1ms'"));
    let node = shop.start(&config("silent"));
    peek(&node, "pay", "k");
    shop.wait_for_requests(1);
    answer(&shop.web, &["503 Down"]);
    let node = shop.restart(node, &config("down"));
    assert_eq!(fate(&ended(&node, "pay", "k")), ("unknown", 5));
    assert_eq!(shop.web.received().len(), 5);
}

#[test]
fn after_a_change_of_config_adapters_are_known_by_name() {
    let [done, held, new] =
        ["done", "silent", "new"].map(|it| format!("{{ name = '{it}', url = 'WEB/{it}' }}"));
    for (after, expected) in [
        (format!("adapters = [{new}, {done}]"), "done succeeded, silent unknown, new succeeded"),
        (String::new(), "done succeeded, silent unknown"),
    ] {
        let shop = Shop::new();
        let node = shop.start(&format!("[pay]\nadapters = [{done}, {held}]"));
        peek(&node, "pay", "k");
        shop.wait_for_requests(2);
        let node = shop.restart(node, &format!("[pay]\n{after}"));
        let answer = ended(&node, "pay", "k");
        assert_eq!(
            (statuses(&answer["adapters"]).as_str(), fate(&answer).0),
            (expected, "succeeded")
        );
        assert_eq!(shop.web.received().len(), expected.split(',').count());
    }
}

#[test]
fn calls_over_the_limit_queue_and_are_sent_after_a_restart() {
    let shop = Shop::new();
    let adapter = bank("url = 'WEB/silent', timeout = '1h', concurrency = 2");
    let node = shop.start(&format!("{adapter}\nconcurrency = 4"));
    let keys = ["a", "b", "c", "d", "e"];
    let attempts = |node: &stagehost::Node| {
        keys.map(|key| peek(node, "pay", key)["adapters"][0]["attempts"].as_u64())
    };
    wait_until("all have come to the adapter", || attempts(&node).iter().all(Option::is_some));
    shop.wait_for_requests(2);
    let sent = attempts(&node).map(|attempts| attempts == Some(1));
    assert_eq!(sent.iter().filter(|sent| **sent).count(), 2);
    let node = shop.restart(node, &bank("url = 'WEB', concurrency = 1"));
    let fates = keys.map(|key| fate(&ended(&node, "pay", key)).0.to_owned());
    assert_eq!(fates, sent.map(|sent| if sent { "unknown" } else { "succeeded" }));
    assert_eq!(shop.web.received().len(), 5);
}

#[test]
fn failures_in_a_row_open_a_breaker_which_refuses_or_only_notes() {
    for (mode, last, noted) in
        [("enforce", ("circuit_open", 0), Value::Null), ("monitor", ("failed", 1), json!(true))]
    {
        let shop = Shop::new();
        let node = shop.start(&bank(&format!(
            "url = 'WEB', breaker = {{ failures = 2, reset = '1h', mode = '{mode}' }}"
        )));
        answer(&shop.web, &["503 A", "200 OK", "503 A", "400 B", "503 A"]);
        for _ in 0..6 {
            let answer = pay(&node);
            assert_eq!(
                (fate(&answer).1, &answer["adapters"][0]["would_refuse"]),
                (1, &Value::Null)
            );
        }
        let answer = pay(&node);
        assert_eq!((fate(&answer), &answer["adapters"][0]["would_refuse"]), (last, &noted));
        assert_eq!(shop.web.received().len() as u64, 6 + last.1);
        assert_eq!(answer["warnings"].as_array().unwrap().len(), 1);
    }
}

#[test]
fn one_probe_at_a_time_decides_whether_a_breaker_closes() {
    let shop = Shop::new();
    let node = shop.start(&bank("url = 'WEB', breaker = { failures = 2, reset = '1ms' }"));
    let (seen, count) = (shop.web.seen.clone(), AtomicUsize::new(0));
    shop.web.answer(move |_| {
        drop(seen.hold.read());
        whole(if count.fetch_add(1, SeqCst) == 3 { "200 OK" } else { "503 Down" }, "")
    });
    (0..2).for_each(|_| assert_eq!(fate(&pay(&node)), ("failed", 1)));
    let mut keys = (0..).map(|key| key.to_string());
    for (sent, outcome) in [(3, "failed"), (4, "succeeded")] {
        let (hold, mut key) = (shop.web.seen.hold.write(), keys.next().unwrap());
        wait_until("a probe is out", || {
            if peek(&node, "pay", &key)["status"] != "pending" {
                key = keys.next().unwrap();
            }
            shop.web.received().len() == sent
        });
        assert_eq!(fate(&pay(&node)), ("circuit_open", 0));
        drop(hold);
        assert_eq!(fate(&ended(&node, "pay", &key)), (outcome, 1));
    }
    (0..2).for_each(|_| assert_eq!(fate(&pay(&node)), ("failed", 1)));
}

#[test]
fn https_needs_a_trusted_certificate() {
    let (shop, (web, pem)) = (Shop::new(), Web::secure());
    shop.project.write("ca.pem", pem);
    let url = &web.origin;
    let node = shop.start(&format!(
        "[pay]\nadapters = [{{ name = 'a', url = '{url}' }}, {{ name = 'b', url = '{url}', tls.ca = 'ca.pem' }}]"
    ));
    assert_eq!(statuses(&pay(&node)["adapters"]), "a failed, b succeeded");
}

#[test]
fn mistakes_in_the_config_are_named() {
    for (keys, expected) in [
        ("input = '{/reslt/a}'", "cannot start with `/reslt`; did you mean `result`?"),
        ("input = { a = ['{/steps/a}'] }", "cannot start with `/steps`"),
        ("input = '{/id/a}'", "`/id` is text"),
        ("input = '{amount}'", "no pointer"),
        ("input = '{id}'", "no pointer"),
        ("input = 'a}'", "lone brace"),
        ("headers.a = '{kind}'", "an adapter has no `{kind}`"),
        ("headers.a = '{/amount}'", "cannot start with `/amount`"),
        ("attempts = 3", "need `idempotent = true`"),
        ("idempotent = true, attempts = 6", "from 1 to 5"),
        ("method = 'GET'", "unknown value `GET`"),
        ("breaker.mode = 'watch'", "unknown value `watch`"),
        ("tls.ca = 'ca.pem'", "applies only with"),
        ("}, { name = 'bank', url = 'http://127.0.0.1/'", "another adapter `bank`"),
    ] {
        let found = problems(&bank(&format!("url = 'http://127.0.0.1/', {keys}")));
        assert!(found.contains(expected), "{keys}: {found}");
    }
}
