//! Standard input and files: a message on each line.

pub(super) mod interval;

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::{Condvar, Mutex};

use crate::pipeline::{Control, Form, Inbox, Item, Ticket};

const CHUNK: usize = 128 << 10;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// Where a reader's lines go. A reload can point it at another pipeline, or at none for now.
#[derive(Default)]
pub(crate) struct Feed {
    aim: Mutex<Aim>,
    changed: Condvar,
    /// The bytes so far.
    pub read: AtomicU64,
}

#[derive(Default)]
enum Aim {
    #[default]
    Parked,
    At(Arc<Inbox>),
    Cut,
}

impl Feed {
    /// Once this returns, the former inbox gets no more.
    pub fn aim(&self, inbox: Option<Arc<Inbox>>) {
        self.set(inbox.map_or(Aim::Parked, Aim::At));
    }

    /// Ends the reader at its next line.
    pub fn cut(&self) {
        self.set(Aim::Cut);
    }

    fn set(&self, aim: Aim) {
        *self.aim.lock() = aim;
        self.changed.notify_all();
    }

    /// Answers whether more is wanted, once there is room for it.
    fn push(&self, items: impl IntoIterator<Item = Item>) -> bool {
        let mut aim = self.aim.lock();
        self.changed.wait_while(&mut aim, |aim| matches!(aim, Aim::Parked));
        let Aim::At(inbox) = &*aim else { return false };
        let (inbox, open) = (inbox.clone(), inbox.push(items).is_ok());
        drop(aim);
        inbox.wait_for_room();
        open
    }
}

/// Feeds a pipeline until the input ends or the node drains. Blank lines are no messages, and
/// a line over `limit` fails without ever being held whole.
pub(crate) fn read_lines(
    mut input: impl Read,
    limit: usize,
    feed: &Feed,
    control: &Control,
) -> io::Result<()> {
    let mut lines = Lines::new(limit);
    let mut chunk = vec![0; CHUNK];
    let mut items = Vec::new();
    while !control.is_draining() {
        let count = match input.read(&mut chunk) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read?,
        };
        if count == 0 && lines.first && lines.open.trim_ascii_end().contains(&b'\r') {
            tracing::warn!(
                "this input has carriage returns and no line feed, so it is one message; \
                 if they end its lines, convert it with `tr '\\r' '\\n'`"
            );
        }
        feed.read.fetch_add(count as u64, Relaxed);
        // The end of the input ends its last line.
        lines.split(if count == 0 { b"\n" } else { &chunk[..count] }, &mut items);
        if !feed.push(items.drain(..)) || count == 0 {
            break;
        }
    }
    Ok(())
}

struct Lines {
    limit: usize,
    /// The start of a line whose end has yet to come.
    open: BytesMut,
    /// What has been let go of that line, because it is over the limit.
    skipped: u64,
    first: bool,
}

impl Lines {
    fn new(limit: usize) -> Self {
        Self { limit, open: BytesMut::new(), skipped: 0, first: true }
    }

    fn split(&mut self, chunk: &[u8], items: &mut Vec<Item>) {
        let mut start = self.open.len();
        self.open.extend_from_slice(chunk);
        let mut from = 0;
        for end in memchr::memchr_iter(b'\n', chunk) {
            let line = self.open.split_to(start + end - from).freeze();
            self.open.advance(1);
            items.extend(self.item(line));
            (start, from) = (0, end + 1);
        }
        let longest = self.limit.max(Item::OVERSIZE_KEPT) + BYTE_ORDER_MARK.len() + b"\r".len();
        if self.skipped > 0 || self.open.len() > longest {
            self.skipped += self.open.len().saturating_sub(Item::OVERSIZE_KEPT) as u64;
            self.open.truncate(Item::OVERSIZE_KEPT);
        }
    }

    fn item(&mut self, mut line: Bytes) -> Option<Item> {
        if std::mem::take(&mut self.first) && line.starts_with(BYTE_ORDER_MARK) {
            line.advance(BYTE_ORDER_MARK.len());
        }
        if line.ends_with(b"\r") {
            line.truncate(line.len() - 1);
        }
        let size = line.len() as u64 + std::mem::take(&mut self.skipped);
        if size > self.limit as u64 {
            line.truncate(Item::OVERSIZE_KEPT);
            return Some(Item { form: Form::Oversize(size), ..Item::raw(line, Ticket::default()) });
        }
        (!line.iter().all(u8::is_ascii_whitespace)).then(|| Item::raw(line, Ticket::default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_the_same_however_the_input_is_cut() {
        let long = "x".repeat(5000);
        let input = format!("\u{feff}one\r\n\n  \n{long}\ntwo\0\n{}\nlast\n", &long[..2000]);
        for step in [1, 2, 7, 1500, input.len()] {
            let (mut lines, mut items) = (Lines::new(2000), Vec::new());
            input.as_bytes().chunks(step).for_each(|chunk| lines.split(chunk, &mut items));
            let got: Vec<_> =
                items.iter().map(|item| (item.message.payload(), &item.form)).collect();
            let long = long.as_bytes();
            let expected: [(&[u8], _); 5] = [
                (b"one", &Form::Raw),
                (&long[..Item::OVERSIZE_KEPT], &Form::Oversize(5000)),
                (b"two\0", &Form::Raw),
                (&long[..2000], &Form::Raw),
                (b"last", &Form::Raw),
            ];
            assert_eq!(got, expected, "in steps of {step}");
        }
    }
}
