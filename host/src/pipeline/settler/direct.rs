//! Sends for a pipeline that a shared input feeds. Its node may never come back, so a copy that
//! is not confirmed stays in memory, and its input stays unacknowledged.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Settler;
use super::errands::LAST_CALL;
use super::lane::Flight;
use super::room::LOOK_AGAIN;
use super::send::Spot;
use crate::pipeline::inbox::{LONGEST_HOLDUP, Stall};
use crate::pipeline::record::{Fate, Record};
use crate::pipeline::{Answers, Failure, Sent};

/// The copies of one batch that one destination has yet to confirm.
pub(super) struct Debt {
    lane: usize,
    /// In order, each with how often it has failed.
    copies: VecDeque<(Spot, u32)>,
    /// It holds the first of them.
    flight: Option<Flight>,
    /// Why the last try has failed.
    failure: Option<Failure>,
    due: Instant,
    /// When the destination last answered.
    heard: Instant,
}

impl Settler {
    pub(super) fn debt(&mut self, lane: usize, spots: Vec<Spot>) -> Debt {
        let (to, heard) = (&mut self.lanes[lane], Instant::now());
        let copies = spots.into_iter().map(|spot| (spot, 0)).collect();
        Debt { lane, copies, flight: to.head_start.take(), failure: None, due: to.due, heard }
    }

    /// Tries until each copy has its fate, or the node cannot wait. False if it halts meanwhile.
    pub(super) fn pay(&mut self, records: &mut [Record], mut debts: Vec<Debt>) -> bool {
        let (mut stall, mut last_call) = (Stall::of(&self.inbox), None);
        loop {
            if self.env.control.is_halted() {
                return false;
            }
            // Rows that are in the outbox go first.
            let mut next = self.pump();
            debts.iter_mut().for_each(|debt| self.advance(records, debt));
            debts.retain(|debt| !debt.copies.is_empty());
            if debts.is_empty() {
                return true;
            }
            let now = Instant::now();
            stall.set(debts.iter().find_map(|debt| self.holdup(debt, now)));
            if self.env.is_pressed() {
                let is_late = *last_call.get_or_insert(now + LAST_CALL) <= now;
                if debts.iter().all(|debt| self.is_hopeless(debt, is_late)) {
                    self.give_up(records, debts);
                    return true;
                }
            }
            for debt in debts.iter().filter(|it| it.flight.is_none() && now < it.due) {
                next = next.into_iter().chain([debt.due]).min();
            }
            self.mailbox.doze(next.into_iter().chain([now + LOOK_AGAIN]).min());
        }
    }

    /// Takes the answers that have come, and starts the next try if that is due.
    fn advance(&mut self, records: &mut [Record], debt: &mut Debt) {
        if let Some(answers) = debt.flight.as_ref().and_then(Flight::answers) {
            self.take_receipts(records, debt, answers);
        }
        if debt.flight.is_some() || debt.copies.is_empty() {
            return;
        }
        let now = Instant::now();
        if let Some(why) = self.holdup(debt, now) {
            self.turn_callers_away(records, debt, &why);
        }
        let (lane, can_wait) = (&mut self.lanes[debt.lane], self.policy.waits());
        if lane.is_clear() && debt.due <= now && !debt.copies.is_empty() {
            // One is enough to find out whether a destination is back.
            let count = if debt.failure.is_some() { 1 } else { usize::MAX };
            let batch = debt.copies.iter().take(count).map(|&((at, copy), _)| {
                lane.delivery(&records[at], &records[at].effects.sends[copy].message, can_wait)
            });
            debt.flight = Some(lane.launch(batch.collect(), &self.mailbox));
        }
    }

    fn take_receipts(&mut self, records: &mut [Record], debt: &mut Debt, answers: Answers) {
        let Answers { each, rest } = answers;
        self.lanes[debt.lane].count_sent(&each);
        let untried = debt.copies.split_off(each.len());
        // The failure that holds back the rest, and how often its copy has failed if it stays.
        let mut stuck = None;
        for (((at, copy), failures), answer) in
            std::mem::take(&mut debt.copies).into_iter().zip(each)
        {
            let again = failures.saturating_add(1);
            let failures = match answer {
                Sent::Confirmed => {
                    records[at].effects.sends[copy].fate = Fate::Confirmed;
                    continue;
                }
                Sent::Untried => failures,
                // Only the first of an outage has had a try of its own.
                Sent::Failed(failure) if stuck.is_some() && self.is_outage(&failure) => failures,
                Sent::Failed(failure) if self.policy.sends_again(&failure, again) => {
                    stuck = Some((failure, Some(again)));
                    again
                }
                Sent::Failed(failure) => {
                    if self.is_outage(&failure) {
                        stuck = Some((failure.clone(), None));
                    }
                    self.fail_copy(&mut records[at], copy, failure);
                    continue;
                }
                Sent::Refused(failure) if failure.is_given_back() => {
                    stuck.get_or_insert((failure, Some(1)));
                    failures
                }
                Sent::Refused(failure) => {
                    self.refuse_at(&mut records[at], debt.lane, failure);
                    continue;
                }
            };
            debt.copies.push_back(((at, copy), failures));
        }
        debt.copies.extend(untried);
        let (lane, now) = (&mut self.lanes[debt.lane], Instant::now());
        (debt.flight, debt.heard) = (None, now);
        let Some((failure, failures)) = stuck else {
            debt.failure = None;
            return lane.rise(&self.env.pipeline);
        };
        lane.fall(&self.env.pipeline, &failure);
        // After one that has used up its attempts, the next has its first at once.
        let wait = failures.map_or(Duration::ZERO, |failures| self.policy.backoff(failures));
        (lane.due, debt.due, debt.failure) = (now + rest, now + wait.max(rest), Some(failure));
    }

    /// Why a waiting caller is better off refused, if it is.
    fn holdup(&self, debt: &Debt, now: Instant) -> Option<Failure> {
        let lane = &self.lanes[debt.lane];
        let is_slow = || match debt.flight {
            Some(_) => lane.patience().is_some_and(|patience| debt.heard + patience <= now),
            None => debt.heard + LONGEST_HOLDUP <= now,
        };
        let down = || lane.down.as_ref().map_or_else(Failure::slow, |(why, _)| why.clone());
        debt.failure.clone().or_else(|| lane.holdup()).or_else(|| is_slow().then(down))
    }

    fn turn_callers_away(&mut self, records: &mut [Record], debt: &mut Debt, why: &Failure) {
        debt.copies.retain(|&((at, _), _)| {
            if records[at].refusable {
                self.refuse_at(&mut records[at], debt.lane, why.clone());
            }
            !records[at].refusable
        });
    }

    /// A destination with no `patience` is on this node, and always gets to answer.
    fn is_hopeless(&self, debt: &Debt, is_late: bool) -> bool {
        let lane = &self.lanes[debt.lane];
        match debt.flight {
            Some(_) => lane.patience().is_some() && (is_late || debt.failure.is_some()),
            None => is_late || lane.down.is_some(),
        }
    }

    fn give_up(&mut self, records: &mut [Record], debts: Vec<Debt>) {
        let mut first = records.len();
        for Debt { lane, copies, flight, .. } in debts {
            for (spot @ (at, _), attempts) in copies {
                if records[at].returnable {
                    first = first.min(at);
                } else {
                    self.hold(records, spot, None, attempts);
                }
            }
            // It has no rows, and the lane is clear again once it has landed.
            if flight.is_some() {
                let lane = &mut self.lanes[lane];
                lane.flight = flight;
                lane.backlog = lane.backlog.max(1);
                if lane.down.is_none() {
                    lane.fall(&self.env.pipeline, &Failure::slow());
                }
            }
        }
        self.give_back(&mut records[first..]);
    }
}
