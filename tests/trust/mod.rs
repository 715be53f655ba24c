//! Pinned and signed stages, and the compile cache, through the real binary.

mod cache;
mod loading;
mod reload;
mod sign;

use std::fs;

use sha2::{Digest, Sha256};

use crate::support::{Project, guest};

/// A node that passes stdin through `stage.wasm`, with more keys for `[node]` and the entry.
fn config(node: &str, entry: &str) -> String {
    format!(
        "[node]\nname = 'edge'\n{node}\n[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\n\
        [[pipelines.p.stages]]\nname = 's'\nwasm = 'stage.wasm'\n{entry}\n"
    )
}

/// With an unsigned stage that passes everything.
fn project() -> Project {
    let project = Project::new(&config("", ""));
    project.write("stage.wasm", fs::read(guest("noop")).unwrap());
    project
}

fn bytes(project: &Project, name: &str) -> Vec<u8> {
    fs::read(project.path(name)).unwrap()
}

fn sha256(project: &Project, name: &str) -> String {
    hex::encode(Sha256::digest(bytes(project, name)))
}

/// Gives the public key.
fn sign(project: &Project, key: &str, files: &[&str]) -> String {
    project.call(&[&["sign", "--key", key], files].concat()).expect(0).lines().remove(0)
}

fn publishers(key: &str) -> String {
    format!("publishers = ['{key}']")
}
