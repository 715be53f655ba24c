//! Long answers on standard output.

use std::fmt;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};

use serde_json::{Value, json};

use crate::ledger::Head;
use crate::message::format_timestamp;
use crate::observe::text::escaped_json;

/// The reader has gone, as `head` does. That ends a command, and is no error.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(super) struct Closed;

pub(super) struct Listing(BufWriter<StdoutLock<'static>>);

impl Listing {
    pub fn new() -> Self {
        Self(BufWriter::new(io::stdout().lock()))
    }

    pub fn line(&mut self, line: impl fmt::Display) -> anyhow::Result<()> {
        writeln!(self.0, "{line}").map_err(unwritten)
    }

    pub fn json(&mut self, json: &str) -> anyhow::Result<()> {
        self.line(escaped_json(json))
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.0.flush().map_err(unwritten)
    }
}

pub(super) fn unwritten(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::anyhow!("cannot write to standard output: {error}"),
    }
}

/// What every list says of a row.
pub(super) fn outline(Head { number, time, pipeline, id, kind, .. }: &Head) -> Value {
    let time = format_timestamp(*time);
    json!({ "number": number, "time": time, "pipeline": pipeline, "id": id, "kind": kind })
}

/// "1 dead letter", or "2 dead letters".
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
