//! What the whole process uses.

use std::fs;

use rustix::process::{Resource, getrlimit};
use serde::{Deserialize, Serialize};

/// What the system does not tell is `None`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Process {
    pub cpu_secs: Option<f64>,
    /// Resident, in bytes.
    pub memory: Option<u64>,
    pub open_files: Option<u64>,
    pub max_files: Option<u64>,
}

impl Process {
    pub fn now() -> Self {
        Self {
            cpu_secs: cpu_secs(),
            memory: resident_bytes(),
            open_files: fs::read_dir("/dev/fd").ok().map(|files| files.count() as u64),
            max_files: getrlimit(Resource::Nofile).current,
        }
    }
}

fn cpu_secs() -> Option<f64> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes only to `time`.
    let read = unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) } == 0;
    read.then_some(time.tv_sec as f64 + time.tv_nsec as f64 / 1e9)
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
