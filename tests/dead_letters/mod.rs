//! The commands `dlq` and `ledger`.

mod ledger;
mod listing;
mod replay;
mod staying;

use serde_json::Value;

use crate::support::{Ended, Project, json_lines};

/// The probe's script for a stage that fails each payload with `bad` in it.
const BROKEN: &str = "[['if-payload', 'bad', [['fail', 'no: $payload']]]]";

/// A node whose pipeline `p` reads stdin, with `rest` in and after that pipeline's table.
fn node(name: &str, rest: &str) -> Project {
    Project::new(&format!(
        "[node]\nname = '{name}'\nwatch = false\n[pipelines.p]\nfrom = 'stdin'\n{rest}\n"
    ))
}

/// A stage of `p` that runs `script`, with `keys` in its entry.
fn probe(name: &str, script: &str, keys: &str) -> String {
    format!(
        "\n[[pipelines.p.stages]]\nname = '{name}'\nwasm = 'probe.wasm'\n\
         config.process = {script}\n{keys}\n"
    )
}

/// A node that prints its lines, but for those that its stage `picky` fails.
fn picky() -> Project {
    node("edge", &format!("to = 'stdout'{}", probe("picky", BROKEN, "")))
}

/// The envelopes that a new node makes of `lines`, and the entry of that node as a peer.
fn signed(name: &str, lines: &str) -> (String, String) {
    let sender = node(name, "base = 'emit'\ntransport = 'stdout'");
    (sender.run(lines).expect(0).stdout(), format!("\n[peers.{name}]\nkey = '{}'\n", sender.key()))
}

fn call(project: &Project, command: &str) -> Ended {
    project.call(&command.split(' ').collect::<Vec<_>>())
}

#[track_caller]
fn rows(project: &Project, command: &str) -> Vec<Value> {
    json_lines(&call(project, command).expect(0).stdout())
}

/// The numbers that `dlq list` gives with these arguments.
#[track_caller]
fn listed(project: &Project, arguments: &str) -> Vec<u64> {
    let letters = rows(project, format!("dlq list {arguments}").trim());
    letters.iter().map(|letter| letter["number"].as_u64().unwrap()).collect()
}

fn alter(project: &Project, sql: &str) {
    rusqlite::Connection::open(project.path("data/ledger.db")).unwrap().execute_batch(sql).unwrap();
}

/// Copies the first dead letter until there are `count` more.
fn multiply(project: &Project, count: usize) {
    let columns = "pipeline, stage, reason, time, id, kind, detail, local, envelope";
    let sql = format!(
        "WITH RECURSIVE copies(n) AS (VALUES (1) UNION ALL SELECT n + 1 FROM copies WHERE n < {count})
         INSERT INTO dead_letters ({columns}) SELECT {columns} FROM copies, dead_letters WHERE number = 1"
    );
    alter(project, &sql);
}
