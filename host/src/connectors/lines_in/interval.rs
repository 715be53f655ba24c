//! An input that brings the same message on every beat.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Feed;
use crate::pipeline::{Acknowledge, Control, Item, Outcome, Ticket};

/// How long its thread may outlast it.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Interval {
    pub every: Duration,
    pub payload: Bytes,
    pub count: Option<u64>,
}

/// A message's ticket holds one of these for as long as it is under way.
struct UnderWay;

impl Acknowledge for UnderWay {
    fn resends(&self) -> bool {
        false
    }

    fn settled(&self, _: u64, _: &Outcome, _: bool) {}
}

impl Interval {
    /// Feeds a pipeline until the count is reached or the node drains. A beat is skipped while
    /// the last one's message is under way, so that a slow pipeline builds up no backlog.
    pub fn run(&self, feed: &Feed, control: &Control) {
        let under_way = Arc::new(UnderWay);
        let (mut due, mut sent) = (Instant::now(), 0);
        while self.count != Some(sent) {
            std::thread::sleep(due.saturating_duration_since(Instant::now()).min(LOOK_AGAIN));
            let is_due = due <= Instant::now();
            let item = (is_due && Arc::strong_count(&under_way) == 1).then(|| {
                let ticket = Ticket { ack: Some(under_way.clone()), ..Ticket::default() };
                Item::raw(self.payload.clone(), ticket)
            });
            sent += u64::from(item.is_some());
            if control.is_draining() || !feed.push(item) {
                return;
            }
            if is_due {
                let now = Instant::now();
                due = Some(due + self.every).filter(|next| *next > now).unwrap_or(now + self.every);
            }
        }
    }
}
