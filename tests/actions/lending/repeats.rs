//! Requests that are sent again with their idempotency key.

use super::service::{Service, gist, loan, offer, request, secured};

const KEY: &[&str] = &["idempotency-key: once"];
const REPLAYED: &str = "idempotent-replayed: true";

#[test]
fn a_repeat_gets_the_first_answer_also_after_a_restart() {
    let service = Service::start();
    let terms = offer("L1", "acme:1", 100);
    let first = service.ask_with("officer", "make_offer", &terms, KEY);
    assert!(first.status == 200 && !first.head.contains(REPLAYED), "{first:?}");
    service.done("withdraw_offer", &loan("L1"));

    let service = service.kill().start();
    let again = service.ask_with("officer", "make_offer", &terms, KEY);
    assert!(again.head.contains(REPLAYED), "{}", again.head);
    assert_eq!((again.status, again.body), (200, first.body));
    let other = service.ask_with("officer", "make_offer", &offer("L2", "acme:1", 100), KEY);
    assert_eq!(gist(&other), "422 failed record idempotency_mismatch");
    assert_eq!((service.settled().events.len(), service.records(&[]).len()), (2, 2));
}

#[test]
fn a_refusal_is_repeated_too_and_a_key_belongs_to_one_client_and_action() {
    let service = Service::start();
    let early = service.ask_with("officer", "withdraw_offer", &loan("L1"), KEY);
    assert_eq!(
        service.ask_with("officer", "make_offer", &offer("L1", "acme:1", 100), KEY).status,
        200
    );
    let again = service.ask_with("officer", "withdraw_offer", &loan("L1"), KEY);
    assert_eq!((again.status, again.body), (409, early.body));
    assert_eq!(
        gist(&service.ask_with("trainee", "withdraw_offer", &loan("L1"), KEY)),
        "200 completed"
    );
}

#[test]
fn repeats_that_race_run_once_and_all_get_that_answer() {
    let service = Service::start();
    for round in 0..5 {
        let (id, key) = (format!("L{round}"), format!("idempotency-key: {round}"));
        let request = request(
            "officer",
            "originate",
            &secured(&id, "acme:1", 25_000),
            &[&key, "prefer: wait=300"],
        );
        let answers = service.at_once(vec![request; 16]);
        assert_eq!(gist(&answers[0]), "200 completed");
        assert!(answers.iter().all(|it| it.body == answers[0].body), "{answers:?}");
        assert_eq!(answers.iter().filter(|it| !it.head.contains(REPLAYED)).count(), 1);
    }
    assert_eq!((service.settled().events.len(), service.calls("/payouts").len()), (5 * 3, 5));
}

#[test]
fn a_caller_that_hangs_up_finds_its_invocation_again_by_the_key() {
    let service = Service::start();
    service.done("make_offer", &offer("L1", "acme:1", 100));
    let held = service.hold("/registrations");
    let first = service.send(request("officer", "accept_offer", &loan("L1"), KEY));
    service.wait_at(&held);
    drop(first);

    let pending = service.ask_with(
        "officer",
        "accept_offer",
        &loan("L1"),
        &[KEY[0], "prefer: respond-async"],
    );
    assert_eq!(gist(&pending), "202 pending");
    let mut waiting = service.send(request("officer", "accept_offer", &loan("L1"), KEY));
    drop(held);
    let ended = waiting.answer().unwrap();
    assert_eq!(
        (gist(&ended).as_str(), &ended.json()["id"]),
        ("200 completed", &pending.json()["id"])
    );
    assert_eq!((service.calls("/registrations").len(), service.calls("/payouts").len()), (1, 1));
}
