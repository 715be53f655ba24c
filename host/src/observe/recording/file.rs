//! The file of a recording, which only ever holds whole lines.

use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::de::IgnoredAny;

use super::START;
use crate::text::{Content, MARK, Utf8};

const PRIVATE: u32 = 0o600;

pub(super) struct Tape {
    pub path: PathBuf,
    file: File,
    pub size: u64,
}

/// Refuses a file that holds anything else, such as the node's own input.
pub(super) fn inspect(path: &Path) -> io::Result<()> {
    match path.metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        found if !found.as_ref().is_ok_and(|it| it.is_file()) => {
            return found.and(Err(io::Error::other("it is not a plain file")));
        }
        _ => {}
    }
    let mut start = Vec::new();
    let file = File::options().read(true).append(true).open(path)?;
    file.take(4 * START.len() as u64).read_to_end(&mut start)?;
    let is_recording = |text: &[u8]| text.iter().zip(START).all(|(a, b)| a == b);
    if is_recording(start.strip_prefix(MARK).unwrap_or(&start)) {
        return Ok(());
    }
    let mut converted = Vec::new();
    let _ = Utf8::new(&start[..], Content::Text).read_to_end(&mut converted);
    Err(io::Error::other(match converted.starts_with(START) {
        true => "it is a recording in UTF-16; save it as UTF-8, so that more can be added",
        false => "it holds something other than a recording",
    }))
}

impl Tape {
    pub fn open(path: &Path) -> io::Result<Self> {
        inspect(path)?;
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let file = File::options().read(true).append(true).create(true).mode(PRIVATE).open(path)?;
        let found = file.metadata()?;
        if found.mode() & 0o077 != 0 {
            file.set_permissions(Permissions::from_mode(PRIVATE))?;
        }
        let mut size = end_of_last_line(&file, found.len())?;
        if size < found.len() && is_whole_from(&file, size)? {
            // An editor has saved it with no end to its last line.
            (&file).write_all(b"\n")?;
            size = found.len() + 1;
        } else if size < found.len() {
            tracing::warn!("the last line of {} was cut short, and is removed", path.display());
            file.set_len(size)?;
        }
        Ok(Self { path: path.into(), file, size })
    }

    /// Goes on in a new file if this one has been moved or deleted. True if it has room again.
    pub fn follow(&mut self) -> io::Result<bool> {
        let (open, before) = (self.file.metadata()?, self.size);
        if self.path.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (open.dev(), open.ino())) {
            self.size = open.len();
            return Ok(self.size < before);
        }
        *self = Self::open(&self.path)?;
        Ok(true)
    }

    /// Writes all of `lines`, or none.
    pub fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        self.file.write_all(lines).inspect_err(|_| drop(self.file.set_len(self.size)))?;
        self.size += lines.len() as u64;
        Ok(())
    }
}

fn is_whole_from(mut file: &File, start: u64) -> io::Result<bool> {
    file.seek(SeekFrom::Start(start))?;
    let line = BufReader::new(Utf8::new(file, Content::Text));
    Ok(serde_json::from_reader::<_, IgnoredAny>(line).is_ok())
}

fn end_of_last_line(file: &File, mut end: u64) -> io::Result<u64> {
    let mut block = [0; 8192];
    while end > 0 {
        let start = end.saturating_sub(block.len() as u64);
        let block = &mut block[..(end - start) as usize];
        file.read_exact_at(block, start)?;
        if let Some(at) = memchr::memrchr(b'\n', block) {
            return Ok(start + at as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}
