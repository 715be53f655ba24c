//! Keeps a flood of failures from becoming a flood of log lines.

use std::time::{Duration, Instant};

const BURST: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Throttle {
    since: Option<Instant>,
    count: u32,
}

impl Throttle {
    pub fn allows(&mut self) -> bool {
        if self.since.is_none_or(|since| since.elapsed() >= PERIOD) {
            *self = Self { since: Some(Instant::now()), count: 0 };
        }
        self.count = self.count.saturating_add(1);
        if self.count == BURST + 1 {
            tracing::warn!("more like these are counted, and not logged, for up to {PERIOD:?}");
        }
        self.count <= BURST
    }
}
