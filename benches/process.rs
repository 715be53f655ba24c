//! What a process costs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::measure::{guest, megabytes, stagehost};

/// Times are in seconds.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub wall: f64,
    /// Of all its threads, in the kernel too.
    pub cpu: f64,
    pub megabytes: f64,
}

/// A process that is killed when it is dropped.
pub struct Watched(pub Child, Instant);

impl Watched {
    pub fn spawn(command: &mut Command) -> Self {
        let start = Instant::now();
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")), start)
    }

    /// So far. It can still be asked of a process that has ended and is not yet waited for.
    pub fn cpu(&self) -> f64 {
        let mut clock = 0;
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: each call writes to the one variable that it is given.
        unsafe {
            assert_eq!(libc::clock_getcpuclockid(self.0.id().cast_signed(), &mut clock), 0);
            assert_eq!(libc::clock_gettime(clock, &mut time), 0);
        }
        time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
    }

    pub fn peak_megabytes(&self) -> f64 {
        megabytes(self.0.id(), "VmHWM")
    }

    /// `None` if it fails.
    pub fn finish(mut self) -> Option<Cost> {
        let mut megabytes = 0.0;
        // The status of a process that has ended has no memory in it.
        while let Some(now) = crate::measure::try_megabytes(self.0.id(), "VmHWM") {
            megabytes = now;
            std::thread::sleep(Duration::from_millis(2));
        }
        let cost = Cost { wall: self.1.elapsed().as_secs_f64(), cpu: self.cpu(), megabytes };
        self.0.wait().unwrap().success().then_some(cost)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A folder on disk for the node `bench`, with the guests in it.
pub struct Site(tempfile::TempDir);

impl Site {
    pub fn new() -> Self {
        // The system's temporary folder may be in memory.
        let site = Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        for name in ["noop", "probe", "threshold"] {
            fs::copy(guest(name), site.path(&format!("{name}.wasm"))).unwrap();
        }
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    /// Gives it a config and an empty ledger. Its key and its compile cache stay.
    pub fn configure(&self, config: &str) {
        fs::write(self.path("stagehost.toml"), format!("node.name = 'bench'\n{config}")).unwrap();
        let _ = fs::remove_file(self.path("data/ledger.db"));
        let _ = fs::remove_file(self.path("data/ledger.db-wal"));
    }

    pub fn spawn(&self, input: impl Into<Stdio>, output: impl Into<Stdio>) -> Watched {
        let log = File::create(self.path("log")).unwrap();
        Watched::spawn(
            stagehost(self.folder(), &["run", "--json"]).stdin(input).stdout(output).stderr(log),
        )
    }

    /// Waits until the node is ready.
    pub fn start(&self) -> Watched {
        let mut node = self.spawn(Stdio::null(), Stdio::null());
        while !self.log().contains(" ready") {
            assert!(node.0.try_wait().unwrap().is_none(), "{}", self.log());
            std::thread::sleep(Duration::from_millis(5));
        }
        node
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// Waits for the end of a node, in which `passed` messages must have continued and none failed.
    pub fn finish(&self, node: Watched, passed: usize) -> Cost {
        let cost = node.finish().unwrap_or_else(|| panic!("{}", self.log()));
        let counts: Value = serde_json::from_str(self.log().lines().last().unwrap()).unwrap();
        let total = &counts["total"];
        assert!(
            total["continue"] == passed && total["fail"] == 0,
            "{passed} were to pass: {counts}"
        );
        cost
    }

    /// Runs a config on a file of `count` lines, and gives the time for each, start-up included.
    /// What it prints is discarded. Stages come from the compile cache.
    pub fn per_message(&self, config: &str, input: &str, count: usize, passed: usize) -> Cost {
        self.configure(config);
        self.finish(self.spawn(Stdio::null(), Stdio::null()), 0);
        let node = self.spawn(File::open(self.path(input)).unwrap(), Stdio::null());
        self.finish(node, passed).per(count)
    }
}

impl Cost {
    pub fn per(self, count: usize) -> Self {
        Self { wall: self.wall / count as f64, cpu: self.cpu / count as f64, ..self }
    }
}

/// The seconds that one call takes.
pub fn time_each(count: usize, mut call: impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..count).for_each(|_| call());
    start.elapsed().as_secs_f64() / count as f64
}
