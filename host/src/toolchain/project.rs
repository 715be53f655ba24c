//! A stage's folder, and the tools that are run in it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

pub(super) struct Project<'p> {
    pub dir: &'p Path,
    scratch: tempfile::TempDir,
}

impl<'p> Project<'p> {
    pub fn new(dir: &'p Path) -> Result<Self> {
        let scratch = tempfile::Builder::new().prefix("stagehost-").tempdir();
        Ok(Self { dir, scratch: scratch.context("cannot make a temporary folder")? })
    }

    /// An absolute path for a file that lasts as long as the build.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Leaves alone those that are up to date, so that a toolchain's own cache holds.
    pub fn write(&self, files: &[(&str, &str)]) -> Result<()> {
        for (name, text) in files {
            let path = self.dir.join(name);
            if !fs::read(&path).is_ok_and(|found| found == text.as_bytes()) {
                let written = fs::create_dir_all(path.parent().unwrap_or(self.dir))
                    .and_then(|()| fs::write(&path, text));
                written.with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
        Ok(())
    }

    /// The first of `ways` to call a tool that answers `probe`, to be run in the project.
    /// If none does, the error gives the command to `install` it.
    pub fn tool(&self, ways: &[&[&str]], probe: &str, install: &str) -> Result<Command> {
        let command = |way: &[&str]| {
            let mut command = Command::new(way[0]);
            command.args(&way[1..]).current_dir(self.dir).stdin(Stdio::null());
            command
        };
        let answers = |way: &&&[&str]| {
            command(way).arg(probe).output().is_ok_and(|ended| ended.status.success())
        };
        match ways.iter().find(answers) {
            Some(way) => Ok(command(way)),
            None => bail!(
                "`{}` is not on PATH, or does not run; install it with: {install}",
                ways[0][0]
            ),
        }
    }

    /// Runs a tool to its end. All that it prints goes to standard error, for the user to see.
    pub fn run(&self, command: &mut Command) -> Result<()> {
        self.read(command.stdout(std::io::stderr())).map(drop)
    }

    /// The same, but it gives the tool's standard output.
    pub fn read(&self, command: &mut Command) -> Result<String> {
        let tool = command.get_program().to_string_lossy().into_owned();
        let ended = command
            .stderr(Stdio::inherit())
            .output()
            .with_context(|| format!("cannot run `{tool}`"))?;
        ensure!(ended.status.success(), "the build failed: `{tool}` ended with {}", ended.status);
        Ok(String::from_utf8_lossy(&ended.stdout).into())
    }
}
