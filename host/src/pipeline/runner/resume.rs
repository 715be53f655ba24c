//! Takes the messages that wait for a stage back out of the outbox.

use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::Runner;
use crate::pipeline::{Reason, parked_at};

const BATCH_COUNT: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
/// After the ledger could not be read.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

impl Runner {
    /// For rows that an earlier run or an operator has left.
    pub(super) fn find_parked(&mut self) {
        for (stage, _) in &self.course.places {
            let rows = self.storage.oldest(&self.walk.env.pipeline, &parked_at(stage), 1, 1);
            if self.walk.hold_on(stage).is_none() && !rows.is_ok_and(|rows| rows.is_empty()) {
                self.walk.hold(stage, Duration::ZERO, Reason::StageError);
            }
        }
        self.mailbox.set_parked(!self.walk.holds.is_empty());
    }

    /// Their rows become dead letters, so all must be written by the time the swap is done.
    pub(super) fn forget_removed_stages(&mut self) {
        if !self.walk.holds.is_empty() {
            self.settle();
            let places = &self.course.places;
            self.walk.holds.retain(|hold| places.iter().any(|(stage, _)| *stage == hold.stage));
            self.mailbox.set_parked(!self.walk.holds.is_empty());
        }
    }

    /// A node that is told to stop leaves them for its next run.
    pub(super) fn next_resume(&self) -> Option<Instant> {
        let due = self.walk.holds.iter().map(|hold| hold.due).min();
        due.filter(|_| !self.walk.env.control.is_draining())
    }

    /// They go before new input, which would otherwise keep joining them.
    pub(super) fn resume_due(&mut self) {
        while self.next_resume().is_some() && !self.inbox.has_commands() {
            let now = Instant::now();
            let is_due =
                |stage| self.walk.holds.iter().any(|it| it.stage == stage && it.due <= now);
            let place = self.course.places.iter().rfind(|(stage, _)| is_due(stage.as_str()));
            let Some((stage, slot)) = place.cloned() else { return };
            self.in_turn(|runner| runner.resume_batch(&stage, slot));
        }
    }

    fn resume_batch(&mut self, stage: &SmolStr, slot: usize) {
        self.tick_if_due();
        // What has been parked is in the ledger after this, and what has been resumed is not.
        self.settle();
        let pipeline = self.walk.env.pipeline.clone();
        let rows = match self.storage.oldest(&pipeline, &parked_at(stage), BATCH_COUNT, BATCH_BYTES)
        {
            Ok(rows) => rows,
            Err(error) => {
                tracing::warn!(%pipeline, "cannot use the outbox: {error}");
                return self.walk.hold(stage, LOOK_AGAIN, Reason::StageError);
            }
        };
        if rows.is_empty() {
            self.walk.holds.retain(|hold| hold.stage != *stage);
            self.mailbox.set_parked(!self.walk.holds.is_empty());
        }
        for row in rows {
            if self.inbox.has_commands() || self.walk.env.control.is_draining() {
                return;
            }
            let through = self.walk.resume(&mut self.course.slots[slot..], stage, row);
            self.walk.revive_all(&mut self.course.slots);
            if !through {
                return;
            }
        }
    }

    pub(super) fn report_parked(&self) {
        let pipeline = &self.walk.env.pipeline;
        for stage in self.walk.holds.iter().map(|hold| &hold.stage) {
            if let Ok(count @ 1..) = self.storage.backlog(pipeline, &parked_at(stage)) {
                tracing::info!(%pipeline, %stage, "{count} messages wait in the ledger for the next run");
            }
        }
    }
}
