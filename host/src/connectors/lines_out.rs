//! Standard output and files: a line for each message.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{sync::Arc, time::Duration};

use foldhash::HashMap;

use super::Format;
use crate::message::{Place, Template};
use crate::pipeline::{Control, Delivery, Failure, Halt, Reason, Reply, Sent, Sink};

pub(crate) struct Stdout {
    format: Format,
    control: Arc<Control>,
    lines: Vec<u8>,
}

impl Stdout {
    pub fn new(format: Format, control: Arc<Control>) -> Self {
        Self { format, control, lines: Vec::new() }
    }

    fn write(&self) -> io::Result<()> {
        // The lock keeps the lines of different pipelines whole.
        let mut out = io::stdout().lock();
        out.flush()?;
        let mut rest = self.lines.as_slice();
        while !rest.is_empty() {
            match rustix::io::write(&out, rest) {
                Ok(count) => rest = &rest[count..],
                Err(rustix::io::Errno::INTR) => {}
                // Whoever shares the pipe has made it non-blocking.
                Err(rustix::io::Errno::AGAIN) if self.control.sleep(Duration::from_millis(1)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

impl Sink for Stdout {
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        self.lines.clear();
        batch.iter().for_each(|copy| self.format.write_line(&copy.message, &mut self.lines));
        let answer = match self.write() {
            Ok(()) => Sent::Confirmed,
            // As after `| head`. Nobody will read again, so nothing is kept for later.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                self.control.halt(Halt::OutputClosed);
                Sent::Refused(Failure::halted())
            }
            Err(error) => Sent::Failed(Failure::new(
                Reason::Unreachable,
                format_args!("cannot write to stdout: {error}"),
            )),
        };
        reply.send(vec![answer; batch.len()]);
    }
}

/// Opens its file for each batch, so that it follows a rotation.
pub(crate) struct Append {
    folder: PathBuf,
    path: Template,
    format: Format,
}

impl Append {
    pub fn new(folder: PathBuf, path: Template, format: Format) -> Self {
        Self { folder, path, format }
    }

    fn answer(&self, path: &str, lines: &[u8]) -> Sent {
        let Err(error) = append(&self.folder.join(path), lines, self.format != Format::Raw) else {
            return Sent::Confirmed;
        };
        // A path that one message made impossible must not hold up the others for ever.
        let own_fault = self.path.fixed().is_none()
            && matches!(
                error.kind(),
                ErrorKind::InvalidFilename
                    | ErrorKind::IsADirectory
                    | ErrorKind::NotADirectory
                    | ErrorKind::AlreadyExists
            );
        let reason = if own_fault { Reason::Rejected } else { Reason::Unreachable };
        Sent::Failed(Failure::new(reason, format_args!("cannot append to {path}: {error}")))
    }
}

impl Sink for Append {
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let paths: Vec<_> =
            batch.iter().map(|copy| self.path.render(&copy.message, Place::Path)).collect();
        let mut files = HashMap::<&str, Vec<u8>>::default();
        for (copy, path) in batch.iter().zip(&paths) {
            if let Ok(path) = path {
                self.format.write_line(&copy.message, files.entry(path).or_default());
            }
        }
        // Each file takes all of its lines or none, so each keeps its order.
        let written: HashMap<_, _> =
            files.iter().map(|(&path, lines)| (path, self.answer(path, lines))).collect();
        let answers = paths.iter().map(|path| match path {
            Ok(path) => written[&**path].clone(),
            Err(why) => Sent::Failed(Failure::new(Reason::BadTemplate, why)),
        });
        reply.send(answers.collect());
    }
}

fn append(path: &Path, bytes: &[u8], whole_lines: bool) -> io::Result<()> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    match fs::metadata(path) {
        Ok(special) if !special.is_file() => {
            return File::options().append(true).open(path)?.write_all(bytes);
        }
        Ok(_) => {}
        Err(_) => fs::create_dir_all(folder)?,
    }
    let mut file = File::options().read(true).append(true).create(true).open(path)?;
    // Against other pipelines and nodes, so that a failed write takes back only its own bytes.
    file.lock()?;
    let length = file.metadata()?.len();
    let mut last = [b'\n'];
    if whole_lines && length > 0 {
        file.read_exact_at(&mut last, length - 1)?;
    }
    // A line that a crash cut short must not swallow the next.
    let mend: &[u8] = if last == [b'\n'] { b"" } else { b"\n" };
    let written =
        file.write_all(mend).and_then(|()| file.write_all(bytes)).and_then(|()| file.sync_data());
    if written.is_err() {
        let _ = file.set_len(length);
    } else if length == 0 {
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
    }
    written
}
