//! Warns of input that is read as lines, and seems not to be meant so.
//!
//! Payloads are bytes, so nothing here changes or refuses one.

use serde::de::IgnoredAny;

use crate::pipeline::{Form, Item};
use crate::text::{json_hint, not_utf8};

/// Only the start of an input is looked at, so that the rest costs nothing.
const LOOKED_AT: usize = 64 << 10;

pub(super) struct Mistaken {
    for_json: String,
    /// The bytes that it has yet to look at. None once it has warned.
    left: usize,
    is_first: bool,
    /// The only message so far is a JSON array.
    lone_array: bool,
}

impl Mistaken {
    pub fn new(for_json: String, looks: bool) -> Self {
        let left = if looks { LOOKED_AT } else { 0 };
        Self { for_json, left, is_first: true, lone_array: false }
    }

    /// `is_last` is for a line that only the end of the input has ended.
    #[inline]
    pub fn look(&mut self, line: u64, item: &Item, is_last: bool) {
        self.lone_array = false;
        if self.left > 0 {
            self.left = self.left.saturating_sub(item.message.payload().len());
            if let Some(doubt) = self.doubt(line, item, is_last) {
                tracing::warn!("{doubt}");
                self.left = 0;
            }
        }
    }

    pub fn end(&self) {
        if self.lone_array {
            tracing::warn!(
                "this input is one JSON array, so it is one message; \
                 to make each element a message, use {}",
                self.for_json
            );
        }
    }

    fn doubt(&mut self, line: u64, item: &Item, is_last: bool) -> Option<String> {
        let (bytes, is_first) = (item.message.payload().trim_ascii(), self.is_first);
        self.is_first = false;
        if is_last && line == 1 && bytes.contains(&b'\r') {
            return Some(
                "this input has carriage returns and no line feed, so it is one message; \
                 if they end its lines, convert it with `tr '\\r' '\\n'`"
                    .into(),
            );
        }
        let [b'[' | b'{', inside @ ..] = bytes else { return None };
        let is_whole = item.form == Form::Raw;
        // An array of arrays is as often one message, such as a batch of rows.
        let is_array = bytes[0] == b'[' && !inside.trim_ascii_start().starts_with(b"[");
        match serde_json::from_slice::<IgnoredAny>(bytes) {
            Ok(_) if str::from_utf8(bytes).is_err() => {
                Some(not_utf8(line) + "; its bytes are passed on as they are")
            }
            Err(error) if error.is_eof() && is_whole && is_first => Some(format!(
                "line {line} starts JSON that it does not end, and each line is a message; \
                 to read pretty-printed JSON or an array, use {}",
                self.for_json
            )),
            Err(error) if !error.is_eof() => {
                let hint = Some(json_hint(bytes)).filter(|hint| !hint.is_empty())?;
                Some(format!("line {line} is passed on, and is not JSON{hint}"))
            }
            _ => {
                self.lone_array = is_first && is_array;
                None
            }
        }
    }
}
