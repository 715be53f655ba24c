//! Makes a batch durable in one transaction.

use std::time::{Duration, Instant};

use super::Settler;
use crate::pipeline::parking::Parking;
use crate::pipeline::record::{Fate, Record, Role};
use crate::pipeline::{Changes, DeadLetter, Finished, Waiting, parked_at};

impl Settler {
    /// False if the node halts before the batch is durable.
    pub(super) fn commit(&mut self, records: &mut [Record]) -> bool {
        let fatal = self.judge(records);
        loop {
            let mut changes = self.changes(records);
            self.pass_on_errors(&mut changes);
            self.commit_time = Duration::ZERO;
            if changes.is_empty() {
                break;
            }
            let start = Instant::now();
            match self.storage.commit(&self.env.pipeline, &changes) {
                Ok(_) => {
                    self.commit_time = start.elapsed();
                    self.count_errors(&changes);
                    self.resume();
                    break;
                }
                Err(error) if self.pause(records, &format!("cannot write the ledger: {error}")) => {
                    self.spread_refusals(records);
                }
                Err(_) => return false,
            }
        }
        self.count_backlog(records);
        if let Some(cause) = fatal {
            self.env.control.halt(cause);
        }
        true
    }

    /// Follows the commit, so that no mark hides a message that was not taken. All are begun
    /// before any is waited for, which makes one round trip of the batch.
    pub(super) fn resolve_pledges(&self, records: &mut [Record]) {
        for Record { effects, tree, .. } in &mut *records {
            effects.pledges.iter_mut().for_each(|it| it.resolve(!self.is_refused(*tree)));
        }
        let pledges = records.iter().flat_map(|record| &record.effects.pledges);
        pledges.for_each(|pledge| pledge.wait(&self.env.control));
    }

    fn changes(&mut self, records: &mut [Record]) -> Changes {
        let mut changes = Changes::default();
        for record in records {
            if let Some(trace) = &record.effects.trace {
                let trouble = self.trouble.get(&record.tree).filter(|trouble| trouble.refused);
                let refusal = trouble.and_then(|trouble| trouble.outcome.verdict.failure());
                let lane = |at: usize| (self.lanes[at].stage.clone(), self.lanes[at].name.clone());
                record.note_lineage(trace, refusal, lane, &mut changes.lineage);
            }
            if self.is_refused(record.tree) {
                self.take_back(record);
                continue;
            }
            changes.writes.extend_from_slice(record.writes());
            changes.keeps.extend_from_slice(&record.effects.keeps);
            changes.revived.extend(record.effects.revives.as_deref().cloned());
            changes.invocations.extend(record.saved().cloned());
            changes.gossip.extend(record.effects.spreads.clone());
            self.parked_rows(record, &mut changes);
            if record.outcome.kept && !record.is_parked() {
                self.dead_letters(record, &mut changes.dead_letters);
            }
            let first = changes.waiting.len();
            for copy in &record.effects.sends {
                if let Fate::Waits { row, attempts, .. } = copy.fate {
                    let counted = record.is_final()
                        || matches!(record.role, Role::Midway(_))
                        || record.effects.leg.is_some();
                    changes.waiting.push(Waiting {
                        counted,
                        attempts,
                        ..self.lanes[copy.lane].row(row, &copy.message)
                    });
                }
            }
            if let family @ [_, _, ..] = &mut changes.waiting[first..] {
                let name = family[0].row;
                family.iter_mut().for_each(|row| row.family = Some(name));
            }
        }
        changes
    }

    fn parked_rows(&self, record: &Record, changes: &mut Changes) {
        let Parking { from, failures, stays } = record.effects.parking;
        if stays {
            return changes.attempted.extend(from.zip(failures));
        }
        changes.finished.extend(from.map(|row| Finished { row, failed: false }));
        changes.waiting.extend(failures.map(|attempts| Waiting {
            row: self.storage.next_row(),
            stage: record.outcome.stage.clone(),
            destination: parked_at(&record.outcome.stage),
            message: record.outcome.message.clone(),
            family: None,
            counted: false,
            attempts,
        }));
    }

    /// A record of a refused tree keeps nothing. If that loses it a copy, it has failed too.
    fn take_back(&mut self, record: &mut Record) {
        let loses = record.effects.sends.iter().any(|copy| copy.fate.needs_a_row());
        record.effects.sends.clear();
        record.effects.parking = Parking::default();
        record.outcome.kept = false;
        if loses && record.outcome.verdict.failure().is_none() {
            record.outcome.verdict = self.trouble[&record.tree].outcome.verdict.clone();
        }
    }

    fn dead_letters(&self, record: &Record, letters: &mut Vec<DeadLetter>) {
        let sends = &record.effects.sends;
        let mut failed = sends.iter().filter_map(|copy| match &copy.fate {
            Fate::Failed(failure) => Some((copy, failure)),
            _ => None,
        });
        // With later stages still to come, the whole message resumes at the failed one.
        let cut_short = sends.iter().any(|copy| matches!(copy.fate, Fate::Due));
        if let Some(failure) =
            record.outcome.verdict.failure().filter(|_| sends.is_empty() || cut_short)
        {
            let message = failed.next().map_or(&record.outcome.message, |(copy, _)| &copy.message);
            return letters.push(DeadLetter {
                message: message.clone(),
                stage: record.outcome.stage.clone(),
                destination: None,
                failure: failure.clone(),
                stranger: record.is_strangers_doing(),
            });
        }
        letters.extend(
            failed.map(|(copy, failure)| self.lanes[copy.lane].dead_letter(&copy.message, failure)),
        );
    }

    fn count_backlog(&mut self, records: &[Record]) {
        for copy in records.iter().flat_map(|record| &record.effects.sends) {
            if matches!(copy.fate, Fate::Waits { .. }) {
                self.lanes[copy.lane].backlog += 1;
            }
        }
        // A flight of nothing but refused trees has no rows, and must still be seen to land.
        for lane in self.lanes.iter_mut().filter(|lane| lane.flight.is_some()) {
            lane.backlog = lane.backlog.max(1);
        }
        if self.is_owing() {
            self.mailbox.set_owing(true);
        }
    }
}
