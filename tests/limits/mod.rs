//! Input far over its limit is refused in little time and memory, and the node goes on.

mod files;
mod nesting;
mod sizes;

use std::process::Command;

use serde_json::Value;

use crate::support::{Ended, Process, Project};

const TOKEN: &str = "authorization: Bearer s3cret-word";
const SERVER: &str =
    "node.name = 'core'\nclients.app.token = 's3cret-word'\nhttp.listen = '127.0.0.1:0'\n";
const PRINTS: &str = "[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\n";
const ACTION: &str = "[pipelines.a]\nbase = 'invoke'\ninvoke.wasm = 'probe.wasm'\n";

/// Runs a command with 192MiB for all its data, and 20 seconds of processor time. The cap counts
/// the stacks of threads, so it does not suit a running node.
fn capped(project: &Project, args: &[&str]) -> Ended {
    let mut command = Command::new("sh");
    command.args(["-c", r#"ulimit -d 196608 && ulimit -t 20 && exec "$0" "$@""#]);
    command.arg(env!("CARGO_BIN_EXE_stagehost")).args(args).current_dir(project.path(""));
    Process::spawn(command).finish()
}

/// The node's memory must at no time be `mebibytes` over the most that it took before.
#[track_caller]
fn within(mebibytes: u64, mut node: Process, work: impl FnOnce(&mut Process)) -> Process {
    let before = node.peak_kilobytes();
    work(&mut node);
    let grown = (node.peak_kilobytes() - before) >> 10;
    assert!(grown < mebibytes, "the node grew by {grown} MiB");
    node
}

#[track_caller]
fn assert_says(json: &Value, limit: &str) {
    assert!(json["detail"].as_str().is_some_and(|detail| detail.contains(limit)), "{json}");
}

/// Unsigned, with these further fields.
fn envelope(payload: &str, more: &str) -> String {
    let (id, payload) = ("0".repeat(32), Value::from(payload));
    format!(
        r#"{{"id":"{id}","kind":"k","version":1,"from_id":"edge","timestamp":"2026-12-21T00:00:00.000000000Z","payload":{payload}{more}}}"#
    )
}

fn nested(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}
