//! Policies that are stages, alone or behind Cedar rules.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::{fs::File, time::Duration};

use stagehost::{Action, Context, Error, Node, Replicated, Verdict};

use super::*;
use crate::support::guest;
use crate::support::web::{Web, whole};

/// A Wasm policy that runs the parameters as its script.
fn scripted(rest: &str) -> Project {
    let text =
        format!("policy = 'fraud'\n[policies.fraud]\nversion = 'b7'\nwasm = 'probe.wasm'\n{rest}");
    project(&paying(&text), &[])
}

#[test]
fn a_wasm_policy_decides_by_its_verdict_and_blocks_when_it_breaks() {
    let project = scripted("fuel = 20_000_000");
    let node = start(&project);
    let sha256 = hex::encode(Sha256::digest(std::fs::read(guest("probe")).unwrap()));
    for (script, decision, error) in [
        (json!([["warn", "odd"], ["warn", "late"]]), "warn odd, late", None),
        (json!([["warn", "odd"], ["drop", "stolen_card"]]), "block stolen_card", None),
        (json!([["fail", "no list"]]), "block policy_error", Some("stage_error: no list")),
        (json!([["trap"]]), "block policy_error", Some("trap")),
        (json!([["spin"]]), "block policy_error", Some("out_of_fuel")),
        (json!([["set-payload", "{}"]]), "block policy_error", Some("sealed")),
        (json!([["emit", "{}"]]), "block policy_error", Some("sealed")),
        (json!([["meta", "host.policy"], ["drop", "$last"]]), "block fraud", None),
        (json!([]), "pass", None),
    ] {
        assert_eq!(told(&pay(&node, &script)), decision, "{script}");
        let evidence = judgements(&project)[0]["evidence"].take();
        assert_eq!((&evidence["kind"], &evidence["sha256"]), (&json!("wasm"), &json!(sha256)));
        let found = evidence["errors"][0].as_str();
        assert_eq!(
            found.map(|it| error.is_some_and(|why| it.starts_with(why))),
            error.map(|_| true),
            "{evidence}"
        );
    }
}

#[test]
fn a_wasm_policy_that_will_not_load_stops_the_start() {
    let project = scripted(&format!("sha256 = '{}'", "0".repeat(64)));
    let error = builder(load(&project)).start().err().unwrap().to_string();
    assert!(error.contains("policy `fraud`: ") && error.contains("probe.wasm"), "{error}");
}

#[test]
fn a_policy_that_a_halt_cuts_short_has_not_blocked() {
    let web = Web::start();
    let project = scripted(&format!("allow-http = '{}'\ndeadline = '10m'", web.url("")));
    let node = start(&project);
    let script = json!([["http", web.url("/silent")], ["warn", "$last"]]).to_string();
    let action = Action::new("pay", script).with_client("ada").with_wait(Duration::ZERO);
    let id = node.invoke(action).wait().unwrap().id().unwrap();
    wait_until("the policy asks", || !web.requests().is_empty());
    assert!(node.shutdown(Duration::from_millis(1)).wait().unwrap().timed_out);
    drop(node);
    let lock = || File::open(project.path("data/lock")).unwrap();
    wait_until("the folder is free", || lock().try_lock().is_ok());

    web.answer(|_| whole("200 OK", "listed"));
    let node = start(&project);
    let record = || node.invocation(&id).unwrap().unwrap();
    wait_until("it has ended", || record().status() != Status::Pending);
    assert_eq!(told(&record()), "warn 200 listed");
}

#[test]
fn code_reads_its_tenants_shared_state_and_changes_nothing() {
    let project = scripted(
        "state = 'risk'\nconfig.process = [['state-get', 'flag'], ['warn', '$last'], ['state-set', 'flag', 'forged']]\n\
         [pipelines.flag]\nbase = 'invoke'\n\
         invoke = { wasm = 'probe.wasm', state = 'risk', config.process = [['state-set', 'flag', 'raised']] }",
    );
    let node = start(&project);
    assert_eq!(told(&pay(&node, "{}")), "warn null");
    assert_eq!(told(&pay(&node, "{}")), "warn null");
    assert_eq!(run(&node, "bot", "flag", "{}").status(), Status::Completed);
    assert_eq!(told(&pay(&node, "{}")), "warn raised");
    assert_eq!(told(&run(&node, "zoe", "pay", "{}")), "warn null");
}

#[test]
fn a_native_policy_outlasts_reloads_and_may_panic() {
    let project = project(&paying("policy = 'quota'"), &[]);
    let mut builder = builder(load(&project));
    let mut seen = 0;
    let quota = move |cx: &mut Context| {
        assert_ne!(cx.payload(), b"0", "a test's own panic");
        seen += 1;
        if seen > 2 { Verdict::drop("used_up") } else { Verdict::Continue }
    };
    builder.policy("quota", 2, quota).unwrap();
    let node = builder.start().unwrap();
    assert_eq!(told(&pay(&node, 0)), "block policy_error");
    assert_eq!(told(&pay(&node, 1)), "pass");
    assert!(node.reload().wait().unwrap().changed.is_empty());
    project.write(CONFIG, paying("policy = 'quota'\nvalidate.schema = {}"));
    assert_eq!(node.reload().wait().unwrap().changed, ["pay"]);
    assert_eq!([told(&pay(&node, 1)), told(&pay(&node, 1))], ["pass", "block used_up"]);
    let judgement = judgements(&project)[0].take();
    assert_eq!(judgement["version"], "2");
    assert_eq!(
        judgement["evidence"],
        json!({ "kind": "native", "version": "2", "verdict": "drop" })
    );

    project.write(
        CONFIG,
        paying("policy = 'quota'\n[policies.quota]\nversion = 3\nwasm = 'probe.wasm'"),
    );
    let error = node.reload().wait().unwrap_err().to_string();
    assert!(error.contains("the config gives its code"), "{error}");
}

#[test]
fn a_native_policy_never_displaces_another() {
    let project = limited(LIMITS, "");
    let mut builder = builder(load(&project));
    let mut add = |name| builder.policy(name, 1, |_: &mut Context| Verdict::Continue).map(|_| ());
    add("own").unwrap();
    for (name, why) in [("limits", "no `trigger`"), ("own", "already"), ("a b", "cannot be a name")]
    {
        assert!(matches!(add(name), Err(Error::Usage(said)) if said.contains(why)), "{name}");
    }
}

#[test]
fn each_worker_gets_its_own_native_policy() {
    let project = project(&paying("policy = 'own'\nconcurrency = 2"), &[]);
    let refuse = |_: &mut Context| Verdict::drop("no");
    let (mut lone, mut cloned) = (builder(load(&project)), builder(load(&project)));
    lone.policy("own", 1, refuse).unwrap();
    assert!(lone.start().err().unwrap().to_string().contains("`Replicated`"));
    cloned.policy("own", 1, Replicated(refuse)).unwrap();
    assert_eq!(told(&pay(&cloned.start().unwrap(), "{}")), "block no");
}

#[test]
fn a_policy_that_gives_way_to_another_worker_has_not_blocked() {
    let rest = "policy = 'own'\nconcurrency = 2\n[policies.own]\nversion = 1\nstate = 'risk'";
    let project = project(&paying(rest), &[]);
    let (mut builder, calls) = (builder(load(&project)), Arc::new(AtomicUsize::new(0)));
    let begun = calls.clone();
    let read_both = move |cx: &mut Context| {
        let [first, second] = if cx.payload() == b"0" { ["a", "b"] } else { ["b", "a"] };
        cx.state_get(first);
        begun.fetch_add(1, SeqCst);
        wait_until("each has its first key", || begun.load(SeqCst) >= 2);
        cx.state_get(second);
        Verdict::Continue
    };
    builder.policy("own", 1, Replicated(read_both)).unwrap();
    let node = builder.start().unwrap();
    std::thread::scope(|scope| {
        let other = scope.spawn(|| told(&pay(&node, 0)));
        assert_eq!([told(&pay(&node, 1)), other.join().unwrap()], ["pass", "pass"]);
    });
    assert_eq!(calls.load(SeqCst), 3, "one gives way, and is judged again");
}

/// Its code passes what is `vouched` for, and tells what triggered it.
fn hybrid(project: &Project) -> (Node, mpsc::Receiver<String>) {
    let (mut builder, (calls, called)) = (builder(load(project)), mpsc::channel());
    let review = move |cx: &mut Context| {
        let [decision, reason] =
            ["host.data-decision", "host.data-reason"].map(|it| cx.meta(it).unwrap_or("-"));
        calls.send(format!("{decision} {reason}")).unwrap();
        let vouched = String::from_utf8_lossy(cx.payload()).contains("vouched");
        if vouched { Verdict::Continue } else { Verdict::drop("unvouched") }
    };
    builder.policy("limits", "r1", review).unwrap();
    (builder.start().unwrap(), called)
}

#[test]
fn in_a_hybrid_the_code_runs_on_its_trigger_and_has_the_last_word() {
    let project = limited(LIMITS, "trigger = 'warn'");
    let (node, called) = hybrid(&project);
    assert_eq!(told(&pay(&node, r#"{"amount":1}"#)), "pass");
    assert_eq!(told(&pay(&node, r#"{"amount":5000,"vouched":1}"#)), "block over_limit");
    let evidence = judgements(&project)[0]["evidence"].take();
    assert_eq!((&evidence["triggered"], &evidence["code"]), (&json!(false), &json!(null)));
    assert_eq!(called.try_iter().count(), 0);

    assert_eq!(told(&pay(&node, r#"{"amount":500}"#)), "block unvouched");
    let cleared = pay(&node, r#"{"amount":500,"vouched":1}"#);
    assert!(told(&cleared) == "pass" && cleared.warnings().is_empty());
    assert_eq!(Vec::from_iter(called.try_iter()), ["warn large_amount"; 2]);
    let judgement = judgements(&project)[0].take();
    let evidence = &judgement["evidence"];
    let parts = [&evidence["kind"], &evidence["data"]["decision"], &evidence["code"]["decision"]];
    assert_eq!(parts, ["hybrid", "warn", "pass"]);
    assert_eq!([&judgement["version"], &evidence["code"]["version"]], ["3", "r1"]);
    assert_eq!(evidence["triggered"], true);
}

#[test]
fn code_can_overrule_a_block_and_never_an_error() {
    let project = limited(LIMITS, "trigger = ['pass', 'block']");
    let (node, called) = hybrid(&project);
    assert_eq!(told(&pay(&node, r#"{"amount":5000,"vouched":1}"#)), "pass");
    assert_eq!(told(&pay(&node, r#"{"amount":1}"#)), "block unvouched");
    assert_eq!(told(&pay(&node, r#"{"vouched":1}"#)), "block policy_error");
    assert_eq!(Vec::from_iter(called.try_iter()), ["block over_limit", "pass -"]);
}

#[test]
fn a_hybrids_code_is_wasm_or_else_missing() {
    let wasm = "trigger = 'warn'\nwasm = 'probe.wasm'\nconfig.process = [['warn', 'reviewed']]";
    for (rest, decision) in [(wasm, "warn reviewed"), ("trigger = 'warn'", "block policy_missing")]
    {
        let project = limited(LIMITS, rest);
        let node = start(&project);
        assert_eq!(told(&pay(&node, r#"{"amount":1}"#)), "pass");
        assert_eq!(told(&pay(&node, r#"{"amount":500}"#)), decision);
    }
    assert_warned(&limited(LIMITS, "trigger = 'warn'"), "has no `wasm`");
}
