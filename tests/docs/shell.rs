//! One Bash that takes a command at a time, as a reader's terminal does.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::process::{Pid, kill_process_group};

use crate::support::{PATIENCE, Process, Project, Signal, repo};

/// A cold toolchain can take minutes, and waits for other tests' builds.
const BUILD_PATIENCE: Duration = Duration::from_secs(20 * 60);

/// It is killed, with all that it has started, when it is dropped.
pub struct Shell {
    bash: Process,
    group: Pid,
    /// The commands so far. Each has its text and its output in `scratch`.
    count: usize,
    scratch: Project,
}

impl Shell {
    pub fn open(folder: &Path) -> Self {
        let scratch = Project::empty();
        // As on a terminal, where curl draws no meter.
        scratch.write(".curlrc", "silent\nshow-error\nnoproxy = \"*\"\n");
        let binary = Path::new(env!("CARGO_BIN_EXE_stagehost")).parent().unwrap();
        let path = format!("{}:{}:/usr/sbin", binary.display(), env::var("PATH").unwrap());
        let mut bash = Command::new("bash");
        bash.current_dir(folder).process_group(0).env_remove("STAGEHOST_LOG");
        bash.env("PATH", path).env("REPO", repo("")).env("CURL_HOME", scratch.path(""));
        bash.env("STAGEHOST_CACHE", scratch.path("cache"));
        bash.env("CARGO_TARGET_DIR", repo("target/stages"));
        let mut bash = Process::spawn(bash);
        // The trap is for a test that is itself killed, which only closes the shell's input.
        bash.send("set -o pipefail; trap 'kill 0' EXIT; echo $$\n");
        let group = Pid::from_raw(bash.lines(1)[0].parse().unwrap()).unwrap();
        Self { bash, group, count: 0, scratch }
    }

    /// Gives the exit status, or `None` if it does not end, and all that it has printed.
    pub fn run(&mut self, command: &str) -> (Option<i32>, String) {
        self.count += 1;
        let [text, output] = ["sh", "out"].map(|end| format!("{}.{end}", self.count));
        self.scratch.write(&text, command);
        let [from, to] = [&text, &output].map(|name| self.scratch.path(name).display().to_string());
        self.bash.send(format!(". '{from}' </dev/null >'{to}' 2>&1; echo $?\n"));
        let patience = if command.contains("stagehost build") { BUILD_PATIENCE } else { PATIENCE };
        let start = Instant::now();
        loop {
            let status = self.bash.stdout().lines().nth(self.count).map(|it| it.parse().unwrap());
            if status.is_some() || start.elapsed() > patience {
                return (status, self.scratch.read(&output));
            }
            thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = kill_process_group(self.group, Signal::KILL);
    }
}
