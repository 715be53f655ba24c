//! `policy` with Cedar. Code and hybrids are in `policy/code.rs`.

mod code;

use serde_json::json;
use sha2::{Digest, Sha256};
use stagehost::{Invocation, Status};

use super::judged::*;
use crate::support::{Project, wait_until};

const ALL: &str = "permit (principal, action, resource);\n";

const LIMITS: &str = r#"
@id("officers") permit (principal in Role::"officer", action == Action::"pay", resource);
@id("cap") @reason("over_limit")
forbid (principal, action, resource) when { context.parameters.amount > 1000 };
@id("large") @warn("large_amount")
forbid (principal, action, resource) when { context.parameters.amount > 100 };
"#;

/// The action `pay` with the policy `limits`, whose table goes on with `rest`.
fn limited(rules: &str, rest: &str) -> Project {
    let text = format!(
        "policy = 'limits'\n[policies.limits]\nversion = 3\ncedar = 'limits.cedar'\n{rest}"
    );
    project(&paying(&text), &[("limits.cedar", rules)])
}

/// Each policy's decision and reason, as the caller is told them.
#[track_caller]
fn told(invocation: &Invocation) -> String {
    let answer = answer(invocation);
    let policies = answer["policies"].as_array().unwrap();
    let blocked = policies.iter().any(|it| it["decision"] == "block");
    let end = if blocked {
        (Status::BlockedByPolicy, Some("blocked_by_policy"))
    } else {
        (Status::Completed, None)
    };
    assert_eq!((invocation.status(), invocation.reason()), end, "{answer}");
    assert_eq!(invocation.result().is_none(), blocked);
    let words = policies.iter().flat_map(|it| [&it["decision"], &it["reason"]]);
    words.filter_map(|word| word.as_str()).collect::<Vec<_>>().join(" ")
}

#[test]
fn rules_pass_warn_and_block_with_their_evidence() {
    let project = limited(LIMITS, "");
    let node = start(&project);
    assert_eq!(told(&pay(&node, r#"{"amount":100}"#)), "pass");
    let sha256 = hex::encode(Sha256::digest(LIMITS));
    let judgement = judgements(&project)[0].take();
    assert!(judgement["id"].as_str().unwrap().starts_with("pol_"));
    assert_eq!((&judgement["name"], &judgement["version"]), (&json!("limits"), &json!("3")));
    let evidence =
        json!({ "kind": "cedar", "file": "limits.cedar", "sha256": sha256, "rules": ["officers"] });
    assert_eq!(judgement["evidence"], evidence);

    let warned = pay(&node, r#"{"amount":101}"#);
    assert_eq!(told(&warned), "warn large_amount");
    assert_eq!(warned.warnings(), ["large_amount"]);
    assert_eq!(judgements(&project)[0]["evidence"]["warning_rules"], json!(["large"]));

    let blocked = pay(&node, r#"{"amount":1001}"#);
    assert_eq!(told(&blocked), "block over_limit");
    assert_eq!(blocked.detail(), Some("policy `limits`: over_limit"));
    assert!(answer(&blocked)["policies"][0].get("evidence").is_none());
    assert_eq!(judgements(&project)[0]["evidence"]["rules"], json!(["cap"]));

    // A rule that only warns does not stand in for a `permit`.
    assert_eq!(told(&run(&node, "bot", "pay", r#"{"amount":101}"#)), "block not_permitted");
    assert_eq!(pay(&node, r#"{"amount":1,"amount":5000}"#).reason(), Some("malformed"));
}

#[test]
fn a_rule_that_errs_blocks_even_if_it_would_only_warn() {
    for mark in ["", "@warn(\"w\")"] {
        let rule = "forbid (principal, action, resource) when { context.parameters.amount > 9 };";
        let project = limited(&format!("{ALL}{mark} {rule}"), "");
        let node = start(&project);
        for parameters in [
            "{}",
            "null",
            "7",
            r#"{"amount":null}"#,
            r#"{"amount":"99"}"#,
            r#"{"amount":99.5}"#,
            r#"{"amount":1e30}"#,
        ] {
            assert_eq!(told(&pay(&node, parameters)), "block policy_error", "{parameters}");
            let errors = judgements(&project)[0]["evidence"]["errors"].take();
            assert!(errors[0].as_str().unwrap().starts_with("rule `policy1`: "), "{errors}");
        }
    }
}

/// Each condition is a rule that warns unless it holds.
#[track_caller]
fn assert_all_hold(conditions: &[&str], rest: &str, entities: &str, parameters: &str) {
    let rule = |(at, it)| {
        format!("@warn(\"{at}\") forbid (principal, action, resource) unless {{ {it} }};\n")
    };
    let rules: String = conditions.iter().enumerate().map(rule).collect();
    let project = limited(&(rules.replace("$", "context.parameters") + ALL), rest);
    project.write("entities.json", entities);
    assert_eq!(told(&pay(&start(&project), parameters)), "pass", "{}", judgements(&project));
}

#[test]
fn the_request_tells_who_asks_for_what_and_when() {
    let conditions = [
        r#"principal == Client::"ada" && action == Action::"pay" && resource == Tenant::"acme""#,
        r#"principal in resource && principal in Role::"officer""#,
        r#"principal.tenant == "acme" && principal.actor_type == "person""#,
        r#"principal.roles == ["officer"] && principal.permissions == ["pay"]"#,
        r#"context.now > datetime($.since) && context.now < datetime("2200-01-01")"#,
    ];
    assert_all_hold(&conditions, "", "", r#"{"since":"2020-01-01T00:00:00Z"}"#);
}

#[test]
fn entities_add_to_a_client_and_cannot_overrule_auth() {
    let uid = |of, id| json!({ "type": of, "id": id });
    let entities = json!([
        { "uid": uid("Client", "ada"), "attrs": { "limit": 5, "tenant": "zeta" }, "parents": [uid("Desk", "north")] },
        { "uid": uid("Role", "officer"), "attrs": {}, "parents": [uid("Role", "staff")] },
        { "uid": uid("Tenant", "acme"), "attrs": { "plan": "gold" }, "parents": [] },
    ]);
    let conditions = [
        r#"principal.limit == 5 && principal.tenant == "acme" && resource.plan == "gold""#,
        r#"principal in Role::"staff" && principal in Desk::"north""#,
    ];
    assert_all_hold(&conditions, "entities = 'entities.json'", &entities.to_string(), "{}");
}

#[test]
fn json_maps_to_cedar_without_rounding_or_escapes() {
    let parameters = r#"{"whole":5.0,"power":1e3,"least":-9223372036854775808,"cents":-0.25,
        "fine":0.12345,"huge":9223372036854775808,"vague":9007199254740993.0,"none":null,
        "list":[2,null,1,2],"price":{"net":3,"count":3},
        "who":{"__entity":{"type":"Client","id":"ada"}},"what":{"__extn":{"fn":"decimal","arg":"1.0"}}}"#;
    let conditions = [
        "$.whole == 5 && $.power == 1000 && $.least == -9223372036854775808",
        r#"$.cents == decimal("-0.25")"#,
        r#"$.fine == "0.12345" && $.huge == "9223372036854775808" && $.vague like "9*""#,
        "!($ has none) && $.list == [1, 2]",
        r#"$.price.net == decimal("3.0") && $.price.count == 3"#,
        r#"$.who != principal && $.who["__entity"].id == "ada""#,
        r#"$.what != decimal("1.0")"#,
    ];
    assert_all_hold(&conditions, "decimals = '/price/net'", "", parameters);
}

#[test]
fn every_policy_runs_and_one_that_is_missing_blocks() {
    let text = "policy = ['limit', 'limits', 'open']\n[policies]\n\
        limits = { version = 1.5, cedar = 'limits.cedar' }\nopen = { version = 'v2', cedar = 'all.cedar' }";
    let project = project(&paying(text), &[("limits.cedar", LIMITS), ("all.cedar", ALL)]);
    assert_warned(&project, "did you mean `limits`?");
    let blocked = pay(&start(&project), r#"{"amount":500}"#);
    assert_eq!(told(&blocked), "block policy_missing warn large_amount pass");
    assert_eq!(blocked.warnings(), ["large_amount"]);
    let versions = [0, 1, 2].map(|at| judgements(&project)[at]["version"].take());
    assert_eq!(versions, [json!(null), json!("1.5"), json!("v2")]);
}

#[test]
fn changed_rules_and_roles_take_effect_and_broken_rules_do_not() {
    let project = limited(LIMITS, "");
    let mut builder = builder(load(&project));
    builder.watch(true);
    let node = builder.start().unwrap();
    let verdict = || told(&pay(&node, r#"{"amount":1}"#));
    assert_eq!(verdict(), "pass");
    project.write(CONFIG, project.read(CONFIG).replace("'officer'", "'clerk'"));
    wait_until("the role is gone", || verdict() == "block not_permitted");
    project.write("limits.cedar", "permit (");
    assert!(node.reload().wait().is_err());
    assert_eq!(verdict(), "block not_permitted");
    project.write("limits.cedar", ALL);
    wait_until("the mended file is noticed", || verdict() == "pass");
}

#[test]
fn wrong_rules_and_definitions_are_config_errors() {
    let deep = format!(
        "permit (principal, action, resource) when {{ {}true{} }};",
        "(".repeat(5000),
        ")".repeat(5000)
    );
    for (rules, rest, why) in [
        ("// é\npermit (principal, action, resource) when { 1 + };", "", "limits.cedar:2:49: "),
        (&deep, "", "limits.cedar"),
        ("permit (principal == ?principal, action, resource);", "", "would never apply"),
        (&format!("@warn(\"w\") {ALL}"), "", "`@warn` goes on a `forbid`"),
        (&format!("@id(\"a\") {ALL}@id(\"a\") {ALL}"), "", "two rules have the id `a`"),
        (ALL, "entities = 'gone.json'", "gone.json: cannot read it"),
        (ALL, "entities = 'limits.cedar'", "line 1 column 1"),
        (ALL, "wasm = 'probe.wasm'", "trigger = \"warn\""),
        (ALL, "trigger = []", "trigger = \"warn\""),
        (ALL, "trigger = 'warns'", "did you mean `warn`?"),
        (ALL, "fuel = 5", "`fuel` applies only to a policy with `wasm`"),
        (ALL, "state = 'loans'", "Cedar cannot read it"),
    ] {
        assert_refused(&limited(rules, rest), &[why]);
    }
    for (text, why) in [
        ("policy = 'a'\n[policies.a]\nwasm = 'probe.wasm'", "the key `version` is missing"),
        ("policy = 'a'\n[policies.a]\nversion = 1\ncedar = 'a.cedar'", "a.cedar: cannot read it"),
        (
            "policy = 'a'\n[policies.a]\nversion = 1\ntrigger = 'warn'",
            "only to a policy with `cedar`",
        ),
        ("policy = ['a', 'a']", "`a` is named twice"),
    ] {
        assert_refused(&project(&paying(text), &[]), &[why]);
    }
    assert_warned(
        &limited("forbid (principal, action, resource) when { false };", ""),
        "blocks all",
    );
    assert_warned(
        &limited(ALL, "[policies.idle]\nversion = 1\nwasm = 'probe.wasm'"),
        "no action has",
    );
}
