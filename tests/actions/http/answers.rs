//! What a client sends, and what it is told.

use serde_json::json;

use super::{ADA, BOT, EVE, Served, action, config, gist, header, place, serve};
use crate::support::sender::Sender;
use crate::support::web::Web;
use crate::support::{Project, Signal};

#[test]
fn the_answer_has_the_result_as_it_was_spelt() {
    let served = serve(&(action("bare") + "kind = 'shop.v1:bare'"));
    let answer = served.invoke("shop.run", &[ADA], r#"{"n":9007199254740993,"f":1.10}"#);
    assert_eq!(gist(&answer), "200 completed");
    assert!(answer.body.contains(r#""result":{"n":9007199254740993,"f":1.10}"#), "{answer:?}");
    assert_eq!(served.invoke("shop.v1%3Abare", &[ADA], "").json()["result"], json!({}));
}

#[test]
fn stages_see_the_request_but_not_its_token() {
    let served = serve("");
    let headers = [ADA, "content-type: application/x-ndjson", "x-note: hi", "correlation-id: c-1"];
    let answer = served.invoke("shop.run", &headers, r#"[["report"], ["set-payload", "$last"]]"#);
    let seen = &answer.json()["result"];
    assert_eq!(seen["headers"], json!({}));
    assert_eq!(seen["metadata"]["http.header.content-type"], "application/x-ndjson");
    let names = ["http.header.x-note", "http.remote", "auth.client", "host.correlation-id"];
    assert_eq!(names.map(|name| seen["metadata"][name].clone()), ["hi", "127.0.0.1", "ada", "c-1"]);
    assert!(!answer.body.contains("ada-token"));
}

#[test]
fn each_refusal_has_its_status_and_the_form_of_an_answer() {
    let rest =
        action("bank.pay") + "permit.roles = 'teller'\nrate-limit = { max = 2, window = '1h' }";
    let served = serve(&rest);
    let long_key = format!("idempotency-key: {}", "k".repeat(256));
    let cases: [(&str, &[&str], &str, &str); 11] = [
        ("shop.run", &[ADA], r#"[["drop", "sold_out"]]"#, "422 failed sold_out"),
        ("shop.run", &[ADA], r#"[["trap"]]"#, "500 failed trap"),
        ("shop.run", &[ADA], &"x".repeat(4097), "413 failed too_large"),
        ("shop.run", &[ADA, "content-encoding: gzip"], "x", "415 failed unsupported_encoding"),
        ("shop.run", &[ADA, &long_key], "", "400 failed bad_request"),
        ("shop.run", &[ADA, "idempotency-key: \"open"], "", "400 failed bad_request"),
        (
            "shop.run",
            &[ADA, "idempotency-key: a", "idempotency-key: b"],
            "",
            "400 failed bad_request",
        ),
        ("shop.nothing", &[ADA], "", "404 failed unknown_action"),
        ("bank.pay", &[EVE], "", "403 failed not_entitled"),
        ("bank.pay", &[ADA], "", "403 failed missing_role"),
        ("bank.pay", &[BOT], "", "429 failed rate_limited"),
    ];
    for (kind, headers, body, expected) in cases {
        let answer = served.invoke(kind, headers, body);
        assert_eq!((gist(&answer).as_str(), &answer.json()["action"]), (expected, &json!(kind)));
        let wait = header(&answer, "retry-after").map(|seconds| seconds.parse::<u64>().unwrap());
        assert_eq!(wait.is_some_and(|seconds| seconds > 3000), answer.status == 429, "{answer:?}");
    }
    let got = served.get("/invoke/shop.run", &[ADA]);
    assert_eq!(
        (gist(&got).as_str(), header(&got, "allow")),
        ("405 failed method_not_allowed", Some("post"))
    );
    served.node.stop().expect(0);
    assert!(served.project.reasons().contains(&"too_large".into()));
}

#[test]
fn a_node_that_is_full_or_stopping_asks_for_the_action_again() {
    let config = config("timeout = '1h'").replace("max-message = '4KiB'", "max-ledger = '512KiB'");
    let served = Served::start(Project::new(&config));
    let parameters = json!({ "text": "x".repeat(50_000) }).to_string();
    let mut answers = (0..50).map(|_| served.invoke("shop.run", &[ADA], &parameters)).enumerate();
    let (taken, full) = answers.find(|(_, answer)| answer.status != 200).expect("a refusal");
    let by_command = served.project.call(&["invoke", "shop.run", &parameters, "--client", "ada"]);
    by_command.expect(1).logged("ledger_full");

    let mut unfinished = Sender::connect(served.at).begin("/invoke/shop.run", &[ADA], 2);
    served.node.signal(Signal::TERM);
    let stopping = unfinished.answer().unwrap();
    for (answer, reason) in [(full, "ledger_full"), (stopping, "draining")] {
        assert_eq!(gist(&answer), format!("503 failed {reason}"));
        assert_eq!(
            (header(&answer, "retry-after"), &answer.json()["id"]),
            (Some("1"), &json!(null))
        );
    }
    served.node.wait().expect(0);
    assert!(taken > 0);
    assert_eq!(served.project.query("SELECT count(*) FROM invocations"), taken as i64);
}

#[test]
fn a_schema_a_policy_and_a_state_machine_each_have_their_status() {
    let rest = action("shop.close")
        + "validate.schema = { type = 'object', required = ['id'] }
        transition = { machine = 'order', entity = '{/id}', to = 'closed' }
        events = ['closed']
        invoke.config.process = [['emit', '{}', 'closed']]
        [machines.order]
        initial = 'open'
        moves.open = 'closed'"
        + &action("shop.never")
        + "policy = 'no'\n[policies.no]\nversion = '1'\nwasm = 'probe.wasm'\nconfig.process = [['drop', 'no']]";
    let served = Served::start(Project::new(&config(&rest)));
    let bodies = ["{", "{}", r#"{"id":"a"}"#, r#"{"id":"a"}"#];
    let answers = bodies.map(|body| served.invoke("shop.close", &[ADA], body));
    assert_eq!(answers.each_ref().map(|answer| answer.status), [400, 422, 200, 409]);
    assert_eq!(answers[1].json()["path"], "/id");
    let blocked = served.invoke("shop.never", &[ADA], "");
    assert_eq!(gist(&blocked), "403 blocked_by_policy blocked_by_policy");
    assert!(!blocked.body.contains("evidence"));
    served
        .project
        .call(&["invocations", "--status", "blocked_by_policy"])
        .expect(0)
        .printed("evidence");
}

#[test]
fn a_repeated_key_gets_the_first_answer_and_says_so() {
    let served = serve("");
    let count = r#"[["count", "n"], ["set-payload", "$last"], ["emit", "{}", "sold"]]"#;
    let first = served.invoke("shop.run", &[ADA, "idempotency-key: k"], count);
    let again = served.invoke("shop.run", &[ADA, "idempotency-key: \"k\""], count);
    assert_eq!((gist(&again).as_str(), &again.body), ("200 completed", &first.body));
    assert_eq!([&first, &again].map(|it| header(it, "idempotent-replayed")), [None, Some("true")]);
    let other = served.invoke("shop.run", &[ADA, "idempotency-key: k"], "{}");
    assert_eq!(gist(&other), "422 failed idempotency_mismatch");
    assert_eq!(served.invoke("shop.run", &[ADA], count).json()["result"], 2);
}

#[test]
fn a_caller_that_will_not_wait_is_told_where_to_poll() {
    let web = Web::start();
    let limits = format!("invoke.allow-http = '{}'\ninvoke.deadline = '2m'", web.origin);
    let served = serve(&(action("shop.slow") + &limits));
    let script = json!([["http", web.url("/held")], ["set-payload", "$last"]]).to_string();
    for prefer in ["prefer: respond-async", "prefer: handling=lenient, Wait=1"] {
        let held = web.seen.hold.write();
        let answer = served.invoke("shop.slow", &[ADA, prefer], &script);
        assert_eq!(gist(&answer), "202 pending");
        assert_eq!(header(&answer, "location"), Some(&*place(&answer).to_lowercase()));
        assert_eq!(header(&answer, "retry-after"), Some("1"));
        let poll = || served.get(&place(&answer), &[ADA]);
        assert_eq!(gist(&poll()), "200 pending");
        assert_eq!(served.get(&(place(&answer) + "/provenance"), &[ADA]).status, 404);
        drop(held);
        served.node.wait_for("it completes", || gist(&poll()) == "200 completed");
        assert_eq!(poll().json()["result"], "200 free");
    }
    let patient = served.invoke("shop.slow", &[ADA, "prefer: respond-async, wait=100"], &script);
    assert_eq!(gist(&patient), "200 completed");
}

#[test]
fn only_its_own_tenant_finds_an_invocation() {
    let served = serve("");
    let answer = served.invoke("shop.run", &[ADA], r#"[["drop", "sold_out"]]"#);
    let (own, unknown) = (place(&answer), "/invocations/act_01ARYZ6S410000000000000000");
    let found = served.get(&own, &[BOT]);
    assert_eq!((found.status, found.body), (200, answer.body));
    for end in ["", "/provenance"] {
        let missing = served.get(&format!("{unknown}{end}"), &[EVE]);
        assert_eq!(gist(&missing), "404 not_found");
        for path in [own.as_str(), "/invocations/nonsense"] {
            assert_eq!(served.get(&format!("{path}{end}"), &[EVE]).body, missing.body);
            assert_eq!(served.get(&format!("{path}{end}"), &[]).status, 401);
        }
    }
}
