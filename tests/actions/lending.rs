//! `examples/lending`, through the real binary and HTTP.

pub(super) mod books;
mod readme;
mod repeats;
pub(super) mod service;
mod statuses;
mod tenants;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::{Value, json};

use crate::support::json_lines;
use crate::support::web::whole;
use books::{journal, text};
use service::{Dormant, Service, each, gist, loan, offer, request, secured};

#[test]
fn a_loan_is_offered_accepted_and_paid_out() {
    let service = Service::start();
    let offered = service.done("make_offer", &offer("L1", "acme:1", 8000));
    assert_eq!(each(&offered["policies"], "name"), ["limits", "exposure", "large-loans"]);
    assert_eq!(each(&offered["policies"], "version"), ["1", "1", "2"]);
    assert_eq!(each(&offered["policies"], "decision"), ["pass"; 3]);

    let answer =
        service.ask_with("officer", "accept_offer", &loan("L1"), &["x-correlation-id: case-7"]);
    assert_eq!(gist(&answer), "200 completed");
    let accepted = answer.json();
    assert_eq!(accepted["result"]["status"], "accepted");
    let moved = json!({ "machine": "loan", "entity": "L1", "from": "offered", "to": "accepted" });
    assert_eq!(accepted["transition"], moved);
    assert_eq!(each(&accepted["adapters"], "status"), ["succeeded"; 2]);
    assert_eq!(
        service.calls("/payouts"),
        [json!({ "loan": "L1", "account": "acme:1", "amount": 8000 })]
    );
    assert_eq!(service.bank.received()[1].header("correlation-id"), Some("case-7"));

    let ids = [
        &offered["id"],
        &offered["policies"][0]["id"],
        &offered["events"][0]["id"],
        &accepted["id"],
    ];
    let ids = ids.into_iter().chain([&accepted["adapters"][0]["id"]]);
    let (prefixes, ulids): (Vec<_>, Vec<_>) = ids.map(|id| text(id).split_at(4)).unzip();
    assert_eq!(prefixes, ["act_", "pol_", "evt_", "act_", "adp_"]);
    assert!(ulids.is_sorted() && ulids.iter().all(|it| it.len() == 26), "{ulids:?}");

    assert_eq!(service.settled().history("L1"), ["loan.offered", "loan.accepted"]);
    let told = &journal(&service.project)[text(&accepted["events"][0]["id"])];
    assert_eq!(told, &("acme".into(), "loan.accepted".into(), accepted["result"].clone()));
    let trace = text(&accepted["trace_id"]);
    service.node.wait_for_log(&format!(
        "officer (person of acme) asks for lending.accept_offer, trace {trace}"
    ));
}

#[test]
fn data_code_and_hybrid_policies_each_have_their_say() {
    let service = Service::start();
    let judged = |client, terms: Value| {
        let answer = service.ask(client, "make_offer", &terms);
        format!("{} {}", answer.status, each(&answer.json()["policies"], "decision").join(" "))
    };
    assert_eq!(judged("assistant", offer("A", "acme:1", 10_001)), "403 block pass pass");
    assert_eq!(judged("assistant", offer("A", "acme:1", 10_000)), "200 pass pass pass");
    assert_eq!(judged("officer", offer("B", "acme:1", 90_000)), "403 pass pass block");
    service.done("accept_offer", &loan("A"));
    assert_eq!(judged("officer", offer("B", "acme:1", 90_000)), "200 pass pass pass");
    assert_eq!(judged("officer", offer("C", "acme:1", 50_001)), "403 pass block pass");

    let mut long = offer("C", "acme:1", 50_000);
    long["months"] = 61.into();
    assert_eq!(
        service.done("make_offer", &long)["warnings"],
        json!(["the term is over five years"])
    );

    let blocked = service.records(&["--status", "blocked_by_policy"]);
    assert_eq!(
        Vec::from_iter(blocked.iter().map(|it| &it["parameters"]["amount"])),
        [10_001, 90_000, 50_001]
    );
    let asked_code = blocked.iter().map(|it| &it["policies"][2]["evidence"]["triggered"]);
    assert_eq!(Vec::from_iter(asked_code), [false, true, true]);
    assert_eq!(service.settled().state["acme/borrower/acme:1"]["exposure"], 150_000);
}

#[test]
fn offers_that_race_cannot_pass_the_limit_together() {
    let service = Service::start();
    let offers = (0..24)
        .map(|n| request("officer", "make_offer", &offer(&format!("L{n}"), "acme:1", 40_000), &[]));
    let mut statuses: Vec<_> = service.at_once(offers).iter().map(|it| it.status).collect();
    statuses.sort();
    assert_eq!(statuses, [&[200; 3][..], &[403; 21]].concat());
    assert_eq!(service.settled().state["acme/borrower/acme:1"]["exposure"], 120_000);
}

#[test]
fn of_moves_that_race_one_wins() {
    let service = Service::start();
    for round in 0..8 {
        let id = format!("L{round}");
        service.done("make_offer", &offer(&id, "acme:1", 100));
        let moves = ["accept_offer", "withdraw_offer"].into_iter().cycle().skip(round).take(12);
        let answers =
            service.at_once(moves.map(|action| request("officer", action, &loan(&id), &[])));
        let (won, lost): (Vec<_>, Vec<_>) = answers.iter().partition(|it| it.status == 200);
        assert_eq!(won.len(), 1, "{won:?}");
        assert!(
            lost.iter().all(|it| gist(it) == "409 failed transition illegal_transition"),
            "{lost:?}"
        );
        let winner = won[0].json();
        assert_eq!(
            service.settled().history(&id),
            ["loan.offered", text(&winner["events"][0]["kind"])]
        );
    }
}

#[test]
fn only_the_idempotent_adapter_is_tried_again_and_the_breaker_spares_the_bank() {
    let service = Service::start();
    let registrations = AtomicUsize::new(0);
    service.bank.answer(move |request| {
        let works = request.target() == "/registrations" && registrations.fetch_add(1, SeqCst) >= 2;
        whole(if works { "200 OK" } else { "503 Down" }, "")
    });
    let accept = |n| {
        let id = format!("L{n}");
        service.done("make_offer", &offer(&id, "acme:1", 100));
        let answer = service.done("accept_offer", &loan(&id));
        assert!(answer["warnings"].to_string().contains("payout"), "{answer}");
        let calls = answer["adapters"].as_array().unwrap().iter();
        Vec::from_iter(calls.map(|it| format!("{} {}", text(&it["status"]), it["attempts"])))
            .join(", ")
    };
    let expected = [
        "succeeded 3, failed 1",
        "succeeded 1, failed 1",
        "succeeded 1, failed 1",
        "succeeded 1, circuit_open 0",
    ];
    assert_eq!([0, 1, 2, 3].map(accept), expected);
    assert_eq!((service.calls("/registrations").len(), service.calls("/payouts").len()), (6, 3));
    assert_eq!(service.settled().machine["acme/L3"], "accepted");
}

#[test]
fn the_saga_completes_or_undoes_its_steps_in_reverse() {
    let service = Service::start();
    let done = service.done("originate", &secured("good", "acme:1", 25_000));
    assert_eq!(done["result"]["accept"]["status"], "accepted");

    let short = service.ask("officer", "originate", &secured("short", "acme:2", 24_999));
    assert_eq!(gist(&short), "422 failed invoke step_failed");
    assert_eq!(each(&short.json()["steps"], "status"), ["undone", "undone", "failed"]);
    // Each step goes through its own pipeline, and so through its own `permit`.
    let denied = service.ask("trainee", "originate", &secured("denied", "acme:3", 25_000));
    assert_eq!(gist(&denied), "403 failed invoke step_failed");
    assert_eq!(denied.json()["steps"][2]["reason"], "missing_permission");

    let books = service.settled();
    assert_eq!(books.history("good"), ["loan.offered", "collateral.pledged", "loan.accepted"]);
    for id in ["short", "denied"] {
        assert_eq!(
            books.history(id),
            ["loan.offered", "collateral.pledged", "collateral.released", "loan.withdrawn"]
        );
    }
    assert_eq!(service.calls("/payouts").len(), 1);
}

#[test]
fn costs_are_summed_for_each_client_and_action() {
    let service =
        Dormant::new().with("pipelines.'lending.make_offer'.cost.fuel-price = 1000").start();
    let asked = [
        ("officer", "A", 100),
        ("officer", "B", 100),
        ("officer", "C", 100_001),
        ("assistant", "D", 100),
    ];
    let costs = asked.map(|(client, id, amount)| {
        service.ask(client, "make_offer", &offer(id, "acme:1", amount)).json()["cost"].take()
    });
    let fuel = |costs: &[Value]| costs.iter().map(|it| it["fuel"].as_u64().unwrap()).sum::<u64>();
    let sums = json_lines(&service.project.call(&["costs", "--json"]).expect(0).stdout());
    assert_eq!(sums.len(), 2);
    for (client, own, completed) in [("officer", &costs[..3], 2.0), ("assistant", &costs[3..], 1.0)]
    {
        let sum = sums.iter().find(|it| it["client"] == client).unwrap();
        assert!(
            fuel(own) > 10_000 && sum["fuel"] == fuel(own) && sum["invocations"] == own.len(),
            "{sum}"
        );
        let price = 0.10 * completed + 1000.0 * fuel(own) as f64 / 1e9;
        assert!((sum["price"].as_f64().unwrap() - price).abs() < 1e-7, "{sum} is not {price}");
    }
}

#[test]
fn the_openapi_document_has_the_actions_that_a_tenant_may_run() {
    let service = Service::start();
    let actions = |client| {
        let document = service.get(client, "/openapi.json").json();
        document["paths"]
            .as_object()
            .unwrap()
            .keys()
            .filter(|path| path.starts_with("/invoke/"))
            .count()
    };
    assert_eq!((actions("visitor"), actions("initech")), (8, 0));
    let document = service.get("visitor", "/openapi.json").body;
    assert!(
        document.contains("Offers a loan") && document.contains("The terms of a loan"),
        "{document}"
    );
}
