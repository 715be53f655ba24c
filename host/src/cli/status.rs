use std::{process::ExitCode, time::Duration};

use clap::Args;
use serde_json::Value;

use super::running::Running;
use super::values::{changes, items, shown};
use super::{COULD_NOT_RUN, Common, answer, escaped};
use crate::node::socket::Request;
use crate::observe::text::escaped_json;

const PATIENCE: Duration = Duration::from_secs(10);

/// Show the running node's stages, counts, connections and last reload; exit 0 if it is ready
#[derive(Args)]
#[command(after_help = "Example: stagehost status --json")]
pub(super) struct Status {
    #[command(flatten)]
    node: Running,
}

impl Status {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let status = self.node.ask(common, &Request::Status, PATIENCE)?;
        if common.json {
            answer(escaped_json(&status.to_string()));
        } else {
            show(&status);
        }
        Ok(if status["ready"] == true { ExitCode::SUCCESS } else { COULD_NOT_RUN.into() })
    }
}

fn show(status: &Value) {
    let [node, state, key] = fields(status, ["node", "state", "key"]);
    let uptime = Duration::from_secs(status["uptime_secs"].as_u64().unwrap_or(0));
    answer(format_args!("{node}: {state}, up {}", humantime::format_duration(uptime)));
    answer(format_args!("key: {key}"));
    if status["http"].is_object() {
        answer(format_args!("listening on {}", shown(&status["http"]["url"])));
    }
    for (name, pipeline) in status["pipelines"].as_object().into_iter().flatten() {
        answer("");
        show_pipeline(name, pipeline);
    }
    answer("");
    items(&status["stored"]).iter().for_each(show_stored);
    show_reload(&status["reload"]);
    for unused in items(&status["unused_state"]) {
        let [pipeline, stage, keys] = fields(unused, ["pipeline", "stage", "keys"]);
        let owner = match unused["pipeline"].as_str() {
            None | Some("") => stage,
            Some(_) => format!("{pipeline}/{stage}"),
        };
        answer(format_args!("unused state: {owner}, keys: {keys}"));
    }
    answer(format_args!("dead letters in the ledger: {}", shown(&status["dead_letters"])));
}

fn show_pipeline(name: &str, pipeline: &Value) {
    let (stages, outcomes) = (items(&pipeline["stages"]), &pipeline["outcomes"]);
    let order: Vec<_> = stages.iter().map(|stage| shown(&stage["name"])).collect();
    let paused = if pipeline["paused"] == true { ", paused" } else { "" };
    let base = shown(&pipeline["base"]);
    answer(format_args!("{} ({base}{paused}): {}", escaped(name), order.join(" -> ")));
    for stage in stages {
        let [name, file, sha256] = fields(stage, ["name", "file", "sha256"]);
        if stage["sha256"].is_string() {
            answer(format_args!("  {name}: {file}, sha256 {sha256}"));
        }
        for note in items(&stage["notes"]) {
            answer(format_args!("  {name}: {}", shown(note)));
        }
    }
    for connection in items(&pipeline["connections"]) {
        let [name, state] = fields(connection, ["name", "state"]);
        let way = if connection["direction"] == "in" { "from" } else { "to" };
        let waiting = connection["waiting"].as_u64().filter(|&copies| copies > 0);
        let waiting = waiting.map(|copies| format!(", {copies} waiting")).unwrap_or_default();
        answer(format_args!("  {way} {name}: {state}{waiting}"));
    }
    let [continued, dropped, failed] = fields(outcomes, ["continue", "drop", "fail"]);
    answer(format_args!("  {continued} continue, {dropped} drop, {failed} fail"));
    for stops in items(&outcomes["stops"]) {
        let [count, outcome, stage, reason] =
            fields(stops, ["count", "outcome", "stage", "reason"]);
        answer(format_args!("    {count} {outcome} at {stage}: {reason}"));
    }
}

fn show_stored(stored: &Value) {
    let [object, state, accepted] = fields(stored, ["object", "state", "accepted"]);
    answer(format_args!("{object}: {state}; this node has {accepted}"));
    if let Some(other) = stored["published"].as_str().filter(|hash| *hash != accepted) {
        answer(format_args!("  published: {}", escaped(other)));
    }
    let error = stored["error"].as_str().unwrap_or_default();
    error.lines().for_each(|line| answer(format_args!("  {}", escaped(line))));
}

fn show_reload(reload: &Value) {
    if reload.is_null() {
        return answer("last reload: none");
    }
    let result = if reload["ok"] == true { "done" } else { "refused" };
    answer(format_args!("last reload: {result} at {}", shown(&reload["time"])));
    let error = reload["error"].as_str().unwrap_or_default().lines().map(escaped);
    changes(reload).into_iter().chain(error).for_each(|line| answer(format_args!("  {line}")));
}

fn fields<const N: usize>(object: &Value, keys: [&str; N]) -> [String; N] {
    keys.map(|key| shown(&object[key]))
}
