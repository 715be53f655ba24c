//! Shadow and rollback, through the real binary.

mod rollback;
mod shadow;

use std::fs;

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::support::{Project, guest};

/// A node that passes stdin through `stage.wasm`, with more keys for the entry. It reloads
/// only when told to, so that a file and its config change together.
fn config(entry: &str) -> String {
    format!(
        "[node]\nname = 'edge'\nwatch = false\n[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\n\
        [[pipelines.p.stages]]\nname = 's'\nwasm = 'stage.wasm'\n{entry}\n"
    )
}

/// Writes a guest, with a custom section that sets it apart from other builds. Gives its hash.
fn install(project: &Project, file: &str, name: &str, build: u8) -> String {
    let mut bytes = fs::read(guest(name)).unwrap();
    bytes.extend([0, 3, 1, b'v', build]);
    project.write(file, &bytes);
    hex::encode(Sha256::digest(bytes))
}

fn reload(project: &Project) {
    project.call(&["reload"]).expect(0);
}

/// What `status` says of the stage.
fn status(project: &Project) -> Value {
    let status = project.call(&["status", "--json"]).expect(0);
    let status: Value = serde_json::from_slice(&status.bytes).unwrap();
    let stages = status["pipelines"]["p"]["stages"].as_array().unwrap();
    stages.iter().find(|stage| stage["name"] == "s").unwrap().clone()
}
