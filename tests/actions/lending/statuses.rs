//! Each status of an invocation, and of HTTP.

use serde_json::{Value, json};

use super::books::text;
use super::service::{Dormant, Service, bearer, gist, loan, offer};
use crate::support::Signal;
use crate::support::sender::{Sender, post};

#[test]
fn what_is_turned_away_before_record_has_no_id_and_no_record() {
    let service = Service::start();
    let terms = offer("L1", "acme:1", 100);
    let long_key = format!("idempotency-key: {}", "k".repeat(256));
    for (answer, expected) in [
        (
            service.ask_with("officer", "make_offer", &terms, &[&long_key]),
            "400 failed input bad_request",
        ),
        (
            post(service.at, "/invoke/lending.make_offer", &[], terms.to_string()),
            "401 failed auth unauthorized",
        ),
        (service.ask("nobody", "make_offer", &terms), "401 failed auth unauthorized"),
        // A stranger does not learn which actions there are.
        (service.ask("nobody", "forgive", &terms), "401 failed auth unauthorized"),
        (service.ask("initech", "make_offer", &terms), "403 failed permit not_entitled"),
        (service.ask("visitor", "make_offer", &terms), "403 failed permit missing_role"),
        (
            service.ask("trainee", "accept_offer", &loan("L1")),
            "403 failed permit missing_permission",
        ),
        (service.ask("officer", "forgive", &terms), "404 failed input unknown_action"),
        (
            service.get("officer", "/invoke/lending.make_offer"),
            "405 failed input method_not_allowed",
        ),
        (
            service.ask("officer", "make_offer", &"x".repeat(64 << 10).into()),
            "413 failed input too_large",
        ),
    ] {
        assert_eq!((gist(&answer).as_str(), &answer.json()["id"]), (expected, &Value::Null));
        assert_eq!(answer.head.contains("www-authenticate: bearer"), answer.status == 401);
        assert_eq!(answer.head.contains("allow: post"), answer.status == 405);
    }
    assert!(service.records(&[]).is_empty() && service.settled().state.is_empty());
    service.node.wait_for_log("initech (system of initech) asks for lending.make_offer");
}

#[test]
fn what_is_refused_after_record_is_kept_and_changes_nothing() {
    let service = Service::start();
    service.done("make_offer", &offer("large", "acme:1", 20_001));
    let before = service.settled();
    let make_offer = |terms| service.ask("officer", "make_offer", &terms);
    let answers = [
        (
            post(service.at, "/invoke/lending.make_offer", &[&bearer("officer")], "{"),
            "400 validation_failed validate malformed",
        ),
        (make_offer(offer("L1", "acme:1", 0)), "422 validation_failed validate validation_failed"),
        (
            make_offer(offer("L1", "acme:1", 100_001)),
            "403 blocked_by_policy policy blocked_by_policy",
        ),
        (make_offer(offer("L1", "globex:1", 100)), "403 failed isolation foreign_borrower"),
        (make_offer(offer("large", "acme:1", 100)), "409 failed transition illegal_transition"),
        (service.ask("officer", "accept_offer", &loan("large")), "422 failed invoke not_covered"),
    ];
    assert_eq!(answers[1].0.json()["path"], "/amount");
    for (answer, expected) in &answers {
        assert_eq!(gist(answer), *expected);
        let polled =
            service.get("officer", &format!("/invocations/{}", text(&answer.json()["id"])));
        assert_eq!((polled.status, polled.json()), (200, answer.json()));
    }
    let after = service.settled();
    assert_eq!((after.state, after.machine), (before.state, before.machine));
    assert_eq!(service.records(&[]).len(), 1 + answers.len());
    assert!(service.bank.received().is_empty());
}

#[test]
fn a_caller_that_does_not_wait_gets_202_and_polls() {
    let service = Service::start();
    service.done("make_offer", &offer("L1", "acme:1", 100));
    let held = service.hold("/payouts");
    let answer =
        service.ask_with("officer", "accept_offer", &loan("L1"), &["prefer: respond-async"]);
    assert_eq!(gist(&answer), "202 pending");
    let path = format!("/invocations/{}", text(&answer.json()["id"]));
    assert!(answer.head.contains(&format!("location: {}", path.to_lowercase())), "{}", answer.head);

    service.wait_at(&held);
    let waiting = service.get("officer", &path);
    assert_eq!(gist(&waiting), "200 pending");
    assert_eq!(waiting.json()["events"][0]["kind"], "loan.accepted");
    // An adapter that waits holds up no other action on the same books.
    assert_eq!(service.done("get_loan", &loan("L1"))["result"]["status"], "accepted");
    drop(held);
    service
        .node
        .wait_for("it completes", || gist(&service.get("officer", &path)) == "200 completed");
}

#[test]
fn an_address_that_asks_or_guesses_too_often_gets_429() {
    let limits = "pipelines.'lending.quote'.rate-limit.window = '1h'\nhttp.failed-auth = { max = 3, window = '1h' }";
    let service = Dormant::new().with(limits).start();
    let terms = json!({ "amount": 1200, "months": 12 });
    for _ in 0..10 {
        assert_eq!(service.done("quote", &terms)["result"], json!({ "monthly": 103.28 }));
    }
    // Neither another client nor a forwarded header makes it another address.
    let limited = service.ask_with("globex", "quote", &terms, &["x-forwarded-for: 192.0.2.7"]);
    assert_eq!(gist(&limited), "429 failed rate-limit rate_limited");
    assert!(limited.head.contains("retry-after: "), "{}", limited.head);

    let guesses = [(); 4].map(|()| service.ask("nobody", "get_loan", &loan("L1")));
    assert_eq!(guesses.each_ref().map(|it| it.status), [401, 401, 401, 429]);
    assert_eq!(gist(&guesses[3]), "429 failed auth locked_out");
}

#[test]
fn a_stage_that_breaks_after_the_handler_gives_500_and_takes_the_change_back() {
    let stage = "{ name = 'faulty', wasm = 'probe.wasm', after = 'invoke', config.process = [['if-payload', 'doomed', [['trap']]]] }";
    let keys = format!(
        "pipelines.'lending.make_offer'.stages = [{stage}]\npipelines.'lending.pledge'.events = 'misspelt'"
    );
    let service = Dormant::new().with(&keys).start();
    let doomed = service.ask("officer", "make_offer", &offer("doomed", "acme:1", 100));
    assert_eq!(gist(&doomed), "500 failed faulty trap");
    service.done("make_offer", &offer("L1", "acme:1", 7));
    let undeclared =
        service.ask("officer", "pledge", &json!({ "loan_id": "L1", "asset": "van", "value": 9 }));
    assert_eq!(gist(&undeclared), "500 failed events undeclared_event");

    let books = service.settled();
    assert_eq!(Vec::from_iter(books.state.keys()), ["acme/borrower/acme:1", "acme/loan/L1"]);
    assert_eq!(books.state["acme/borrower/acme:1"]["exposure"], 7);
}

#[test]
fn a_node_that_stops_gives_503_and_finishes_what_it_has_taken() {
    let service = Dormant::new().with("node.drain = '1h'").start();
    service.done("make_offer", &offer("L1", "acme:1", 100));
    let held = service.hold("/payouts");
    let mut taken = service.send(super::request("officer", "accept_offer", &loan("L1"), &[]));
    service.wait_at(&held);
    let mut late =
        Sender::connect(service.at).begin("/invoke/lending.make_offer", &[&bearer("officer")], 9);

    service.node.signal(Signal::TERM);
    let refused = late.answer().unwrap();
    assert_eq!(gist(&refused), "503 failed input draining");
    assert!(refused.head.contains("retry-after: "), "{}", refused.head);
    drop(held);
    assert_eq!(gist(&taken.answer().unwrap()), "200 completed");
    service.node.wait().expect(0);
    let books = super::books::Books::audit(&service.project);
    assert_eq!((books.pending, super::journal(&service.project).len()), (0, 2));
}
