//! A temporary folder with a config in it, and the binary run there.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

use super::{Ended, Process, guest, json_lines};

pub struct Project(tempfile::TempDir);

impl Project {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With `config` as its `stagehost.toml`, beside `probe.wasm` and `threshold.wasm`.
    pub fn new(config: &str) -> Self {
        let project = Self::empty();
        project.write("stagehost.toml", config);
        for name in ["probe", "threshold"] {
            project.write(&format!("{name}.wasm"), fs::read(guest(name)).unwrap());
        }
        project
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// By rename, so that a running node never sees half of it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let (path, draft) = (self.path(name), self.path(&format!("{name}.draft")));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, content).unwrap();
        fs::rename(draft, path).unwrap();
    }

    /// Replaces text in the config, which must have it.
    #[track_caller]
    pub fn edit(&self, from: &str, to: &str) {
        let config = self.read("stagehost.toml");
        assert!(config.contains(from), "no {from:?} in {config}");
        self.write("stagehost.toml", config.replace(from, to));
    }

    /// Empty if there is no such file.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_stagehost"));
        command.args(args).current_dir(self.0.path()).env_remove("STAGEHOST_LOG");
        command
    }

    /// Runs a command with no input, to its end.
    pub fn call(&self, args: &[&str]) -> Ended {
        Process::spawn(self.command(args)).finish()
    }

    /// Runs the node on `input`, to its end.
    pub fn run(&self, input: impl AsRef<[u8]>) -> Ended {
        let mut node = self.spawn();
        node.send(input);
        node.finish()
    }

    /// Starts the node, and waits until it is ready.
    pub fn start(&self) -> Process {
        let node = self.spawn();
        node.wait_for_log(" ready");
        node
    }

    pub fn spawn(&self) -> Process {
        self.warm_cache();
        Process::spawn(self.command(&["run", "--outcomes", "outcomes.jsonl"]))
    }

    /// To compile the two usual stages would be most of the time of most tests.
    fn warm_cache(&self) {
        static COMPILED: LazyLock<Vec<(OsString, Vec<u8>)>> = LazyLock::new(|| {
            let first = Project::new(
                "node.name = 'first'\npipelines.p = { from = 'stdin', stages = [{ name = 'a', wasm = 'probe.wasm' }, \
                 { name = 'b', wasm = 'threshold.wasm', config = { field = '', min = 0 } }] }",
            );
            first.call(&["run"]).expect(0);
            let entries = fs::read_dir(first.path("data/cache")).unwrap().map(Result::unwrap);
            entries.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
        });
        let (config, cache) = (self.read("stagehost.toml"), self.path("data/cache"));
        if !cache.exists() && ["probe.wasm", "threshold.wasm"].iter().any(|it| config.contains(it))
        {
            DirBuilder::new().recursive(true).mode(0o700).create(&cache).unwrap();
            COMPILED.iter().for_each(|(name, code)| fs::write(cache.join(name), code).unwrap());
        }
    }

    /// Those of the latest run so far.
    pub fn outcomes(&self) -> Vec<Value> {
        let text = self.read("outcomes.jsonl");
        json_lines(&text[..text.rfind('\n').unwrap_or(0)])
    }

    /// The reason of each outcome, or else `continue`.
    pub fn reasons(&self) -> Vec<String> {
        let reason = |outcome: &Value| outcome["reason"].as_str().unwrap_or("continue").to_owned();
        self.outcomes().iter().map(reason).collect()
    }

    /// What `status --json` answers, whether or not the node is ready.
    #[track_caller]
    pub fn status(&self) -> Value {
        serde_json::from_slice(&self.call(&["status", "--json"]).bytes).unwrap()
    }

    /// Has the node reload, which must work, and gives what changed.
    #[track_caller]
    pub fn reload(&self) -> Value {
        serde_json::from_slice(&self.call(&["reload", "--json"]).expect(0).bytes).unwrap()
    }

    /// The node's public key.
    pub fn key(&self) -> String {
        self.call(&["key"]).expect(0).stdout().trim().into()
    }

    /// One number from the ledger, such as a count of rows.
    pub fn query(&self, sql: &str) -> i64 {
        let ledger = rusqlite::Connection::open(self.path("data/ledger.db")).unwrap();
        ledger.query_one(sql, [], |row| row.get(0)).unwrap()
    }
}
