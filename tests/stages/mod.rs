//! Built-in and Wasm stages, through the real binary.

mod emit;
mod http;
mod identity;
mod receive;
mod sandbox;
mod verify;

use serde_json::Value;

use crate::support::{Project, json_lines};

/// A node whose pipeline `p` reads stdin, with `rest` in and after that pipeline's table.
fn node(name: &str, base: &str, rest: &str) -> Project {
    Project::new(&format!(
        "[node]\nname = '{name}'\n[pipelines.p]\nbase = '{base}'\nfrom = 'stdin'\n{rest}\n"
    ))
}

/// A node that prints signed envelopes.
fn sender(name: &str, rest: &str) -> Project {
    node(name, "emit", &format!("transport = 'stdout'\n{rest}"))
}

/// The node `core`, which knows `edge` as a peer and prints payloads.
fn receiver(edge: &Project, rest: &str) -> Project {
    node("core", "receive", &format!("to = 'stdout'\n{rest}\n[peers.edge]\nkey = '{}'", edge.key()))
}

/// An entry for the probe, with `keys` in it.
fn probe(name: &str, keys: &str) -> String {
    format!("\n[[pipelines.p.stages]]\nname = '{name}'\nwasm = 'probe.wasm'\n{keys}\n")
}

fn lines(items: &[impl ToString]) -> String {
    items.iter().map(|item| item.to_string() + "\n").collect()
}

/// The envelope that a sender makes of each payload.
#[track_caller]
fn sent<const N: usize>(sender: &Project, payloads: [&str; N]) -> [Value; N] {
    printed(sender, &payloads)
}

/// The lines of JSON that a run prints.
#[track_caller]
fn printed<const N: usize>(project: &Project, input: &[impl ToString]) -> [Value; N] {
    json_lines(&project.run(lines(input)).expect(0).stdout()).try_into().unwrap()
}

/// The reason of each outcome of a run that leaves no dead letter.
#[track_caller]
fn judged(project: &Project, input: &[impl ToString]) -> Vec<String> {
    project.run(lines(input)).expect(0);
    project.reasons()
}

fn with(envelope: &Value, field: &str, value: impl Into<Value>) -> Value {
    let mut changed = envelope.clone();
    changed[field] = value.into();
    changed
}
