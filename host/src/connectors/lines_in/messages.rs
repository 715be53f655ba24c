//! The messages of a file or a pipe.

use std::io::{self, ErrorKind, Read};

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{json::Values, lines::Lines, mistaken::Mistaken};
use crate::pipeline::{Form, Item, Ticket};
use crate::text::{Content, Utf8};

const CHUNK: usize = 128 << 10;

/// How an input is cut into messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Framing {
    /// A message on each line.
    #[default]
    Lines,
    /// JSON in any layout: each element of an array, and each other value, is a message.
    Json,
    /// The bytes between line feeds, with none taken off or converted.
    Binary,
}

enum Cutter {
    Lines(Lines),
    Json(Values),
}

/// A message over the limit is oversize, and is never held whole.
pub(crate) struct Messages<R> {
    input: Utf8<R>,
    cutter: Cutter,
    mistaken: Mistaken,
    chunk: Vec<u8>,
}

impl<R: Read> Messages<R> {
    /// `for_json` is how its user would ask for `Framing::Json`.
    pub fn new(input: R, framing: Framing, limit: usize, for_json: String) -> Self {
        let (content, cutter) = match framing {
            Framing::Lines => (Content::Unknown, Cutter::Lines(Lines::new(limit, true))),
            Framing::Json => (Content::Text, Cutter::Json(Values::new(limit))),
            Framing::Binary => (Content::Binary, Cutter::Lines(Lines::new(limit, false))),
        };
        let mistaken = Mistaken::new(for_json, framing == Framing::Lines);
        Self { input: Utf8::new(input, content), cutter, mistaken, chunk: vec![0; CHUNK] }
    }

    /// Reads once, and gives `each` the messages which that completes, each with the number of
    /// its first line. Answers whether more may come.
    pub fn read(&mut self, mut each: impl FnMut(u64, Item)) -> io::Result<bool> {
        let count = match self.input.read(&mut self.chunk) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(true),
            read => read?,
        };
        let (chunk, ended) = (&self.chunk[..count], count == 0);
        match &mut self.cutter {
            Cutter::Json(values) => {
                let cut =
                    if ended { values.end(&mut each) } else { values.split(chunk, &mut each) };
                cut.map_err(|why| io::Error::new(ErrorKind::InvalidData, why))?;
            }
            Cutter::Lines(lines) => {
                // The end of the input ends its last line.
                lines.split(if ended { b"\n" } else { chunk }, |line, item| {
                    self.mistaken.look(line, &item, ended);
                    each(line, item);
                });
                if ended {
                    self.mistaken.end();
                }
            }
        }
        Ok(!ended)
    }

    /// The bytes of the input so far.
    pub fn consumed(&self) -> u64 {
        self.input.consumed
    }
}

/// `size` is that of the whole message, of which `bytes` may be only the start.
pub(super) fn item(mut bytes: Bytes, size: u64, limit: usize) -> Item {
    if size <= limit as u64 {
        return Item::raw(bytes, Ticket::default());
    }
    bytes.truncate(Item::OVERSIZE_KEPT);
    Item { form: Form::Oversize(size), ..Item::raw(bytes, Ticket::default()) }
}
