//! Holds the lending service's state, machine, events and records against one another.

use std::collections::{BTreeMap, BTreeSet};

use rusqlite::{Connection, OpenFlags};
use serde_json::{Value, json};

use super::service::Service;
use crate::support::Project;

/// What a ledger holds at one moment.
pub struct Books {
    /// By `TENANT/KEY`.
    pub state: BTreeMap<String, Value>,
    /// By `TENANT/LOAN`.
    pub machine: BTreeMap<String, String>,
    pub events: Vec<Event>,
    pub pending: usize,
}

pub struct Event {
    pub tenant: String,
    pub kind: String,
    pub loan: Value,
}

impl Books {
    /// Reads them, and asserts that they agree. The node may be running, or killed.
    #[track_caller]
    pub fn audit(project: &Project) -> Self {
        // Before the ledger is read, as that only grows.
        let told: Vec<_> = journal(project).into_values().collect();
        // A writer would fold the log into the file, which is for the next start to do.
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY;
        let mut ledger =
            Connection::open_with_flags(project.path("data/ledger.db"), flags).unwrap();
        let ledger = ledger.transaction().unwrap();
        let keys = |kind: &str, name: &str| {
            let from =
                format!("keys JOIN spaces USING (space) WHERE kind = '{kind}' AND name = '{name}'");
            rows(&ledger, ["key", "value"], &from).into_iter()
        };
        let from = "events LEFT JOIN invocations ON invocations.stamp = invocation ORDER BY number";
        let events = rows(&ledger, ["tenant", "kind", "payload"], from).into_iter();
        let books = Self {
            state: keys("shared-state", "books").map(|[key, value]| (key, parse(&value))).collect(),
            machine: keys("machine", "loan").map(|[key, state]| (key, state)).collect(),
            events: events
                .map(|[tenant, kind, loan]| Event { tenant, kind, loan: parse(&loan) })
                .collect(),
            pending: rows(&ledger, ["stamp"], "invocations WHERE status = 'pending'").len(),
        };
        let (state, machine) = replay(&books.events);
        assert_eq!(books.state, state, "the state is not what the events add up to");
        assert_eq!(books.machine, machine, "the machine is not where the events lead");
        let astray = "invocations WHERE (SELECT count(*) FROM events WHERE invocation = invocations.stamp)
                != (result IS NOT NULL AND action NOT IN ('lending.quote', 'lending.get_loan', 'lending.originate'))
            OR status != 'pending' AND (status = 'completed') != (result IS NOT NULL)";
        let astray = rows(&ledger, ["action", "status", "parameters"], astray);
        assert!(astray.is_empty(), "their status, result and events disagree: {astray:?}");
        for (tenant, kind, loan) in told {
            let known = |it: &Event| it.tenant == tenant && it.kind == kind && it.loan == loan;
            assert!(books.events.iter().any(known), "{kind} was told, and is not applied: {loan}");
        }
        books
    }

    /// The kinds of the events of one loan.
    pub fn history(&self, loan: &str) -> Vec<&str> {
        let own = self.events.iter().filter(|event| event.loan["loan_id"] == loan);
        own.map(|event| event.kind.as_str()).collect()
    }
}

impl Service {
    /// Waits until nothing is pending and the journal has every event, and then audits.
    #[track_caller]
    pub fn settled(&self) -> Books {
        let count = |rows: &str| self.project.query(&format!("SELECT count(*) FROM {rows}"));
        self.node
            .wait_for("none is pending", || count("invocations WHERE status = 'pending'") == 0);
        let events = count("events") as usize;
        self.node
            .wait_for("the journal has every event", || journal(&self.project).len() >= events);
        assert_eq!((journal(&self.project).len(), count("dead_letters")), (events, 0));
        let books = Books::audit(&self.project);

        let payouts = self.calls("/payouts");
        let paid: BTreeSet<_> =
            payouts.iter().map(|it| (text(&it["account"]), text(&it["loan"]))).collect();
        assert_eq!(paid.len(), payouts.len(), "a loan was paid twice: {payouts:?}");
        let accepted = books.events.iter().filter(|event| event.kind == "loan.accepted");
        let accepted = accepted.map(|it| (text(&it.loan["borrower"]), text(&it.loan["loan_id"])));
        assert!(paid.is_subset(&accepted.collect()), "a loan was paid, and is not accepted");
        books
    }
}

/// The tenant, kind and payload of what has reached the pipeline `journal`, by event id.
pub fn journal(project: &Project) -> BTreeMap<String, (String, String, Value)> {
    let mut told = BTreeMap::new();
    for tenant in ["acme", "globex"] {
        let lines = project.read(&format!("data/events/{tenant}.jsonl"));
        // A line may be cut short, by a kill or because it is being written.
        for line in lines.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
            let event = (tenant.into(), text(&line["kind"]).into(), parse(text(&line["payload"])));
            let before = told.insert(text(&line["headers"]["event-id"]).into(), event.clone());
            assert!(before.is_none_or(|before| before == event), "two events have one id: {line}");
        }
    }
    told
}

/// The state and the machine that these events, each applied once, would leave.
fn replay(events: &[Event]) -> (BTreeMap<String, Value>, BTreeMap<String, String>) {
    let (mut state, mut machine) = (BTreeMap::<String, Value>::new(), BTreeMap::new());
    for Event { tenant, kind, loan } in events {
        let (id, amount) = (text(&loan["loan_id"]), loan["amount"].as_i64().unwrap());
        let before = state.insert(format!("{tenant}/loan/{id}"), loan.clone()).unwrap_or_default();
        let asset = |loan: &Value| format!("{tenant}/asset/{}", text(&loan["collateral"]["asset"]));
        let (from, exposure, accepted) = match kind.as_str() {
            "loan.offered" => (None, amount, 0),
            "loan.withdrawn" => (Some("offered"), -amount, 0),
            "loan.accepted" => (Some("offered"), 0, 1),
            "collateral.pledged" => {
                assert_eq!(state.insert(asset(loan), id.into()), None, "{id} was pledged twice");
                continue;
            }
            "collateral.released" => {
                state.remove(&asset(&before));
                continue;
            }
            other => panic!("an event of the kind {other}"),
        };
        let was = machine.insert(format!("{tenant}/{id}"), kind["loan.".len()..].to_owned());
        assert_eq!(was.as_deref(), from, "{kind} of {id} is no legal move");
        let sums =
            state.entry(format!("{tenant}/borrower/{}", text(&loan["borrower"]))).or_default();
        let add = |key: &str, more: i64| sums[key].as_i64().unwrap_or(0) + more;
        *sums =
            json!({ "exposure": add("exposure", exposure), "accepted": add("accepted", accepted) });
    }
    (state, machine)
}

fn rows<const N: usize>(ledger: &Connection, columns: [&str; N], from: &str) -> Vec<[String; N]> {
    let columns = columns.map(|name| format!("CAST({name} AS TEXT)")).join(", ");
    let mut select = ledger.prepare(&format!("SELECT {columns} FROM {from}")).unwrap();
    let rows = select.query_map([], |row| Ok(std::array::from_fn(|at| row.get_unwrap(at))));
    rows.unwrap().map(Result::unwrap).collect()
}

fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}
