//! Spares a lone message the wait for a thread to wake. An idle settler leaves its lanes in the
//! mailbox, and the runner starts the send itself. The settler then takes the answer as usual.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Settler;
use super::lane::Lane;
use super::returns::Returning;
use crate::pipeline::Verdict;
use crate::pipeline::mailbox::Mailbox;
use crate::pipeline::record::Record;

const WATCH: Duration = Duration::from_millis(50);

pub(crate) struct Express {
    lanes: Vec<Lane>,
    can_wait: bool,
    /// The settler will look again soon, so it need not be woken.
    pub is_watched: bool,
}

impl Express {
    /// Whether the settler's first step with it would be to send all its copies. It would first
    /// find room for one that writes to the ledger.
    pub fn suits(&self, record: &Record) -> bool {
        let (effects, sends) = (&record.effects, &record.effects.sends);
        let Some(first) = sends.first().map(|copy| &self.lanes[copy.lane]) else { return false };
        let writes =
            !record.writes().is_empty() || !effects.keeps.is_empty() || effects.spreads.is_some();
        let lanes = || sends.iter().map(|copy| &self.lanes[copy.lane]);
        !writes
            && !record.is_withdrawn()
            && record.outcome.verdict == Verdict::Continue
            && lanes().all(|lane| lane.stage == first.stage && lane.is_prompt())
    }

    pub fn launch(&mut self, record: &Record, mailbox: &Arc<Mailbox>) {
        for copy in &record.effects.sends {
            let lane = &mut self.lanes[copy.lane];
            let delivery = lane.delivery(record, &copy.message, self.can_wait);
            lane.head_start = Some(lane.launch(vec![delivery], mailbox));
        }
    }
}

impl Settler {
    /// Waits for records. Answers how many of them are already on their way: the first, or none.
    pub(super) fn take(&mut self, batch: &mut Vec<Record>, until: Option<Instant>) -> usize {
        let untroubled = self.trouble.is_empty()
            && self.refusing.is_none()
            && !self.crammed
            && self.returning == Returning::No;
        let mut express = (untroubled && self.lanes.iter().all(Lane::is_clear)).then(|| Express {
            lanes: std::mem::take(&mut self.lanes),
            can_wait: self.policy.waits(),
            is_watched: self.had_head_start,
        });
        let until =
            until.into_iter().chain(self.had_head_start.then(|| Instant::now() + WATCH)).min();
        self.mailbox.take(batch, until, self.commit_time, self.policy.direct, &mut express);
        if let Some(express) = express {
            self.lanes = express.lanes;
        }
        self.had_head_start = self.lanes.iter().any(|lane| lane.head_start.is_some());
        self.had_head_start.into()
    }
}
