//! Hands the copies of a batch to their destinations, one sending stage after another.

use std::ops::Range;
use std::time::Instant;

use super::Settler;
use super::lane::Flight;
use super::room::LOOK_AGAIN;
use crate::pipeline::inbox::Stall;
use crate::pipeline::record::{Fate, Record};
use crate::pipeline::{Answers, Failure, Reason, Sent, Verdict, Waiting};

/// Where a copy is in a batch: its record, and its place among that record's copies.
pub(super) type Spot = (usize, usize);

impl Settler {
    /// Gives each copy its fate. False if the node halts meanwhile.
    pub(super) fn send(&mut self, records: &mut [Record]) -> bool {
        self.spread_refusals(records);
        self.sort_out_returns(records);
        let mut start = 0;
        while let Some(first) = self.lanes.get(start) {
            let of_stage = self.lanes[start..].iter().take_while(|lane| lane.stage == first.stage);
            let end = start + of_stage.count();
            if !self.send_stage(records, start..end) {
                return false;
            }
            start = end;
        }
        !self.env.control.is_halted()
    }

    /// Fails the records that there is no point in sending: those of a tree that found the
    /// ledger full, and all once the pipeline takes no more. After any other refusal the rest
    /// of a tree is still sent, as it would be had it come in the batch before.
    pub(super) fn spread_refusals(&mut self, records: &mut [Record]) {
        if self.refusing.is_none() && self.trouble.is_empty() {
            return;
        }
        for record in records {
            let of_tree = self.trouble.get(&record.tree).and_then(|t| t.outcome.verdict.failure());
            let of_tree = of_tree.filter(|failure| failure.reason() == Reason::LedgerFull);
            if let Some(failure) = of_tree.or(self.refusing.as_ref()).cloned() {
                self.refuse(record, failure);
            }
        }
    }

    fn send_stage(&mut self, records: &mut [Record], lanes: Range<usize>) -> bool {
        let due: Vec<_> = lanes.map(|lane| (lane, due_for(records, lane))).collect();
        let (mut flights, mut debts) = (Vec::new(), Vec::new());
        for (lane, spots) in due.into_iter().filter(|(_, spots)| !spots.is_empty()) {
            if self.lanes[lane].direct {
                debts.push(self.debt(lane, spots));
            } else if self.lanes[lane].sends_at_once() {
                let (to, can_wait) = (&mut self.lanes[lane], self.policy.waits());
                let flight = to.head_start.take().unwrap_or_else(|| {
                    let batch = spots.iter().map(|&(record, copy)| (&records[record], copy));
                    let batch = batch.map(|(it, copy)| {
                        to.delivery(it, &it.effects.sends[copy].message, can_wait)
                    });
                    to.launch(batch.collect(), &self.mailbox)
                });
                flights.push((lane, flight, spots));
            } else {
                let why = self.lanes[lane].down.as_ref().map(|(failure, _)| failure.clone());
                spots.iter().for_each(|&spot| drop(self.hold(records, spot, why.clone(), 0)));
            }
        }
        let mut launched = None;
        for (lane, mut flight, spots) in flights {
            if !flight.is_answered() {
                let waits = self.policy.waits() || self.lanes[lane].outbox_first;
                let patience = self.lanes[lane].patience().filter(|_| waits);
                let launched = *launched.get_or_insert_with(Instant::now);
                if !self.await_answer(lane, &flight, patience.map(|it| launched + it)) {
                    return false;
                }
            }
            if let Some(answers) = flight.answers() {
                self.take_answers(records, lane, &spots, answers);
                continue;
            }
            let why = (!self.lanes[lane].outbox_first).then(Failure::slow);
            flight.rows =
                spots.iter().map(|&spot| self.hold(records, spot, why.clone(), 0)).collect();
            self.lanes[lane].flight = Some(flight);
        }
        debts.is_empty() || self.pay(records, debts)
    }

    fn await_answer(&mut self, lane: usize, flight: &Flight, until: Option<Instant>) -> bool {
        let mut stall = Stall::of(&self.inbox);
        while !flight.is_answered() && until.is_none_or(|until| Instant::now() < until) {
            if self.env.control.is_halted() {
                return false;
            }
            let next = self.pump();
            stall.set(self.lanes[lane].holdup().filter(|_| until.is_none()));
            let until = until.unwrap_or_else(|| Instant::now() + LOOK_AGAIN);
            self.mailbox.doze(next.into_iter().chain([until]).min());
        }
        true
    }

    fn take_answers(
        &mut self,
        records: &mut [Record],
        lane: usize,
        spots: &[Spot],
        Answers { each, rest }: Answers,
    ) {
        self.lanes[lane].count_sent(&each);
        let mut fallen = false;
        for (&(at, copy), answer) in spots.iter().zip(each) {
            match answer {
                Sent::Confirmed => records[at].effects.sends[copy].fate = Fate::Confirmed,
                Sent::Untried => drop(self.hold(records, (at, copy), None, 0)),
                // Only the first of an outage has had a try of its own.
                Sent::Failed(failure) if fallen && self.is_outage(&failure) => {
                    self.hold(records, (at, copy), Some(failure), 0);
                }
                Sent::Failed(failure) if self.policy.sends_again(&failure, 1) => {
                    fallen = true;
                    self.lanes[lane].fall(&self.env.pipeline, &failure);
                    self.lanes[lane].due = Instant::now() + self.policy.backoff(1).max(rest);
                    self.hold(records, (at, copy), Some(failure), 1);
                }
                Sent::Failed(failure) => {
                    fallen |= self.is_outage(&failure);
                    self.fail_copy(&mut records[at], copy, failure);
                }
                Sent::Refused(failure) if failure.is_given_back() && !records[at].refusable => {
                    self.hold(records, (at, copy), None, 0);
                }
                Sent::Refused(failure) => self.refuse_at(&mut records[at], lane, failure),
            }
        }
        if !fallen {
            self.lanes[lane].rise(&self.env.pipeline);
        }
    }

    pub(super) fn fail_copy(&self, record: &mut Record, copy: usize, failure: Failure) {
        if !matches!(record.outcome.verdict, Verdict::Fail(_)) {
            record.outcome.stage = self.lanes[record.effects.sends[copy].lane].stage.clone();
            record.outcome.verdict = failure.clone().into();
        }
        record.effects.sends[copy].fate = Fate::Failed(failure.into());
    }

    pub(super) fn refuse_at(&mut self, record: &mut Record, lane: usize, failure: Failure) {
        record.outcome.stage = self.lanes[lane].stage.clone();
        record.outcome.verdict = failure.clone().into();
        // Those before it in the batch are taken, so `refusing` starts at the commit.
        let refusing = self.refusing.clone();
        self.refuse(record, failure);
        self.refusing = refusing;
    }

    /// Whether the copies behind one that has failed so were not tried.
    pub(super) fn is_outage(&self, failure: &Failure) -> bool {
        self.policy.waits() && failure.reason() == Reason::Unreachable
    }

    /// Gives a copy a row in the outbox.
    pub(super) fn hold(
        &self,
        records: &mut [Record],
        (at, copy): Spot,
        why: Option<Failure>,
        attempts: u32,
    ) -> Waiting {
        let copy = &mut records[at].effects.sends[copy];
        let row = self.storage.next_row();
        copy.fate = Fate::Waits { row, why: why.map(Box::new), attempts };
        self.lanes[copy.lane].row(row, &copy.message)
    }
}

/// The copies for a lane, but for those of messages that an earlier stage has failed.
fn due_for(records: &[Record], lane: usize) -> Vec<Spot> {
    let mut spots = Vec::new();
    for (at, record) in records.iter().enumerate() {
        if !matches!(record.outcome.verdict, Verdict::Fail(_)) {
            let copies = record.effects.sends.iter().enumerate();
            spots.extend(copies.filter(|(_, copy)| copy.lane == lane).map(|(copy, _)| (at, copy)));
        }
    }
    spots
}
