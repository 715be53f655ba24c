//! Decides how much of a batch the ledger has room for, before anything of it is sent.

use std::time::{Duration, Instant};

use super::Settler;
use crate::message::Message;
use crate::pipeline::record::Record;
use crate::pipeline::{Failure, OnError, Reason, Verdict};

/// How often a paused pipeline looks for room that another process or pipeline has made.
pub(super) const LOOK_AGAIN: Duration = Duration::from_millis(200);
/// What a row takes beside its content.
const ROW: u64 = 16;

impl Settler {
    /// How many of `records` may land now: at least one, unless the node halts. With no room,
    /// a waiting caller is refused, and any other input is paused here.
    pub(super) fn find_room(&mut self, records: &mut [Record]) -> usize {
        // Nothing behind a failure that stops the node may be sent.
        let fatal = records.iter().position(|record| self.is_fatal(record));
        let end = fatal.map_or(records.len(), |at| at + 1);
        let records = &mut records[..end];
        loop {
            self.refuse_the_withdrawn(records);
            self.recount();
            let wanted: u64 = records.iter().map(|record| self.cost(record)).sum();
            // A pipeline that owes copies to the one that it feeds is holding the turn that
            // that one needs. It found room when its turn began, so it may finish.
            if (wanted == 0 && !self.crammed) || self.is_owing() {
                self.resume();
                return records.len();
            }
            let (mut room, why) = match self.storage.make_room(wanted) {
                Ok(room) => {
                    (room, "the ledger is at its `max-ledger`, with nothing left to prune".into())
                }
                Err(error) => (0, format!("cannot write the ledger: {error}")),
            };
            if room > 0 {
                self.uncram();
            }
            // The limit is soft by one record, or one larger than the ledger would wait for ever.
            let fitting = records.iter().take_while(|record| {
                let cost = self.cost(record);
                let fits = cost == 0 || room > 0 || record.prepaid;
                room = room.saturating_sub(cost);
                fits
            });
            let count = fitting.count();
            if count > 0 {
                return count;
            }
            // A leg is either the first, which can be refused, or prepaid.
            if records[0].effects.leg.is_some() && self.turn_away(records, &why) {
                continue;
            }
            // To wait here could be to wait for ever, if messages that free room must pass this
            // way or have this pipeline's turn. So what is in hand lands, and inputs are barred.
            if self.mailbox.is_in_the_way() || self.inbox.has_prepaid() {
                self.turn_away(records, &why);
                self.crammed = true;
                self.inbox.bar(true);
                self.say_paused(&why);
                return records.len();
            }
            if !self.pause(records, &why) {
                return 0;
            }
        }
    }

    fn refuse_the_withdrawn(&mut self, records: &mut [Record]) {
        for record in records.iter_mut().filter(|record| record.refusable) {
            if record.is_withdrawn() {
                self.refuse(record, self.inbox.why_paused());
            }
        }
    }

    /// Refuses what can be refused of `records`, or else waits a while. False if the node halts.
    pub(super) fn pause(&mut self, records: &mut [Record], why: &str) -> bool {
        if self.turn_away(records, why) {
            return true;
        }
        self.say_paused(why);
        let next = self.pump().into_iter().chain([Instant::now() + LOOK_AGAIN]).min();
        self.mailbox.doze(next);
        !self.env.control.is_halted()
    }

    /// Answers whether it has refused any.
    fn turn_away(&mut self, records: &mut [Record], why: &str) -> bool {
        let draining = self.env.control.is_draining();
        let mut refused = false;
        for record in records {
            if (record.refusable || (draining && record.effects.leg.is_none()))
                && self.cost(record) > 0
            {
                self.refuse(record, Failure::new(Reason::LedgerFull, why));
                refused = true;
            }
        }
        if refused && self.log.allows() {
            tracing::warn!(pipeline = %self.env.pipeline, "ledger_full: {why}; messages are refused");
        }
        refused
    }

    fn say_paused(&self, why: &str) {
        if self.inbox.set_paused(true) {
            let pipeline = &self.env.pipeline;
            tracing::warn!(%pipeline, "ledger_full: {why}; inputs are paused until there is room");
        }
    }

    /// Answers when to look again.
    pub(super) fn ease(&mut self) -> Option<Instant> {
        if self.crammed && self.storage.make_room(1).is_ok_and(|room| room > 0) {
            self.uncram();
        }
        self.crammed.then(|| Instant::now() + LOOK_AGAIN)
    }

    fn uncram(&mut self) {
        let was_crammed = std::mem::take(&mut self.crammed);
        self.resume();
        if was_crammed {
            self.inbox.bar(false);
        }
    }

    pub(super) fn resume(&self) {
        if !self.crammed && self.inbox.set_paused(false) {
            tracing::info!(pipeline = %self.env.pipeline, "the ledger has room again");
        }
    }

    /// The bytes that a record is known to need. A destination that fails now may add to
    /// that, once for each outage.
    fn cost(&self, record: &Record) -> u64 {
        if self.refusing.is_some() || self.is_refused(record.tree) {
            return 0;
        }
        let row = |message: &Message| ROW + message.weight() as u64;
        let writes = record
            .writes()
            .iter()
            .filter_map(|write| Some(ROW + (write.key.len() + write.value.as_ref()?.len()) as u64));
        let keeps = record
            .effects
            .keeps
            .iter()
            .map(|keep| row(&keep.message))
            .chain(record.effects.spreads.iter().map(row));
        let waiting = record.effects.sends.iter().filter(|copy| {
            copy.fate.needs_a_row()
                || !self.lanes[copy.lane].sends_at_once()
                || self.lanes[copy.lane].outbox_first
        });
        let kept = record.is_parked()
            || (matches!(record.outcome.verdict, Verdict::Fail(_))
                && record.effects.leg.is_none()
                && self.policy.last_resort() == OnError::DeadLetter);
        writes.chain(keeps).chain(waiting.map(|copy| row(&copy.message))).sum::<u64>()
            + record.saved().map_or(0, |saved| saved.weight() as u64)
            + if kept { row(&record.outcome.message) } else { 0 }
    }
}
