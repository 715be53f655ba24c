//! Changing a running node, and asking it how it is.

mod files;
mod library;
mod mqtt;
mod plans;
mod socket;
mod status;
mod triggers;

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::{Process, Project, guest, json_lines};

const CONFIG: &str = "stagehost.toml";
/// For `[node]`, so that a change is loaded only when the test asks.
const UNWATCHED: &str = "watch = false\n";
/// The pipeline `p`, which prints its lines.
const ECHO: &str = "[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\n";

/// `rest` goes on in the table `[node]`, until it opens another.
fn config(rest: &str) -> String {
    format!("[node]\nname = 'edge'\n{rest}\n")
}

/// A stage of `pipeline` that runs the probe, with `keys` in its entry.
fn probe(pipeline: &str, name: &str, keys: &str) -> String {
    format!("[[pipelines.{pipeline}.stages]]\nname = '{name}'\nwasm = 'probe.wasm'\n{keys}\n")
}

/// A stage that adds a space and `tag` to each payload.
fn tagger(pipeline: &str, name: &str, tag: &str) -> String {
    probe(pipeline, name, &format!("config.process = [['set-payload', '$payload {tag}']]"))
}

/// A guest that does the same as `name`, in a file that differs for each `version`.
fn edition(name: &str, version: usize) -> Vec<u8> {
    let section = format!("\x07edition{version}");
    [&fs::read(guest(name)).unwrap()[..], &[0, section.len() as u8], section.as_bytes()].concat()
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// The entry of a stage of `p` in a status.
#[track_caller]
fn stage<'s>(status: &'s Value, name: &str) -> &'s Value {
    let stages = status["pipelines"]["p"]["stages"].as_array().unwrap();
    stages.iter().find(|stage| stage["name"] == name).unwrap_or(&Value::Null)
}

/// Sends a line, and gives the next that is printed.
#[track_caller]
fn through(node: &mut Process, line: &str) -> String {
    let before = node.lines(0).len();
    node.send(format!("{line}\n"));
    node.lines(before + 1).swap_remove(before)
}

/// Writes a config, which the node must take.
#[track_caller]
fn change(project: &Project, rest: &str) -> Value {
    project.write(CONFIG, config(rest));
    project.reload()
}

#[track_caller]
fn wait_for_status(project: &Project, node: &Process, what: &str, holds: impl Fn(&Value) -> bool) {
    node.wait_for(what, || holds(&project.status()));
}

/// Waits until the status tells of a refused reload whose error has `words`.
#[track_caller]
fn wait_for_refusal(project: &Project, node: &Process, words: &str) {
    wait_for_status(project, node, &format!("a reload is refused with {words:?}"), |status| {
        let error = status["reload"]["error"].as_str().unwrap_or_default();
        status["reload"]["ok"] == false && error.contains(words)
    });
}

/// Has `send` send ever more lines, numbered from 0, while `meanwhile` runs. Gives their count.
fn under_traffic(mut send: impl FnMut(String) + Send, meanwhile: impl FnOnce()) -> usize {
    struct Raise<'f>(&'f AtomicBool);
    impl Drop for Raise<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            let mut sent = 0;
            while !over.load(Relaxed) {
                send((sent..sent + 50).map(|number| format!("{number}\n")).collect());
                sent += 50;
            }
            sent
        });
        // Also on a panic, or the scope would never end.
        let raise = Raise(&over);
        meanwhile();
        drop(raise);
        sender.join().unwrap()
    })
}

/// Each line must be its own number and then `tags` equal versions, which never go back.
/// Gives the versions that were met.
#[track_caller]
fn versions_of(lines: &[String], tags: usize) -> Vec<usize> {
    let version = |(number, line): (usize, &String)| {
        let words: Vec<usize> = line.split(' ').map(|word| word.parse().unwrap()).collect();
        assert_eq!(words[0], number, "a gap, a repeat or a reordering");
        assert_eq!(words[1..], vec![words[1]; tags], "message {number} met two plans");
        words[1]
    };
    let mut versions: Vec<_> = lines.iter().enumerate().map(version).collect();
    versions.dedup();
    assert!(versions.is_sorted(), "an old version came back: {versions:?}");
    versions
}
