//! Actions that run other actions, and undo them.

use serde_json::{Value, json};
use stagehost::{Config, Context, Node, Verdict};

use super::judged;
use super::shop::*;
use crate::support::{Project, wait_until};

/// `slow` does not end while its request is held.
const ACTIONS: &str = "[reserve]\n[release]\n[charge]\n[refund]\n[refuse]\n[broken]\n[flaky]
    [slow]
    adapters = { name = 'held', url = 'WEB/held', timeout = '1h' }
    [guarded]
    permit.roles = ['boss']";
const RESERVE: &str = "{ action = 'reserve', undo = 'release' }";

/// The saga `order`, with those actions.
fn order(steps: &[&str]) -> String {
    format!("{ACTIONS}\n[order]\ninvoke.saga = [{}]", steps.join(", "))
}

/// The kinds that have been handled, in order.
fn kinds(shop: &Shop) -> String {
    let calls = shop.calls();
    Vec::from_iter(calls.iter().map(|call| call.split(' ').next().unwrap())).join(" ")
}

#[track_caller]
fn assert_failed(answer: &Value, steps: &str) {
    assert_eq!(
        (&answer["reason"], &answer["result"]),
        (&json!("step_failed"), &Value::Null),
        "{answer}"
    );
    assert_eq!(statuses(&answer["steps"]), steps);
}

#[test]
fn steps_run_in_order_and_read_earlier_results() {
    let shop = Shop::new();
    let node = shop.start(&order(&[
        RESERVE,
        "{ name = 'pay', action = 'charge', parameters = { sum = '{/steps/reserve/n}', by = '{/client}', gone = '{/parameters/gone}' } }",
        "{ name = 'again', action = 'charge', parameters = '{/steps/pay/sum}' }",
    ]));
    let request =
        || action("order", r#"{"n":1.10}"#).with_correlation_id("c-1").with_idempotency_key("k");
    let ended = node.invoke(request()).wait().unwrap();
    let result = r#"{"reserve":{"n":1.10},"pay":{"sum":1.10,"by":"ada"},"again":1.10}"#;
    assert_eq!(ended.result().map(str::from_utf8), Some(Ok(result)));
    let answer = ask(&node, request());
    assert_eq!(
        shop.calls(),
        [r#"reserve {"n":1.10}"#, r#"charge {"sum":1.10,"by":"ada"}"#, "charge 1.10"]
    );
    let id = answer["steps"][1]["id"].as_str().unwrap();
    assert!(id.starts_with("act_") && answer["id"] != id);
    assert_eq!(
        answer["steps"][1],
        json!({ "name": "pay", "action": "charge", "id": id, "status": "completed" })
    );
    let children = format!(
        "SELECT count(*) FROM invocations WHERE client = 'ada' AND facts ->> 'correlation_id' = 'c-1'
         AND facts ->> 'parent' = '{}' AND facts ->> 'trace_id' = '{}'",
        answer["id"].as_str().unwrap(),
        answer["trace_id"].as_str().unwrap(),
    );
    assert_eq!(shop.project.query(&children), 3);
}

#[test]
fn a_failure_undoes_finished_steps_in_reverse() {
    let shop = Shop::new();
    let node = shop.start(&order(&[
        "{ action = 'reserve', parameters = { m = '{/parameters/n}' }, undo = 'release' }",
        "{ name = 'note', action = 'reserve' }",
        "{ action = 'charge', undo = { action = 'refund', parameters = ['{/steps/charge/n}'] } }",
        "{ action = 'refuse', undo = 'broken' }",
        "{ action = 'broken' }",
    ]));
    let answer = invoke(&node, "order", r#"{"n":7}"#);
    assert_failed(&answer, "reserve undone, note completed, charge undone, refuse failed");
    assert_eq!((&answer["status"], &answer["stage"]), (&json!("failed"), &json!("invoke")));
    assert_eq!(answer["detail"], "step `refuse` failed with sold_out");
    assert_eq!(shop.calls()[3..], [r#"refuse {"n":7}"#, "refund [7]", r#"release {"m":7}"#]);
    let undo = &answer["steps"][2]["undo"];
    assert!(undo["id"].is_string());
    assert_eq!(
        *undo,
        json!({ "action": "refund", "id": undo["id"], "status": "completed", "attempts": 1 })
    );
}

#[test]
fn a_step_needs_its_own_permit_and_its_parameters() {
    for (step, reason) in [
        ("{ name = 'b', action = 'guarded' }", "missing_role"),
        ("{ name = 'b', action = 'charge', parameters = '{/steps/reserve/gone}' }", "bad_template"),
    ] {
        let shop = Shop::new();
        let answer = invoke(&shop.start(&order(&[RESERVE, step])), "order", "{}");
        assert_failed(&answer, "reserve undone, b failed");
        assert_eq!(
            (&answer["steps"][1]["reason"], &answer["steps"][1]["id"]),
            (&json!(reason), &Value::Null)
        );
        assert_eq!(kinds(&shop), "reserve release");
    }
}

#[test]
fn a_saga_ends_with_the_status_of_the_child_that_was_judged() {
    let judged = "[strict]\nvalidate = 'schema.json'\n[banned]\npolicy = ['never']";
    for (step, status) in [("strict", "validation_failed"), ("banned", "blocked_by_policy")] {
        let shop = Shop::new();
        shop.project.write("schema.json", r#"{"required":["n"]}"#);
        shop.project.write("never.cedar", "forbid (principal, action, resource);");
        let saga = order(&[RESERVE, &format!("{{ action = '{step}' }}")]);
        let policy = "policies.never = { version = 1, cedar = 'never.cedar' }";
        let answer = invoke(&shop.start(&format!("{policy}\n{saga}\n{judged}")), "order", "{}");
        assert_failed(&answer, &format!("reserve undone, {step} failed"));
        assert_eq!(
            (answer["status"].as_str(), kinds(&shop).as_str()),
            (Some(status), "reserve release")
        );
    }
}

#[test]
fn a_saga_that_has_begun_ends_though_the_ledger_is_full() {
    let shop = Shop::new();
    let steps = order(&[RESERVE, "{ action = 'slow' }", "{ action = 'refund' }"]);
    let node = shop.start(&format!("node.max-ledger = '1MiB'\n{steps}"));
    let hold = shop.web.seen.hold.write();
    peek(&node, "order", "k");
    shop.wait_for_requests(1);
    for size in [50_000, 2_000, 0] {
        let fill = || invoke(&node, "charge", &"x".repeat(size));
        wait_until("the ledger is full", || fill()["reason"] == "ledger_full");
    }
    drop(hold);
    let pending = "SELECT count(*) FROM invocations WHERE status = 'pending'";
    wait_until("the saga ends", || shop.project.query(pending) == 0);
    let answer = ended(&shop.restart(node, &steps), "order", "k");
    assert_eq!(statuses(&answer["steps"]), "reserve completed, slow completed, refund completed");
    assert_eq!(kinds(&shop).matches("refund").count(), 1);
}

#[test]
fn an_undo_is_tried_five_times_and_then_the_rest_go_on() {
    let shop = Shop::new();
    let node = shop.start(&order(&[
        RESERVE,
        "{ name = 'a', action = 'charge', undo = { action = 'flaky', backoff = '1ms' } }",
        "{ name = 'b', action = 'charge', undo = { action = 'broken', backoff = '1ms' } }",
        "{ name = 'c', action = 'charge', undo = { action = 'refund', parameters = '{/steps/c/gone}' } }",
        "{ action = 'refuse' }",
    ]));
    let answer = invoke(&node, "order", "{}");
    assert_failed(&answer, "reserve undone, a undone, b undo_failed, c undo_failed, refuse failed");
    assert!(
        kinds(&shop)
            .ends_with("refuse broken broken broken broken broken flaky flaky flaky release")
    );
    assert_eq!(
        [1, 2, 3].map(|at| answer["steps"][at]["undo"]["attempts"].as_u64()),
        [3, 5, 0].map(Some)
    );
    assert_eq!(answer["steps"][1]["undo"].get("reason"), None);
    let warning = "step `b` is not undone, as its undo failed with stage_error: out of order";
    assert_eq!(answer["warnings"][1], warning);
}

#[test]
fn results_that_are_too_large_together_are_undone() {
    let shop = Shop::new();
    let steps =
        order(&[RESERVE, "{ action = 'charge', undo = 'refund' }", "{ action = 'broken' }"]);
    let node = shop.start(&format!("node.max-message = '1KiB'\n{steps}"));
    let answer = invoke(&node, "order", &json!("x".repeat(600)).to_string());
    assert_failed(&answer, "reserve undone, charge undone");
    assert!(answer["detail"].as_str().unwrap().contains("too_large"), "{answer}");
}

#[test]
fn a_saga_can_be_a_step_and_have_adapters() {
    let shop = Shop::new();
    let node = shop.start(&format!(
        "{}
        [good]
        invoke.saga = {{ action = 'charge' }}
        adapters = {{ name = 'mail', url = 'WEB', input = '{{/result/charge}}' }}
        [both]
        invoke.saga = [{{ action = 'good', undo = 'refund' }}, {{ action = 'order' }}]",
        order(&[RESERVE, "{ action = 'refuse' }"])
    ));
    let answer = invoke(&node, "both", "[1]");
    assert_failed(&answer, "good undone, order failed");
    assert_eq!(kinds(&shop), "charge reserve refuse release refund");
    assert_eq!(shop.web.received()[0].text(), "[1]");
}

#[test]
fn many_sagas_run_at_once() {
    let shop = Shop::new();
    let node = shop.start(&order(&[RESERVE, "{ action = 'slow' }", "{ action = 'charge' }"]));
    let keys = Vec::from_iter((0..50).map(|key| key.to_string()));
    let hold = shop.web.seen.hold.write();
    keys.iter().for_each(|key| assert_eq!(peek(&node, "order", key)["status"], "pending"));
    wait_until("all are at their second step", || shop.calls().len() == 100);
    drop(hold);
    keys.iter().for_each(|key| assert_eq!(ended(&node, "order", key)["status"], "completed"));
    assert_eq!(shop.calls().len(), 150);
}

#[test]
fn a_restart_in_a_step_or_in_an_undo_runs_nothing_twice() {
    for (steps, pending, last, ran) in [
        (
            [RESERVE, "{ action = 'slow' }", "{ action = 'charge' }"],
            "reserve completed, slow pending",
            "reserve completed, slow completed, charge completed",
            "reserve slow charge",
        ),
        (
            [RESERVE, "{ action = 'charge', undo = 'slow' }", "{ action = 'refuse' }"],
            "reserve completed, charge completed, refuse failed",
            "reserve undone, charge undone, refuse failed",
            "reserve charge refuse slow release",
        ),
    ] {
        let shop = Shop::new();
        let (node, _hold) = (shop.start(&order(&steps)), shop.web.seen.hold.write());
        peek(&node, "order", "k");
        shop.wait_for_requests(1);
        let midway = peek(&node, "order", "k");
        assert_eq!(
            (statuses(&midway["steps"]).as_str(), midway["steps"][0].get("work")),
            (pending, None)
        );
        let node = shop.restart(node, &order(&steps));
        assert_eq!(statuses(&ended(&node, "order", "k")["steps"]), last);
        assert_eq!(kinds(&shop), ran);
    }
}

const HALFWAY: [&str; 3] = [
    "{ action = 'reserve', undo = { action = 'release', parameters = '{/steps/reserve/n}' } }",
    "{ action = 'slow', undo = 'refund' }",
    "{ action = 'refuse' }",
];

#[test]
fn a_saga_keeps_its_steps_through_a_reload() {
    let shop = Shop::new();
    let (node, hold) = (shop.start(&order(&HALFWAY)), shop.web.seen.hold.write());
    peek(&node, "order", "k");
    shop.wait_for_requests(1);
    shop.configure(&order(&["{ name = 'reserve', action = 'charge', undo = 'broken' }"]));
    node.reload().wait().unwrap();
    drop(hold);
    assert_failed(&ended(&node, "order", "k"), "reserve undone, slow undone, refuse failed");
    assert_eq!(shop.calls()[3..], [r#"refund {"n":1}"#, "release 1"]);
    assert_eq!(statuses(&invoke(&node, "order", "{}")["steps"]), "reserve completed");
}

#[test]
fn a_saga_whose_next_action_is_gone_is_undone() {
    let shop = Shop::new();
    let (node, _hold) = (shop.start(&order(&HALFWAY)), shop.web.seen.hold.write());
    peek(&node, "order", "k");
    shop.wait_for_requests(1);
    let node = shop.restart(node, &order(&[RESERVE]).replace("[refuse]", ""));
    let answer = ended(&node, "order", "k");
    assert_failed(&answer, "reserve undone, slow undone, refuse failed");
    assert_eq!(answer["steps"][2]["reason"], "unknown_action");
}

#[test]
fn a_step_that_has_run_is_undone_though_the_config_would_now_refuse_it() {
    let without_saga = format!("{ACTIONS}\n[order]");
    for after in [
        order(&HALFWAY).replace("[slow]", "[slow]\npermit.roles = ['boss']"),
        without_saga.replace("[slow]", "[other]"),
    ] {
        let shop = Shop::new();
        let (node, _hold) = (shop.start(&order(&HALFWAY)), shop.web.seen.hold.write());
        peek(&node, "order", "k");
        shop.wait_for_requests(1);
        let node = shop.restart(node, &after);
        assert_failed(&ended(&node, "order", "k"), "reserve undone, slow undone, refuse failed");
        assert_eq!(kinds(&shop), "reserve slow refuse refund release");
    }
}

/// The saga `order` of these steps. `pay` echoes, `crash` panics in its handler, and `late` panics
/// once its change is applied.
fn with_panics(steps: &str) -> (Project, Node) {
    let project = judged::project(
        &judged::paying(&format!(
            "[pipelines.crash]\nbase = 'invoke'\n[pipelines.late]\nbase = 'invoke'\n\
             [pipelines.order]\nbase = 'invoke'\ninvoke.saga = [{steps}]"
        )),
        &[],
    );
    let mut builder = judged::builder(judged::load(&project));
    let crash = |_: &mut Context| -> Verdict { panic!("for operators only") };
    builder.pipeline("crash").unwrap().replace("invoke", "invoke", crash).unwrap();
    let echo = |_: &mut Context| Verdict::Continue;
    builder.pipeline("late").unwrap().replace("invoke", "invoke", echo).unwrap();
    builder.pipeline("late").unwrap().insert_after("events", "redact", crash).unwrap();
    let node = builder.start().unwrap();
    (project, node)
}

#[test]
fn a_caller_is_never_told_the_text_of_a_panic() {
    let undone = "{ action = 'pay', undo = { action = 'crash', backoff = '1ms' } }";
    let (project, node) = with_panics(&format!("{undone}, {{ action = 'crash' }}"));
    let [crash, late, order] =
        ["crash", "late", "order"].map(|it| judged::answer(&judged::run(&node, "ada", it, "{}")));
    for answer in [&crash, &late, &order] {
        assert!(!answer.to_string().contains("for operators only"), "{answer}");
    }
    assert_eq!(crash["detail"], "the stage crashed");
    assert_eq!(late["warnings"], json!(["`redact` stopped with trap: the stage crashed"]));
    assert_eq!(order["detail"], "step `crash` failed with trap: the stage crashed");
    assert_failed(&order, "pay undo_failed, crash failed");
    let kept = "SELECT count(*) FROM invocations
                WHERE action IN ('late', 'order') AND facts LIKE '%for operators only%'";
    assert_eq!(project.query(kept), 2);
}

#[test]
fn a_result_that_is_withheld_is_no_value_to_later_steps() {
    let next = "{ action = 'pay', parameters = { got = '{/steps/late}' } }";
    let (_project, node) = with_panics(&format!("{{ action = 'late' }}, {next}"));
    let answer = judged::answer(&judged::run(&node, "ada", "order", "{}"));
    assert_eq!(answer["result"], json!({ "late": null, "pay": {} }));
}

#[test]
fn a_stage_that_could_stop_a_finished_saga_is_warned_of() {
    for (anchor, count) in [("invoke", 1), ("events", 0)] {
        let (shop, saga) = (Shop::new(), order(&[RESERVE]));
        shop.configure(&format!(
            "{saga}\nstages = [{{ name = 'late', wasm = 'a.wasm', after = '{anchor}' }}]"
        ));
        let config = Config::load(shop.project.path("stagehost.toml")).unwrap();
        let warnings = config.warnings().iter().map(ToString::to_string);
        assert_eq!(warnings.filter(|it| it.contains("if stage `late` stops")).count(), count);
    }
}

#[test]
fn mistakes_in_the_config_are_named() {
    let many = Vec::from_iter((0..65).map(|at| format!("{{ name = 's{at}', action = 'charge' }}")))
        .join(", ");
    for (steps, expected) in [
        ("", "a saga needs a step"),
        (&many, "64 steps at most"),
        ("{ action = 'reserv' }", "no action `reserv`; did you mean `reserve`?"),
        ("{ action = 'reserve', undo = 'releas' }", "no action `releas`"),
        ("{ action = 'charge' }, { action = 'charge' }", "another step `charge`"),
        ("{ action = 'charge', parameters = '{/steps/charge}' }", "`charge` has no result yet"),
        (
            "{ action = 'charge', undo = { action = 'refund', parameters = '{/steps/slow}' } }, { action = 'slow' }",
            "`slow` has no result yet",
        ),
        (
            "{ action = 'slow' }, { action = 'charge', parameters = '{/steps/slo}' }",
            "no step `slo`; did you mean `slow`?",
        ),
        ("{ action = 'charge', parameters = '{/result}' }", "cannot start with `/result`"),
        ("{ action = 'order' }", "for ever: order -> order"),
        (
            "{ action = 'charge', undo = 'other' }]\n[other]\ninvoke.saga = [{ action = 'order' }",
            "order -> other -> order",
        ),
        ("{ action = 'charge', undoo = 'refund' }", "did you mean `undo`?"),
    ] {
        let found = problems(&order(&[steps]).replace("WEB", "http://127.0.0.1"));
        assert!(found.contains(expected), "{steps}: {found}");
    }
}
