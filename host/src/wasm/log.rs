//! Carries a stage's `host.log`, stdout and stderr to the node's log, within bounds.
//!
//! A trap has no text, so a guest says why it dies just before it does. Its latest error and
//! the tail of its stderr are therefore held back until the call ends, and go into the failure
//! if it trapped and into the log if it did not.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smol_str::SmolStr;
use tracing::Level;

use crate::message::Clock;
use crate::observe::text::{escaped, shortened};
use crate::pipeline::{Context, clip};
use crate::settings::Period;

pub(super) const MAX_LINE: usize = 4096;
/// One whole character more, which shows that a line must be cut.
const PAST_MAX_LINE: usize = MAX_LINE + 4;
pub(super) const LINES_PER_CALL: u32 = 256;
pub(super) const LINES_PER_WINDOW: u32 = 1000;
pub(super) const WINDOW: Period = Period::secs(1);
const MAX_HELD_BYTES: usize = 4096;
const MAX_HELD_LINES: usize = 64;
pub(crate) const TARGET: &str = "stagehost::stage";

/// `tracing` wants each level as a constant.
macro_rules! at_level {
    ($level:expr, $tracing:ident!($($fields:tt)*)) => {
        match $level {
            Level::TRACE => tracing::$tracing!(target: TARGET, Level::TRACE $($fields)*),
            Level::DEBUG => tracing::$tracing!(target: TARGET, Level::DEBUG $($fields)*),
            Level::INFO => tracing::$tracing!(target: TARGET, Level::INFO $($fields)*),
            Level::WARN => tracing::$tracing!(target: TARGET, Level::WARN $($fields)*),
            _ => tracing::$tracing!(target: TARGET, Level::ERROR $($fields)*),
        }
    };
}

#[derive(Clone, Copy)]
pub(super) enum Stream {
    Out,
    Err,
}

/// One for a stage, so that a fresh instance does not get a fresh allowance.
pub(super) struct Log {
    /// Spares a silent call the lock.
    written: AtomicBool,
    lines: Mutex<Lines>,
}

struct Lines {
    pipeline: SmolStr,
    stage: SmolStr,
    clock: Arc<Clock>,
    /// Of each stream, what has come since its last line break.
    unfinished: [Vec<u8>; 2],
    held: VecDeque<(Level, String)>,
    in_call: u32,
    in_window: u32,
    window_start: u64,
}

impl Log {
    pub fn new(cx: &Context<'_>) -> Self {
        let lines = Lines {
            pipeline: cx.env().pipeline.clone(),
            stage: cx.stage_name().into(),
            clock: cx.env().clock.clone(),
            unfinished: Default::default(),
            held: VecDeque::new(),
            in_call: 0,
            in_window: 0,
            window_start: 0,
        };
        Self { written: AtomicBool::new(false), lines: Mutex::new(lines) }
    }

    pub fn say(&self, level: Level, text: &str) {
        let mut lines = self.open();
        if level == Level::ERROR {
            lines.release();
            lines.hold(level, text);
        } else {
            lines.pass(level, text);
        }
    }

    pub fn write(&self, stream: Stream, bytes: &[u8]) {
        let mut lines = self.open();
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let line = &mut lines.unfinished[stream as usize];
            let room = PAST_MAX_LINE.saturating_sub(line.len());
            line.extend_from_slice(&piece[..piece.len().min(room)]);
            if piece.ends_with(b"\n") {
                lines.finish(stream);
            }
        }
    }

    /// Logs what is held back, ahead of a long wait.
    pub fn release(&self) {
        if self.written.load(Relaxed) {
            self.lines.lock().release();
        }
    }

    #[inline]
    pub fn end_call(&self) {
        if self.written.load(Relaxed) {
            self.close(Lines::release);
        }
    }

    /// Ends a call that trapped, and gives what was held back in place of logging it.
    pub fn last_words(&self) -> String {
        self.close(|lines| Vec::from_iter(lines.held.drain(..).map(|(_, text)| text)).join(" | "))
    }

    fn open(&self) -> MutexGuard<'_, Lines> {
        self.written.store(true, Relaxed);
        self.lines.lock()
    }

    #[cold]
    fn close<T>(&self, empty_held: impl FnOnce(&mut Lines) -> T) -> T {
        self.written.store(false, Relaxed);
        let mut lines = self.lines.lock();
        lines.finish(Stream::Out);
        lines.finish(Stream::Err);
        let result = empty_held(&mut lines);
        lines.in_call = 0;
        result
    }
}

impl Lines {
    fn finish(&mut self, stream: Stream) {
        let line = std::mem::take(&mut self.unfinished[stream as usize]);
        match (stream, String::from_utf8_lossy(&line).trim_end()) {
            (_, "") => {}
            // Streams have no order between them, so stdout leaves a dying message held.
            (Stream::Out, text) => self.emit(Level::INFO, || printable(text)),
            (Stream::Err, text) => self.hold(Level::WARN, text),
        }
    }

    fn pass(&mut self, level: Level, text: &str) {
        self.release();
        self.emit(level, || printable(text));
    }

    fn hold(&mut self, level: Level, text: &str) {
        let text = printable(text);
        let mut bytes = text.len() + self.held.iter().map(|(_, text)| text.len()).sum::<usize>();
        while (bytes > MAX_HELD_BYTES || self.held.len() >= MAX_HELD_LINES)
            && let Some((level, oldest)) = self.held.pop_front()
        {
            bytes -= oldest.len();
            self.emit(level, || oldest);
        }
        self.held.push_back((level, text));
    }

    fn release(&mut self) {
        while let Some((level, text)) = self.held.pop_front() {
            self.emit(level, || text);
        }
    }

    /// A line that the log's filter hides uses none of the allowance.
    fn emit(&mut self, level: Level, text: impl FnOnce() -> String) {
        if self.in_call > LINES_PER_CALL || !at_level!(level, event_enabled!()) {
            return;
        }
        let now = self.clock.now();
        if now.abs_diff(self.window_start) >= WINDOW.nanos() {
            (self.window_start, self.in_window) = (now, 0);
        }
        if self.in_window > LINES_PER_WINDOW {
            return;
        }
        self.in_call += 1;
        self.in_window += 1;
        let (level, text) = if self.in_window > LINES_PER_WINDOW {
            (
                Level::WARN,
                format!("over {LINES_PER_WINDOW} lines in {WINDOW}; the rest are left out"),
            )
        } else if self.in_call > LINES_PER_CALL {
            (Level::WARN, format!("over {LINES_PER_CALL} lines in one call; the rest are left out"))
        } else {
            (level, text())
        };
        at_level!(level, event!(, pipeline = %self.pipeline, stage = %self.stage, "{text}"));
    }
}

/// A guest's text as one bounded line, which can neither pose as another nor steer a terminal.
pub(super) fn printable(text: &str) -> String {
    shortened(&escaped(clip(text, PAST_MAX_LINE)), MAX_LINE)
}
