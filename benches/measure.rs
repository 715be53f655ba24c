//! What the benchmarks measure with.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

pub struct Run {
    /// At full size, in an optimised build.
    pub full: bool,
}

impl Run {
    pub fn size(&self, full: usize, token: usize) -> usize {
        if self.full { full } else { token }
    }
}

pub fn report(what: &str, figure: impl std::fmt::Display) {
    println!("  {what:<62} {figure}");
}

pub fn millis(time: Duration) -> String {
    format!("{:.2} ms", time.as_secs_f64() * 1e3)
}

/// The value that `share` of `values` are at or below.
pub fn percentile<T: Copy + PartialOrd>(values: &mut [T], share: f64) -> T {
    values.sort_by(|a, b| a.partial_cmp(b).unwrap());
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// A line of `/proc/PID/status` that counts kilobytes, such as `VmRSS`, in megabytes.
pub fn megabytes(pid: u32, field: &str) -> f64 {
    try_megabytes(pid, field).expect("the process has ended")
}

pub fn try_megabytes(pid: u32, field: &str) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?;
    Some(line.trim().trim_end_matches(" kB").parse::<f64>().ok()? * 1024.0 / 1e6)
}

/// A stage that `scripts/build-guests` has built.
pub fn guest(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../target/guests/{name}.wasm"));
    assert!(path.exists(), "{} is missing; run scripts/build-guests", path.display());
    path
}

pub fn stagehost(folder: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stagehost"));
    command.args(args).current_dir(folder);
    command
}
