//! Cuts bytes into lines.

use bytes::{Buf, Bytes, BytesMut};

use super::messages::item;
use crate::pipeline::Item;

pub(super) struct Lines {
    limit: usize,
    /// Then a final `\r` is part of a line's end, and a line of spaces is blank.
    is_text: bool,
    /// The start of a line whose end has yet to come.
    open: BytesMut,
    /// What has been let go of that line, because it is over the limit.
    skipped: u64,
    number: u64,
}

impl Lines {
    pub fn new(limit: usize, is_text: bool) -> Self {
        Self { limit, is_text, open: BytesMut::new(), skipped: 0, number: 0 }
    }

    pub fn split(&mut self, chunk: &[u8], mut each: impl FnMut(u64, Item)) {
        let mut start = self.open.len();
        self.open.extend_from_slice(chunk);
        let mut from = 0;
        for end in memchr::memchr_iter(b'\n', chunk) {
            let line = self.open.split_to(start + end - from).freeze();
            self.open.advance(1);
            self.number += 1;
            if let Some(item) = self.item(line) {
                each(self.number, item);
            }
            (start, from) = (0, end + 1);
        }
        let longest = self.limit.max(Item::OVERSIZE_KEPT) + b"\r".len();
        if self.skipped > 0 || self.open.len() > longest {
            // The last byte stays, as it may be the `\r` of the line's end.
            let last = self.open.len() - 1;
            self.skipped += (last - Item::OVERSIZE_KEPT) as u64;
            self.open.swap(Item::OVERSIZE_KEPT, last);
            self.open.truncate(Item::OVERSIZE_KEPT + 1);
        }
    }

    fn item(&mut self, mut line: Bytes) -> Option<Item> {
        if self.is_text && line.ends_with(b"\r") {
            line.truncate(line.len() - 1);
        }
        let size = line.len() as u64 + std::mem::take(&mut self.skipped);
        let is_blank = line.iter().all(|byte| self.is_text && byte.is_ascii_whitespace());
        (size > self.limit as u64 || !is_blank).then(|| item(line, size, self.limit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pipeline::Form;

    #[test]
    fn lines_are_the_same_however_the_input_is_cut() {
        let long = "x".repeat(5000);
        let input = format!("one\r\n\n  \n{long}\r\ntwo\0\n{}\r\nlast\n", &long[..2000]);
        for step in [1, 2, 7, 1500, input.len()] {
            let (mut lines, mut items) = (Lines::new(2000, true), Vec::new());
            for chunk in input.as_bytes().chunks(step) {
                lines.split(chunk, |line, item| items.push((line, item)));
            }
            let got: Vec<_> =
                items.iter().map(|(line, it)| (*line, it.message.payload(), &it.form)).collect();
            let long = long.as_bytes();
            let expected: [(_, &[u8], _); 5] = [
                (1, b"one", &Form::Raw),
                (4, &long[..Item::OVERSIZE_KEPT], &Form::Oversize(5000)),
                (5, b"two\0", &Form::Raw),
                (6, &long[..2000], &Form::Raw),
                (7, b"last", &Form::Raw),
            ];
            assert_eq!(got, expected, "in steps of {step}");
        }
    }
}
