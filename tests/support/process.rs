//! A child process, with all that it prints. It is killed when it is dropped.

use std::io::{Read, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::Mutex;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use super::{PATIENCE, wait_until};

pub struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn of(mut pipe: impl Read + Send + 'static) -> Self {
        let bytes = Arc::<Mutex<Vec<u8>>>::default();
        let so_far = bytes.clone();
        let reader = thread::spawn(move || {
            let mut chunk = [0; 1 << 16];
            while let Ok(count @ 1..) = pipe.read(&mut chunk) {
                so_far.lock().extend_from_slice(&chunk[..count]);
            }
        });
        Self { bytes, reader }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock()).into()
    }
}

impl Process {
    pub fn spawn(mut command: Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let stdout = Capture::of(child.stdout.take().unwrap());
        let stderr = Capture::of(child.stderr.take().unwrap());
        Self { child, stdout, stderr }
    }

    /// A process that has ended takes no more, which shows in how it ended.
    pub fn send(&mut self, input: impl AsRef<[u8]>) {
        let _ = self.child.stdin.as_mut().unwrap().write_all(input.as_ref());
    }

    /// For another thread to write to. Dropping it ends the input.
    pub fn take_input(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    pub fn close_input(&mut self) {
        self.child.stdin = None;
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub fn log(&self) -> String {
        self.stderr.text()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        self.wait_for(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        self.wait_for(&format!("{text:?} is out"), || self.stdout().contains(text));
    }

    /// Waits for at least `count` lines on standard output, and gives all there are.
    #[track_caller]
    pub fn lines(&self, count: usize) -> Vec<String> {
        self.wait_for(&format!("{count} lines are out"), || {
            self.stdout().matches('\n').count() >= count
        });
        self.stdout().lines().map(String::from).collect()
    }

    /// Fails at once, with the log, if the process ends first.
    #[track_caller]
    pub fn wait_for(&self, what: &str, mut holds: impl FnMut() -> bool) {
        let start = Instant::now();
        wait_until(what, || {
            let over = self.stderr.reader.is_finished() && self.stdout.reader.is_finished();
            let held = holds();
            let hopeless = over || start.elapsed() > PATIENCE.mul_f32(0.9);
            assert!(held || !hopeless, "gave up waiting until {what}; the log:\n{}", self.log());
            held
        });
    }

    /// Its resident memory.
    pub fn kilobytes(&self) -> u64 {
        let ps =
            Command::new("ps").args(["-o", "rss=", "-p", &self.child.id().to_string()]).output();
        String::from_utf8(ps.unwrap().stdout).unwrap().trim().parse().unwrap()
    }

    /// The most resident memory that it has had.
    #[cfg(target_os = "linux")]
    pub fn peak_kilobytes(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// From now on it can write no file past this size, as if its disk were full.
    #[cfg(target_os = "linux")]
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
        let maximum = getrlimit(Resource::Fsize).maximum;
        let limit = Rlimit { current: bytes.or(maximum), maximum };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).unwrap();
    }

    /// Ends its input, and waits for its end.
    #[track_caller]
    pub fn finish(mut self) -> Ended {
        self.close_input();
        self.wait()
    }

    /// Sends SIGTERM, and waits for its end.
    #[track_caller]
    pub fn stop(self) -> Ended {
        self.signal(Signal::TERM);
        self.wait()
    }

    #[track_caller]
    pub fn wait(mut self) -> Ended {
        self.wait_for("it ends", || {
            self.stdout.reader.is_finished() && self.stderr.reader.is_finished()
        });
        let status = self.child.wait().unwrap().code();
        Ended { status, bytes: self.stdout.bytes.lock().clone(), log: self.log() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[derive(Debug)]
pub struct Ended {
    /// `None` if a signal killed it.
    pub status: Option<i32>,
    /// Its standard output.
    pub bytes: Vec<u8>,
    pub log: String,
}

impl Ended {
    #[track_caller]
    pub fn expect(self, status: i32) -> Self {
        assert_eq!(
            self.status,
            Some(status),
            "the log:\n{}\nthe output:\n{}",
            self.log,
            self.stdout()
        );
        self
    }

    #[track_caller]
    pub fn logged(self, text: &str) -> Self {
        assert!(self.log.contains(text), "no {text:?} in the log:\n{}", self.log);
        self
    }

    #[track_caller]
    pub fn printed(self, text: &str) -> Self {
        assert!(self.stdout().contains(text), "no {text:?} in the output:\n{}", self.stdout());
        self
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.bytes).into()
    }

    pub fn lines(&self) -> Vec<String> {
        self.stdout().lines().map(String::from).collect()
    }
}
