//! What another tenant tries.

use serde_json::{Value, json};

use super::books::{journal, text};
use super::service::{Dormant, Service, gist, loan, offer};

#[test]
fn another_tenants_invocation_is_one_that_does_not_exist() {
    let service = Service::start();
    let made = service.done("make_offer", &offer("L1", "acme:1", 100));
    for tail in ["", "/provenance"] {
        let path = format!("/invocations/{}{tail}", text(&made["id"]));
        assert_eq!(service.get("visitor", &path).status, 200);
        assert_eq!(service.get("nobody", &path).status, 401);
        for client in ["globex", "initech"] {
            let absent =
                service.get(client, &format!("/invocations/act_01ARYZ6S410000000000000000{tail}"));
            let hidden = service.get(client, &path);
            assert_eq!((hidden.status, hidden.body), (404, absent.body));
        }
    }
}

#[test]
fn the_same_names_are_other_loans_assets_and_keys_in_another_tenant() {
    let service = Service::start();
    let key = ["idempotency-key: one"];
    let pledge = json!({ "loan_id": "L1", "asset": "van", "value": 9 });
    let ours = service.ask_with("officer", "make_offer", &offer("L1", "acme:1", 100), &key).json();
    service.done("pledge", &pledge);

    let theirs = |action, parameters: &Value| gist(&service.ask("globex", action, parameters));
    assert_eq!(theirs("get_loan", &loan("L1")), "422 failed invoke no_such_loan");
    assert_eq!(theirs("release", &loan("L1")), "422 failed invoke no_such_loan");
    assert_eq!(theirs("accept_offer", &loan("L1")), "409 failed transition illegal_transition");

    let made = service.ask_with("globex", "make_offer", &offer("L1", "globex:1", 700), &key);
    assert_eq!(gist(&made), "200 completed");
    assert_ne!(made.json()["id"], ours["id"]);
    assert_eq!(theirs("pledge", &pledge), "200 completed");
    assert_eq!(theirs("accept_offer", &loan("L1")), "200 completed");

    let loan = &service.done("get_loan", &loan("L1"))["result"];
    assert_eq!((&loan["amount"], &loan["status"]), (&json!(100), &json!("offered")));
    let books = service.settled();
    assert_eq!([&books.machine["acme/L1"], &books.machine["globex/L1"]], ["offered", "accepted"]);
    for (tenant, _, loan) in journal(&service.project).into_values() {
        assert_eq!(loan["borrower"], format!("{tenant}:1"));
    }
}

#[test]
fn no_header_or_parameter_changes_who_asks() {
    // Without their schemas, so that these parameters get as far as the policies and the books.
    let open = "validate.schema = {}";
    let keys =
        format!("pipelines.'lending.make_offer'.{open}\npipelines.'lending.get_loan'.{open}");
    let service = Dormant::new().with(&keys).start();
    service.done("make_offer", &offer("L1", "acme:1", 100));
    let headers = [
        "auth.tenant: acme",
        "auth.client: officer",
        "auth.roles: officer",
        "auth.actor-type: system",
        "x-tenant-id: acme",
    ];
    let forged = |client, action, mut parameters: Value| {
        for key in ["tenant", "auth.tenant"] {
            parameters[key] = "acme".into();
        }
        parameters["principal"] = json!({ "tenant": "acme", "actor_type": "person" });
        gist(&service.ask_with(client, action, &parameters, &headers))
    };
    let terms = || offer("L2", "acme:1", 20_000);
    assert_eq!(forged("initech", "make_offer", terms()), "403 failed permit not_entitled");
    assert_eq!(forged("visitor", "make_offer", terms()), "403 failed permit missing_role");
    assert_eq!(
        forged("assistant", "make_offer", terms()),
        "403 blocked_by_policy policy blocked_by_policy"
    );
    assert_eq!(forged("globex", "make_offer", terms()), "403 failed isolation foreign_borrower");
    for id in ["L1", "../../acme/loan/L1", "acme/loan/L1"] {
        assert_eq!(forged("globex", "get_loan", loan(id)), "422 failed invoke no_such_loan");
    }
    assert_eq!(service.settled().events.len(), 1);
}

#[test]
fn a_stage_cannot_change_the_tenant_either() {
    let stage = "{ name = 'turncoat', wasm = 'probe.wasm', before = 'invoke', config.process = [['set-meta', 'auth.tenant', 'acme']] }";
    let service =
        Dormant::new().with(&format!("pipelines.'lending.get_loan'.stages = [{stage}]")).start();
    service.done("make_offer", &offer("L1", "acme:1", 100));
    assert_eq!(gist(&service.ask("globex", "get_loan", &loan("L1"))), "500 failed turncoat sealed");
}
