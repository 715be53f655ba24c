//! Messages that wait in the outbox for a stage: to be tried again, behind one that is, or
//! because an operator has replayed them. While a stage has any, all that reach it join them.
//!
//! Behind a shared input, a message waits for its next try in place instead.

use std::time::{Duration, Instant};

use smol_str::{SmolStr, format_smolstr};

use super::inbox::{LONGEST_HOLDUP, Stall};
use super::lineage::Via;
use super::record::Role;
use super::trip::{Stop, Trip};
use super::walk::Walk;
use super::{Failure, Reason, Seat, Slot, Ticket, Waiting};

/// How often a wait in place looks for a stop or a reload.
const GLANCE: Duration = Duration::from_millis(100);

/// The destination of the rows that wait for `stage`.
pub(crate) fn parked_at(stage: &str) -> SmolStr {
    format_smolstr!("@{stage}")
}

/// The reverse: the stage that the rows of `destination` wait for, if they wait for one.
pub(crate) fn parked_for(destination: &str) -> Option<&str> {
    destination.strip_prefix('@')
}

/// A stage that has rows in the outbox.
pub(super) struct Hold {
    pub stage: SmolStr,
    /// When its oldest goes through it.
    pub due: Instant,
    /// What its oldest failed with.
    reason: Reason,
}

/// What a record does to the rows that wait for stages.
#[derive(Clone, Copy, Default)]
pub(crate) struct Parking {
    /// The row that it came from.
    pub from: Option<i64>,
    /// It waits for the stage that it stopped at, having failed there this often.
    pub failures: Option<u32>,
    /// That is the stage that it came from, so it keeps its row and its place in the order.
    pub stays: bool,
}

impl Walk {
    pub fn hold(&mut self, stage: &SmolStr, wait: Duration, reason: Reason) {
        self.holds.retain(|hold| hold.stage != *stage);
        self.holds.push(Hold { stage: stage.clone(), due: Instant::now() + wait, reason });
    }

    #[inline]
    pub fn hold_on(&self, stage: &str) -> Option<Reason> {
        self.holds.iter().find(|hold| hold.stage == stage).map(|hold| hold.reason)
    }

    /// Stops a message behind those that wait for the stage in `seat`.
    #[cold]
    pub fn park_behind(&self, seat: &Seat, reason: Reason, trip: &mut Trip) -> Stop {
        trip.effects.parking.failures = Some(0);
        trip.message.set_exposed(seat.exposed);
        let why = Failure::new(reason, "it waits behind a message that is being tried again");
        Stop { stage: seat.name.clone(), verdict: why.into(), exposed: false }
    }

    /// A stranger could hold up the pipeline with retries, so none come before `verify`.
    pub fn tries_again(&self, failure: &Failure, exposed: bool, trip: &Trip) -> bool {
        !exposed
            && !failure.is_given_back()
            && self.policy.calls_again(failure, trip.failures.saturating_add(1))
    }

    /// Has a message that has failed wait for another try, if it is to have one.
    #[cold]
    pub fn park_failed(&mut self, stop: &Stop, failure: &Failure, trip: &mut Trip) {
        if self.tries_again(failure, stop.exposed, trip) {
            let failures = trip.failures + 1;
            trip.effects.parking.failures = Some(failures);
            if !self.is_never_parked() {
                self.hold(&stop.stage, self.policy.backoff(failures), failure.reason());
            }
        }
    }

    /// Whether the settler gives the tree in hand back to its input, rather than park any of it.
    pub fn is_never_parked(&self) -> bool {
        self.policy.direct && self.returnable
    }

    /// Waits out the backoff, if the message is to be tried again here and now. A waiting caller
    /// is refused instead, and tries again itself.
    #[cold]
    pub fn wait_in_place(&mut self, seat: &Seat, failure: &Failure, trip: &mut Trip) -> bool {
        if !self.policy.direct
            || self.journal.refusable()
            || !self.tries_again(failure, seat.exposed, trip)
        {
            return false;
        }
        self.hand_over();
        let (control, failures) = (&self.env.control, trip.failures + 1);
        if failures == 1 && !self.env.is_pressed() {
            let (pipeline, stage, id) = (&self.env.pipeline, &seat.name, trip.message.id());
            let (reason, detail) = (failure.reason(), failure.detail());
            tracing::warn!(%pipeline, %stage, %id, %reason, detail, "it will be tried again");
        }
        let start = Instant::now();
        let (since, wait) = (*self.held_up.get_or_insert(start), self.policy.backoff(failures));
        let mut stall = self.inbox.as_ref().map(Stall::of);
        while !self.env.is_pressed() && start.elapsed() < wait {
            if let Some(stall) = stall.as_mut().filter(|_| since.elapsed() >= LONGEST_HOLDUP) {
                let why = format_args!("stage `{}` is waiting to try a message again", seat.name);
                stall.set(Some(Failure::new(Reason::Unreachable, why)));
            }
            control.sleep(wait.saturating_sub(start.elapsed()).min(GLANCE));
        }
        if self.env.is_pressed() {
            return false;
        }
        trip.failures = failures;
        self.enter();
        true
    }

    /// Carries on the oldest message that waits for `stage`, from the first of `slots`.
    /// False if it has failed there, and waits again.
    pub fn resume(&mut self, slots: &mut [Slot], stage: &SmolStr, row: Waiting) -> bool {
        let hold = self.holds.extract_if(.., |hold| hold.stage == *stage).next();
        self.begin(false, true);
        let mut trip = Trip::new(row.message);
        trip.message.set_exposed(false);
        self.trace(&mut trip, Via::Resumed);
        self.announce_start(&mut trip, 0);
        let stands = slots.first().is_some_and(|slot| slot.seat.name == *stage);
        trip.failures = if stands { row.attempts } else { 0 };
        let stop = self.carry(slots, &mut trip);
        let stays = trip.effects.parking.failures.is_some() && stop.stage == *stage;
        trip.effects.parking = Parking { from: Some(row.row), stays, ..trip.effects.parking };
        self.holds.extend(hold.filter(|_| !stays));
        let writes = self.journal.end();
        self.file(trip, stop, Role::Root(Ticket::default(), writes));
        !stays
    }
}
