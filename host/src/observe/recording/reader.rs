//! Reads a recording, one line at a time.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read as _};
use std::path::Path;

use serde::de::IgnoredAny;

use super::{Captured, START};
use crate::message::envelope_limit;
use crate::settings::Size;
use crate::text::{Content, Utf8};

pub(crate) struct Reader {
    input: BufReader<Utf8<File>>,
    text: Vec<u8>,
    longest: u64,
    /// The number of the latest line, from 1.
    pub line: u64,
}

pub(crate) enum Read {
    Line(Box<Captured>),
    /// The last line stops in the middle, as after a crash or while it is being written.
    Torn,
    End,
}

impl Reader {
    pub fn open(path: &Path, max_message: usize) -> io::Result<Self> {
        // The message as it passed and as it ended, and the metadata of both.
        let longest = 2 * envelope_limit(max_message) as u64 + Size::mib(16).0;
        let input = BufReader::new(Utf8::new(File::open(path)?, Content::Text));
        Ok(Self { input, text: Vec::new(), longest, line: 0 })
    }

    /// The error is about `self.line`.
    pub fn read(&mut self) -> Result<Read, String> {
        loop {
            self.text.clear();
            self.line += 1;
            let read = (&mut self.input).take(self.longest).read_until(b'\n', &mut self.text);
            match read.map_err(|error| format!("cannot read it: {error}"))? as u64 {
                0 => return Ok(Read::End),
                size if size == self.longest => {
                    return Err("this line is longer than the config's `max-message` allows".into());
                }
                _ if self.text.trim_ascii().is_empty() => {}
                _ => {
                    return match Captured::parse(self.text.trim_ascii()) {
                        Err(_) if self.is_torn() => Ok(Read::Torn),
                        parsed => parsed.map(|line| Read::Line(line.into())),
                    };
                }
            }
        }
    }

    fn is_torn(&self) -> bool {
        !self.text.ends_with(b"\n")
            && self.text.iter().zip(START).all(|(a, b)| a == b)
            && serde_json::from_slice::<IgnoredAny>(&self.text).is_err()
    }
}
