//! Sends what waits in the outbox.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Settler;
use super::judge::fatal_cause;
use super::room::LOOK_AGAIN;
use crate::message::State;
use crate::pipeline::{
    Changes, Delivery, Failure, Finished, Note, OnError, Outcome, Sent, StorageResult, Verdict,
    Waiting,
};

const BATCH_COUNT: usize = 1024;
const BATCH_BYTES: usize = 4 << 20;

impl Settler {
    /// Does what is due on each lane with a backlog. Answers when to come back, unless the
    /// mailbox is woken before.
    pub(super) fn pump(&mut self) -> Option<Instant> {
        (0..self.lanes.len()).filter_map(|lane| self.pump_lane(lane)).min()
    }

    /// Not while a batch is being sent: its flights are not yet counted in their lanes.
    pub(super) fn recount(&mut self) {
        if self.mailbox.recount.swap(false, SeqCst) {
            for lane in &mut self.lanes {
                let rows = self.storage.backlog(&self.env.pipeline, &lane.name);
                lane.backlog = lane.backlog.max(rows.unwrap_or(1));
            }
        }
    }

    fn pump_lane(&mut self, at: usize) -> Option<Instant> {
        let lane = &self.lanes[at];
        lane.show_backlog();
        // A flight whose rows are not yet committed is left alone by this too.
        if lane.backlog == 0 || lane.flight.as_ref().is_some_and(|flight| !flight.is_answered()) {
            return None;
        }
        if lane.due <= Instant::now()
            && let Err(error) = self.finish_flight(at).and_then(|()| self.start_flight(at))
        {
            self.lanes[at].due = Instant::now() + LOOK_AGAIN;
            if self.log.allows() {
                tracing::warn!(pipeline = %self.env.pipeline, "cannot use the outbox: {error}");
            }
        }
        let lane = &self.lanes[at];
        lane.show_backlog();
        if lane.outbox_first {
            self.mailbox.set_owing(self.is_owing());
        }
        let in_the_air = lane.flight.as_ref().is_some_and(|flight| !flight.is_answered());
        (lane.backlog > 0 && !in_the_air && !lane.leaving).then_some(lane.due)
    }

    fn start_flight(&mut self, at: usize) -> StorageResult<()> {
        let lane = &mut self.lanes[at];
        if lane.backlog == 0
            || lane.leaving
            || Instant::now() < lane.due
            || self.env.control.is_halted()
        {
            return Ok(());
        }
        // One is enough to find out whether a destination is back.
        let count = if lane.down.is_some() { 1 } else { BATCH_COUNT };
        let rows = self.storage.oldest(&self.env.pipeline, &lane.name, count, BATCH_BYTES)?;
        if rows.is_empty() {
            lane.backlog = 0;
            return Ok(());
        }
        let batch = rows.iter().map(|row| Delivery {
            message: row.message.clone(),
            refusable: false,
            prepaid: true,
            cancel: None,
            can_wait: self.policy.waits(),
        });
        let mut flight = lane.launch(batch.collect(), &self.mailbox);
        flight.rows = rows;
        lane.flight = Some(flight);
        Ok(())
    }

    fn finish_flight(&mut self, at: usize) -> StorageResult<()> {
        let Some(flight) = self.lanes[at].flight.take() else { return Ok(()) };
        let answers = flight.answers().unwrap_or_default();
        let mut changes = Changes::default();
        let mut outcomes = Vec::new();
        let mut stuck = None;
        let mut fatal = None;
        for (row, answer) in flight.rows.iter().zip(&answers.each) {
            let failures = row.attempts.saturating_add(1);
            let outcome = match answer {
                Sent::Confirmed => self.outcome_of(row, None),
                Sent::Untried => continue,
                // Only the first of an outage has had a try of its own.
                Sent::Failed(failure) if stuck.is_some() && self.is_outage(failure) => continue,
                Sent::Failed(failure) if self.policy.sends_again(failure, failures) => {
                    changes.attempted.extend(self.policy.retries().then_some((row.row, failures)));
                    if self.policy.retries() {
                        changes.lineage.extend(Note::of_copy(row, State::Pending, Some(failure)));
                    }
                    stuck = Some((failure, Some(failures)));
                    continue;
                }
                Sent::Failed(failure) => {
                    if self.is_outage(failure) {
                        stuck = Some((failure, None));
                    }
                    self.outcome_of(row, Some(failure))
                }
                Sent::Refused(failure) => {
                    stuck.get_or_insert((failure, Some(failures)));
                    continue;
                }
            };
            if let Some(failure) = outcome.verdict.failure() {
                if self.policy.last_resort() == OnError::Panic {
                    fatal = Some(fatal_cause(&outcome));
                    break;
                }
                if outcome.kept {
                    changes.dead_letters.push(self.lanes[at].dead_letter(&row.message, failure));
                }
            }
            changes.finished.push(Finished { row: row.row, failed: outcome.stage().is_some() });
            let failure = outcome.verdict.failure();
            let state = if failure.is_some() { State::Failed } else { State::Completed };
            changes.lineage.extend(Note::of_copy(row, state, failure));
            outcomes.push(outcome);
        }
        self.pass_on_errors(&mut changes);
        let decides = match self.storage.commit(&self.env.pipeline, &changes) {
            Ok(decides) => decides,
            Err(error) => {
                flight.restore(answers);
                self.lanes[at].flight = Some(flight);
                return Err(error);
            }
        };
        self.count_errors(&changes);
        let lane = &mut self.lanes[at];
        lane.count_sent(&answers.each);
        lane.backlog = lane.backlog.saturating_sub(changes.finished.len() as u64);
        if let Some((failure, of_its_own)) = stuck {
            let in_a_row = lane.fall(&self.env.pipeline, failure);
            let failures = if self.policy.retries() { of_its_own } else { Some(in_a_row) };
            // After one that has used up its attempts, the next has its first at once.
            let wait = failures.map_or(Duration::ZERO, |failures| self.policy.backoff(failures));
            lane.due = Instant::now() + wait.max(answers.rest);
        } else {
            lane.rise(&self.env.pipeline);
        }
        if lane.backlog == 0 {
            // Copies of refused trees were in the air without rows, so the count can be short.
            lane.backlog = self.storage.backlog(&self.env.pipeline, &lane.name).unwrap_or(1);
        }
        outcomes.iter().for_each(|outcome| self.report_failure(outcome));
        let ended = outcomes.iter().zip(decides).filter(|(_, decides)| *decides);
        self.observe(&ended.map(|(outcome, _)| outcome).collect::<Vec<_>>());
        if let Some(cause) = fatal {
            self.env.control.halt(cause);
        }
        Ok(())
    }

    fn outcome_of(&self, row: &Waiting, failure: Option<&Failure>) -> Outcome {
        Outcome {
            trip: 0,
            pipeline: self.env.pipeline.clone(),
            stage: failure.map(|_| row.stage.clone()).unwrap_or_default(),
            verdict: failure.cloned().map_or(Verdict::Continue, Verdict::Fail),
            message: row.message.clone(),
            warnings: Vec::new(),
            kept: failure.is_some() && self.policy.last_resort() == OnError::DeadLetter,
            passed_on: self.policy.errors_as.is_some(),
        }
    }
}
