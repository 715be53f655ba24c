//! `--outcomes`: a line of JSON for each final outcome.

use std::io::{self, Write};
use std::{fs::File, os::fd::AsFd, path::Path, sync::Arc};

use parking_lot::Mutex;

use crate::pipeline::{Control, Halt, Observer, Outcome};

pub(crate) struct OutcomeFile {
    /// `None` once a write has failed.
    file: Mutex<Option<File>>,
    /// Set for standard output, whose reader ends the run by leaving.
    control: Option<Arc<Control>>,
}

impl OutcomeFile {
    /// Starts the file afresh. `-` is standard output.
    pub fn create(path: &Path, control: &Arc<Control>) -> io::Result<Self> {
        if path.as_os_str() == "-" || path.as_os_str() == "/dev/stdout" {
            let file = io::stdout().as_fd().try_clone_to_owned()?.into();
            return Ok(Self { file: Mutex::new(Some(file)), control: Some(control.clone()) });
        }
        let file = File::options().append(true).create(true).open(path)?;
        if !path.starts_with("/dev") && file.metadata()?.is_file() {
            file.set_len(0)?;
        }
        Ok(Self { file: Mutex::new(Some(file)), control: None })
    }
}

impl Observer for OutcomeFile {
    fn ended(&self, outcomes: &[&Outcome]) {
        let mut lines = Vec::new();
        for outcome in outcomes {
            serde_json::to_writer(&mut lines, outcome).expect("a Vec takes any JSON");
            lines.push(b'\n');
        }
        let mut file = self.file.lock();
        if let Some(Err(error)) = file.as_mut().map(|file| file.write_all(&lines)) {
            match self.control.as_ref().filter(|_| error.kind() == io::ErrorKind::BrokenPipe) {
                Some(control) => control.drain_for(Halt::OutputClosed),
                None => tracing::error!("no more outcomes are written: {error}"),
            }
            *file = None;
        }
    }
}
