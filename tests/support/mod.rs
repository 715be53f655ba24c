//! What the behaviour tests have in common.

mod authority;
pub mod mosquitto;
#[allow(dead_code, reason = "the benchmarks use a part, and the tests another")]
pub mod nats;
mod process;
mod project;
pub mod sender;
mod served;
pub mod web;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use authority::Authority;
pub use process::{Ended, Process, Signal};
pub use project::Project;
pub use served::Served;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A path in the repository.
pub fn repo(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

/// A stage that `scripts/build-guests` has built.
#[track_caller]
pub fn guest(name: &str) -> PathBuf {
    let path = repo(&format!("target/guests/{name}.wasm"));
    assert!(path.exists(), "{} is missing; run scripts/build-guests", path.display());
    path
}

#[track_caller]
pub fn json_lines(text: &str) -> Vec<serde_json::Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e}: {line}"));
    text.lines().map(parse).collect()
}
