//! `--outcomes`: a line of JSON for each final outcome.

use std::io::{self, Write};
use std::{fs::File, path::Path};

use parking_lot::Mutex;

use crate::pipeline::{Observer, Outcome};

/// `None` once a write has failed.
pub(crate) struct OutcomeFile(Mutex<Option<File>>);

impl OutcomeFile {
    /// Starts the file afresh. `-` is standard output.
    pub fn create(path: &Path) -> io::Result<Self> {
        let path = if path.as_os_str() == "-" { Path::new("/dev/stdout") } else { path };
        let file = File::options().append(true).create(true).open(path)?;
        if !path.starts_with("/dev") && file.metadata()?.is_file() {
            file.set_len(0)?;
        }
        Ok(Self(Mutex::new(Some(file))))
    }
}

impl Observer for OutcomeFile {
    fn ended(&self, outcomes: &[&Outcome]) {
        let mut lines = Vec::new();
        for outcome in outcomes {
            serde_json::to_writer(&mut lines, outcome).expect("a Vec takes any JSON");
            lines.push(b'\n');
        }
        let mut file = self.0.lock();
        if let Some(Err(error)) = file.as_mut().map(|file| file.write_all(&lines)) {
            tracing::error!("no more outcomes are written: {error}");
            *file = None;
        }
    }
}
