//! A node's time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

/// Nanoseconds since the Unix epoch, from the system or, in a test, from a dial.
#[derive(Default)]
pub(crate) struct Clock {
    dial: Option<AtomicU64>,
    last_stamp: AtomicU64,
}

impl Clock {
    /// A clock that stands at `now` until it is advanced.
    pub fn paused(now: u64) -> Self {
        Self { dial: Some(now.into()), last_stamp: 0.into() }
    }

    /// Moves a paused clock on.
    pub fn advance(&self, by: std::time::Duration) {
        if let Some(dial) = &self.dial {
            dial.fetch_add(by.as_nanos() as u64, Relaxed);
        }
    }

    pub fn is_paused(&self) -> bool {
        self.dial.is_some()
    }

    pub fn now(&self) -> u64 {
        match &self.dial {
            Some(dial) => dial.load(Relaxed),
            None => SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |t| t.as_nanos() as u64),
        }
    }

    /// A time later than every earlier stamp, so that ids never collide.
    pub fn stamp(&self) -> u64 {
        let now = self.now();
        let next = |last: u64| now.max(last.saturating_add(1));
        next(self.last_stamp.update(Relaxed, Relaxed, next))
    }

    pub fn last_stamp(&self) -> u64 {
        self.last_stamp.load(Relaxed)
    }

    /// Keeps later stamps above one that an earlier process gave out.
    pub fn resume_after(&self, stamp: u64) {
        self.last_stamp.fetch_max(stamp, Relaxed);
    }
}
