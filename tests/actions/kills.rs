//! The lending service gets SIGKILL at every step. The books are audited while it is dead, and
//! again once it has resumed by itself. `KILLS_SEED` and `KILLS` choose another random run.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{env, thread};

use serde_json::Value;

use super::lending::books::{Books, text};
use super::lending::service::{Dormant, Service, each, gist, loan, offer, request, secured};
use crate::support::sender::Sender;

const BUILTINS: [&str; 14] = [
    "auth",
    "rate-limit",
    "permit",
    "record",
    "validate",
    "policy",
    "transition",
    "invoke",
    "events",
    "adapters",
    "provenance",
    "cost",
    "observe",
    "notify",
];
const ACCEPTED: [&str; 3] = ["loan.offered", "collateral.pledged", "loan.accepted"];
const UNDONE: [&str; 4] =
    ["loan.offered", "collateral.pledged", "collateral.released", "loan.withdrawn"];

/// After each of these stages, a gate asks the mock for `/ACTION/STAGE`, and waits for its answer.
fn gated(service: Dormant, action: &str, stages: &[&str]) -> Dormant {
    let gate = |stage: &&str| {
        format!(
            "{{ name = 'after-{stage}', after = '{stage}', wasm = 'probe.wasm', deadline = '1h', \
             allow-http = '${{BANK}}', config.process = [['http', '${{BANK}}/{action}/{stage}']] }}"
        )
    };
    let gates = Vec::from_iter(stages.iter().map(gate)).join(", ");
    service.with(&format!("pipelines.'lending.{action}'.stages = [{gates}]"))
}

struct Crash {
    service: Service,
    /// As the kill left them.
    dead: Books,
    /// Once the next run has ended all that was pending, with no caller's help.
    resumed: Books,
    /// To the caller, who then sends the request again.
    answer: Value,
}

/// Kills the node while this action waits for the mock's answer at `path`.
fn crash(service: Service, path: &str, action: &str, parameters: &Value) -> Crash {
    println!("killing {action} at {path}");
    let key = format!("idempotency-key: {}", text(&parameters["loan_id"]));
    let request = request("officer", action, parameters, &[&key, "prefer: wait=300"]);
    let held = service.hold(path);
    let mut caller = service.send(request.clone());
    service.wait_at(&held);
    let dormant = service.kill();
    drop(held);
    assert!(caller.answer().is_none(), "it was answered before it had ended");
    let dead = Books::audit(&dormant.project);
    let service = dormant.start();
    let resumed = service.settled();
    let answer = service.send(request).answer().unwrap();
    assert_eq!(answer.head.contains("idempotent-replayed"), dead.pending > 0, "{answer:?}");
    Crash { service, dead, resumed, answer: answer.json() }
}

fn count(calls: &[Value], loan: &str) -> usize {
    calls.iter().filter(|call| call["loan"] == loan).count()
}

#[test]
fn after_each_built_in() {
    // With these, every built-in has work to do in this one action.
    let rest = "[pipelines.'lending.accept_offer']\nrate-limit.max = 100\npolicy = 'anyone'\nto.file = 'results'\n\
        [policies.anyone]\nversion = '1'\nwasm = 'probe.wasm'";
    let mut service = gated(Dormant::new().with(rest), "accept_offer", &BUILTINS).start();
    let place = |stage| BUILTINS.iter().position(|it| *it == stage).unwrap();
    for (at, stage) in BUILTINS.into_iter().enumerate() {
        service.done("make_offer", &offer(stage, "acme:1", 100));
        let crash = crash(service, &format!("/accept_offer/{stage}"), "accept_offer", &loan(stage));
        service = crash.service;
        let (is_recorded, is_applied) = (at >= place("record"), at >= place("events"));
        let accepted = |books: &Books| books.history(stage).contains(&"loan.accepted");
        assert_eq!((crash.dead.pending, accepted(&crash.dead)), (is_recorded.into(), is_applied));
        assert_eq!(accepted(&crash.resumed), is_recorded);

        assert_eq!(crash.answer["status"], "completed", "{}", crash.answer);
        assert_eq!(service.settled().history(stage), ["loan.offered", "loan.accepted"]);
        assert_eq!(count(&service.calls("/payouts"), stage), 1);
        assert_eq!(each(&crash.answer["adapters"], "status")[1], "succeeded");
        assert_eq!(each(&crash.answer["policies"], "decision"), ["pass"]);
        let result = format!(r#""loan_id":"{stage}""#);
        service
            .node
            .wait_for("`to` has the result", || service.project.read("results").contains(&result));
    }
    let charged = "SELECT price FROM costs WHERE action = 'lending.accept_offer'";
    assert_eq!(service.project.query(charged), 250_000 * BUILTINS.len() as i64);
}

#[test]
fn while_the_bank_has_a_request() {
    let mut service = Service::start();
    for (id, registrations, statuses) in
        [("registrations", 2, ["succeeded", "succeeded"]), ("payouts", 1, ["succeeded", "unknown"])]
    {
        service.done("make_offer", &offer(id, "acme:1", 100));
        let crash = crash(service, &format!("/{id}"), "accept_offer", &loan(id));
        service = crash.service;
        assert_eq!(crash.dead.history(id), ["loan.offered", "loan.accepted"]);
        assert_eq!(crash.answer["status"], "completed");
        assert_eq!(each(&crash.answer["adapters"], "status"), statuses);
        assert_eq!(count(&service.calls("/registrations"), id), registrations);
        assert_eq!(count(&service.calls("/payouts"), id), 1);
    }
    let requests = service.bank.received();
    let keys = [0, 1].map(|n| requests[n].header("idempotency-key").unwrap());
    assert_eq!(keys[0], keys[1], "the bank could not tell that it is a repeat");
}

/// In each of these children: before it is recorded, before it is applied, and after that.
fn in_a_saga(children: &[(&str, usize)], value: u64, history: &[&str], steps: [&str; 3]) {
    const PLACES: [&str; 3] = ["auth", "invoke", "events"];
    let gate = |service, (child, _): &(&str, usize)| gated(service, child, &PLACES);
    let mut service = children.iter().fold(Dormant::new(), gate).start();
    let places = children.iter().flat_map(|child| PLACES.map(|stage| (*child, stage)));
    for (n, ((child, events_before), stage)) in places.enumerate() {
        let id = format!("L{n}");
        let terms = secured(&id, &format!("acme:{n}"), value);
        let crash = crash(service, &format!("/{child}/{stage}"), "originate", &terms);
        service = crash.service;
        assert_eq!(
            crash.dead.history(&id),
            history[..events_before + usize::from(stage == "events")]
        );
        assert_eq!(crash.resumed.history(&id), history);
        assert_eq!(each(&crash.answer["steps"], "status"), steps);
        let records = service.records(&["--correlation-id", text(&crash.answer["correlation_id"])]);
        let actions = BTreeSet::from_iter(records.iter().map(|it| text(&it["action"])));
        assert_eq!(actions.len(), records.len(), "a child ran twice: {records:?}");
        assert_eq!(count(&service.calls("/payouts"), &id), usize::from(history == ACCEPTED));
    }
}

#[test]
fn in_each_step_of_the_saga() {
    in_a_saga(
        &[("make_offer", 0), ("pledge", 1), ("accept_offer", 2)],
        25_000,
        &ACCEPTED,
        ["completed"; 3],
    );
}

#[test]
fn in_each_undo_of_the_saga() {
    in_a_saga(&[("release", 2), ("withdraw_offer", 3)], 1, &UNDONE, ["undone", "undone", "failed"]);
}

#[test]
fn before_the_first_step_of_the_saga_and_after_its_last() {
    let mut service = gated(Dormant::new(), "originate", &["record", "invoke", "events"]).start();
    for (stage, done) in [("record", 0), ("invoke", 3), ("events", 3)] {
        let terms = secured(stage, "acme:1", 25_000);
        let crash = crash(service, &format!("/originate/{stage}"), "originate", &terms);
        service = crash.service;
        assert_eq!(crash.dead.history(stage), ACCEPTED[..done]);
        assert_eq!(crash.resumed.history(stage), ACCEPTED);
        assert_eq!(crash.answer["result"]["accept"]["status"], "accepted", "{}", crash.answer);
    }
}

/// Sends one request after another, each with a key, and after a kill the unanswered one again.
struct Caller {
    number: usize,
    random: fastrand::Rng,
    /// The last is next. Each has the answer that it must get.
    due: Vec<(String, &'static str)>,
    answers: Vec<Value>,
}

impl Caller {
    fn plan_a_loan(&mut self) {
        let (client, tenant) = [("officer", "acme"), ("globex", "globex")][self.number % 2];
        let id = format!("L{}-{}", self.number / 2, self.answers.len());
        let borrower = format!("{tenant}:{}", self.random.u64(..));
        // Small loans share a borrower, so that their changes meet in one key.
        let small = || ("make_offer", offer(&id, &format!("{tenant}:0"), 1), "200 completed");
        let plan = match self.random.u8(..4) {
            0 => vec![small(), ("accept_offer", loan(&id), "200 completed")],
            1 => vec![small(), ("withdraw_offer", loan(&id), "200 completed")],
            2 => vec![("originate", secured(&id, &borrower, 25_000), "200 completed")],
            _ => vec![("originate", secured(&id, &borrower, 1), "422 failed invoke step_failed")],
        };
        let key = format!("idempotency-key: {id}");
        let headers = [&key, "prefer: wait=300"];
        let requests =
            plan.iter().map(|(action, body, end)| (request(client, action, body, &headers), *end));
        self.due.extend(requests.rev());
    }

    /// Answers whether the node is still there.
    fn ask(&mut self, sender: &mut Sender) -> bool {
        if self.due.is_empty() {
            self.plan_a_loan();
        }
        sender.send(&self.due.last().unwrap().0);
        let Some(answer) = sender.answer() else { return false };
        assert_eq!(gist(&answer), self.due.pop().unwrap().1, "{}", answer.body);
        self.answers.push(answer.json());
        true
    }
}

#[test]
fn at_random_under_load() {
    let setting = |name, default: u64| env::var(name).map_or(default, |it| it.parse().expect(name));
    let (seed, kills) = (setting("KILLS_SEED", 1), setting("KILLS", 12));
    println!("KILLS_SEED={seed} KILLS={kills}");
    let mut random = fastrand::Rng::with_seed(seed);
    let caller =
        |number| Caller { number, random: random.fork(), due: Vec::new(), answers: Vec::new() };
    let mut callers: Vec<_> = (0..8).map(caller).collect();
    let (mut service, mut interrupted) = (Service::start(), 0);
    for _ in 0..kills {
        let (answers, moment) = (&AtomicUsize::new(0), random.usize(..24));
        let dormant = thread::scope(|scope| {
            for caller in &mut callers {
                let mut sender = Sender::connect(service.at);
                scope.spawn(move || {
                    while caller.ask(&mut sender) {
                        answers.fetch_add(1, SeqCst);
                    }
                });
            }
            service.node.wait_for("its time has come", || answers.load(SeqCst) >= moment);
            thread::sleep(Duration::from_micros(random.u64(..10_000)));
            service.kill()
        });
        interrupted += Books::audit(&dormant.project).pending;
        service = dormant.start();
    }
    println!("{interrupted} were pending at a kill");
    assert!(interrupted > 0, "no kill has met an invocation");
    service.settled();
    for caller in &mut callers {
        while !caller.due.is_empty() {
            assert!(caller.ask(&mut Sender::connect(service.at)));
        }
    }

    let books = service.settled();
    assert!(books.machine.values().all(|state| state != "offered"), "{:?}", books.machine);
    let records = service.records(&[]);
    let end = |it: &Value| ["id", "status", "result", "events"].map(|key| it[key].to_string());
    let answered = BTreeSet::from_iter(callers.iter().flat_map(|it| &it.answers).map(end));
    let asked = records.iter().filter(|it| it["parent"].is_null());
    assert_eq!(
        BTreeSet::from_iter(asked.map(end)),
        answered,
        "the ledger is not what callers were told"
    );
    let payouts = service.calls("/payouts");
    for record in records.iter().filter(|it| it["adapters"].is_array()) {
        let (loan, status) = (&record["result"], text(&record["adapters"][1]["status"]));
        let paid = payouts
            .iter()
            .any(|it| it["loan"] == loan["loan_id"] && it["account"] == loan["borrower"]);
        assert!(status == "unknown" || status == "succeeded" && paid, "{record}");
    }
}
