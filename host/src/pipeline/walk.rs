//! Carries one message, and its children, through the stages.
//!
//! Stages only decide. Sends and writes are noted on a [`Record`] and carried out later for
//! a whole run at once, which is why a run gives the results of one message at a time.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::time::Instant;

use smol_str::SmolStr;
use tokio_util::sync::CancellationToken;

use super::claims::Claimant;
use super::journal::Journal;
use super::lineage::{Scribe, Via};
use super::parking::Hold;
use super::pledge::Pledges;
use super::record::{Outlet, Record, Role};
use super::takes::Takes;
use super::trip::{Stop, Trip};
use super::turnstile::Pass;
use super::verdict::MAX_DROP_REASON;
use super::{
    Context, Env, ErrorPolicy, Failure, INPUT, Inbox, Keep, Outcome, Reader, Slot, Ticket, Verdict,
    panicked,
};
use crate::message::Message;

/// Past this, the stored rows of further children stand even if their input is refused.
const MAX_WITHHELD: usize = 64 << 20;

/// What one thread needs to run stages, and what it knows of the tree in hand.
pub(super) struct Walk {
    pub env: Env,
    pub journal: Journal,
    pub outlet: Box<dyn Outlet>,
    /// The stored rows of the children of a tree that may yet be refused, and their weight.
    withheld: (Vec<Keep>, usize),
    /// Those of the children of the tree in hand that have ended.
    pub pledges: Pledges,
    prepaid: bool,
    /// See `Record::returnable`.
    pub returnable: bool,
    pub inbox: Option<Arc<Inbox>>,
    /// Messages to take again, each from the stage of this name.
    pub revived: VecDeque<(SmolStr, Message)>,
    pub policy: ErrorPolicy,
    pub holds: Vec<Hold>,
    /// When it first waited in place, since a message last passed every stage.
    pub held_up: Option<Instant>,
    /// No input is about to follow the one in hand.
    pub is_last: bool,
    pub pass: Option<Pass>,
    /// Set if other threads run the same stages.
    pub claimant: Option<Claimant>,
    /// That of the tree in hand.
    pub cancel: Option<CancellationToken>,
    pub scribe: Option<Box<Scribe>>,
    pub takes: Takes,
}

impl Walk {
    pub fn new(env: Env, reader: Box<dyn Reader>, outlet: Box<dyn Outlet>) -> Self {
        Self {
            env,
            journal: Journal::new(reader),
            outlet,
            withheld: Default::default(),
            pledges: Vec::new(),
            prepaid: false,
            returnable: false,
            inbox: None,
            revived: VecDeque::new(),
            policy: ErrorPolicy::default(),
            holds: Vec::new(),
            held_up: None,
            is_last: false,
            pass: None,
            claimant: None,
            cancel: None,
            scribe: None,
            takes: Takes::new(),
        }
    }

    /// Starts the next tree.
    pub fn begin(&mut self, refusable: bool, prepaid: bool) {
        self.journal.begin(refusable);
        (self.prepaid, self.returnable) = (prepaid, false);
        self.cancel = None;
        self.claimant.iter_mut().for_each(|claimant| claimant.held.clear());
    }

    /// Carries an input through `slots`, unless it has `stopped` before them.
    pub fn root(
        &mut self,
        slots: &mut [Slot],
        message: Message,
        ticket: Ticket,
        stopped: Option<Stop>,
    ) {
        self.begin(ticket.refusable, ticket.prepaid);
        // What comes out of an outbox is as private there as here.
        self.returnable = ticket.ack.as_ref().is_some_and(|ack| ack.resends()) && !ticket.prepaid;
        self.cancel.clone_from(&ticket.cancel);
        let mut trip = Trip::new(message);
        if let Some(baton) = ticket.baton.clone() {
            return self.leg(slots, trip, (baton, ticket), stopped);
        }
        self.trace(&mut trip, Via::Input);
        self.announce_start(&mut trip, 0);
        let stop = stopped.unwrap_or_else(|| self.carry(slots, &mut trip));
        let writes = self.journal.end();
        self.file(trip, stop, Role::Root(ticket, writes));
    }

    /// Follows every input and tick, since either may have led a stage to revive messages.
    #[inline]
    pub fn revive_all(&mut self, slots: &mut [Slot]) {
        while let Some((stage, message)) = self.revived.pop_front() {
            let at = slots.iter().position(|slot| slot.seat.name == stage);
            self.revive(&mut slots[at.unwrap_or(0)..], stage, message);
        }
    }

    /// Carries on a message that failed at the first of `slots`, in place of its dead letter.
    fn revive(&mut self, slots: &mut [Slot], stage: SmolStr, message: Message) {
        // Its dead letter must be written before it can be removed.
        self.settle();
        self.begin(false, true);
        let mut trip = Trip::new(message);
        self.trace(&mut trip, Via::Resumed);
        self.announce_start(&mut trip, 0);
        trip.effects.revives = Some(Box::new((stage, trip.message.id())));
        let stop = self.carry(slots, &mut trip);
        let writes = self.journal.end();
        self.file(trip, stop, Role::Root(Ticket::default(), writes));
    }

    pub fn child(&mut self, slots: &mut [Slot], message: Message, parent: u64) {
        let mut trip = Trip::new(message);
        self.trace(&mut trip, Via::Child);
        self.announce_start(&mut trip, parent);
        let stop = self.carry(slots, &mut trip);
        if (self.journal.refusable() || self.is_never_parked()) && self.withheld.1 < MAX_WITHHELD {
            self.withheld.1 +=
                trip.effects.keeps.iter().map(|keep| keep.message.weight()).sum::<usize>();
            self.withheld.0.extend(trip.effects.keeps.drain(..));
        }
        self.file(trip, stop, Role::Child);
    }

    /// Ticks the first of `slots`. Its children go through the rest.
    pub fn tick(&mut self, slots: &mut [Slot], mut blank: Message, closing: bool) {
        let Some((Slot { seat, stage }, rest)) = slots.split_first_mut() else { return };
        if seat.duty.is_some() {
            // In an invoke pipeline, nothing runs but on behalf of a client.
            return;
        }
        blank.arrive(&self.env.node, self.env.clock.stamp());
        self.begin(false, false);
        // A stage that a reload removes has no other tick to come.
        self.returnable = !closing || self.env.control.is_draining();
        let mark = self.journal.mark();
        let mut trip = Trip::new(blank);
        self.trace(&mut trip, Via::Tick);
        self.trace_step(&seat.name, &trip);
        self.enter();
        let cx = Context::new(self, seat, rest, &mut trip);
        let verdict = call(cx, |cx| stage.tick(cx, closing).into());
        self.journal.keep(mark);
        let writes = self.journal.end();
        let stop = Stop { stage: seat.name.clone(), verdict, exposed: false };
        self.file(trip, stop, Role::Tick(writes));
    }

    pub fn carry(&mut self, mut slots: &mut [Slot], trip: &mut Trip) -> Stop {
        if self.is_cancelled() {
            let stage = slots.first().map_or(INPUT.into(), |slot| slot.seat.name.clone());
            return Stop { stage, verdict: Failure::cancelled().into(), exposed: false };
        }
        if self.pass.as_ref().is_some_and(Pass::has_overstayed) {
            self.hand_over();
        }
        let mark = self.journal.mark();
        let stop = loop {
            let Some((Slot { seat, stage }, rest)) = slots.split_first_mut() else {
                self.held_up = None;
                break Stop::at_end();
            };
            // Whatever its kind, or it would overtake those that wait.
            let hold = self.hold_on(&seat.name).filter(|_| !self.is_never_parked());
            if hold.is_some()
                || seat.kinds.as_ref().is_none_or(|kinds| kinds.matches(trip.message.kind()))
            {
                if (!seat.sends || hold.is_some())
                    && !trip.effects.sends.is_empty()
                    && let Err((stage, failure)) = self.confirm(trip)
                {
                    break Stop { stage, verdict: failure.into(), exposed: false };
                }
                if let Some(reason) = hold {
                    break self.park_behind(seat, reason, trip);
                }
                self.trace_step(&seat.name, trip);
                self.enter();
                let traceless = trip.traceless;
                let mut verdict = self.run_stage(seat, &mut **stage, rest, trip);
                while let Verdict::Fail(failure) = &verdict
                    && self.wait_in_place(seat, failure, trip)
                {
                    trip.traceless = traceless;
                    verdict = self.run_stage(seat, &mut **stage, rest, trip);
                }
                if !matches!(verdict, Verdict::Continue) {
                    let mut stop =
                        Stop { stage: seat.name.clone(), verdict, exposed: seat.exposed };
                    match &stop.verdict {
                        Verdict::Fail(_) if self.is_cancelled() => {
                            stop.verdict = Failure::cancelled().into()
                        }
                        Verdict::Fail(failure) => self.park_failed(&stop, failure, trip),
                        _ => {}
                    }
                    break stop;
                }
            }
            (slots, trip.failures) = (rest, 0);
        };
        if let Some(change) = trip.tentative.take() {
            self.journal.discard(change);
        }
        if trip.traceless {
            self.journal.discard(mark);
            trip.effects.keeps.clear();
            trip.effects.spreads = None;
            trip.effects.pledges.iter_mut().for_each(|pledge| pledge.resolve(false));
        }
        self.journal.keep(mark);
        stop
    }

    /// Waits until the copies noted so far are confirmed or in the outbox.
    fn confirm(&mut self, trip: &mut Trip) -> Result<(), (SmolStr, Failure)> {
        let (reply, answer) = mpsc::sync_channel(1);
        let mut so_far = Trip::new(trip.message.clone());
        so_far.effects.sends = std::mem::take(&mut trip.effects.sends);
        so_far.effects.trace.clone_from(&trip.effects.trace);
        self.file(so_far, Stop::at_end(), Role::Midway(reply));
        self.hand_over();
        answer.recv().unwrap_or_else(|_| Err((SmolStr::default(), Failure::halted())))
    }

    pub fn file(&mut self, mut trip: Trip, mut stop: Stop, role: Role) {
        match role {
            Role::Child => self.pledges.append(&mut trip.effects.pledges),
            Role::Root(..) | Role::Tick(_) => {
                trip.effects.pledges.append(&mut self.pledges);
                if !self.withheld.0.is_empty() {
                    trip.effects.keeps.insert_many(0, std::mem::take(&mut self.withheld).0);
                }
            }
            Role::Midway(_) => {}
        }
        if matches!(&stop.verdict, Verdict::Drop(reason) if reason.len() > MAX_DROP_REASON) {
            stop.verdict = stop.verdict.clipped();
        }
        let is_last = self.is_last && matches!(role, Role::Root(..));
        let record = Record {
            outcome: Outcome {
                pipeline: self.env.pipeline.clone(),
                stage: stop.stage,
                verdict: stop.verdict,
                message: trip.message,
                warnings: trip.warnings,
                kept: false,
                passed_on: false,
                trip: trip.number,
            },
            role,
            tree: self.journal.tree(),
            refusable: self.journal.refusable(),
            prepaid: self.prepaid,
            returnable: self.returnable,
            cancel: self.cancel.clone(),
            exposed: stop.exposed,
            effects: trip.effects,
        };
        if !self.takes.is_empty() {
            self.end_takes(trip.takes, &record);
        }
        let crowded = if is_last { self.outlet.put_last(record) } else { self.outlet.put(record) };
        if crowded {
            self.hand_over();
            self.outlet.wait_for_room();
        }
    }

    /// Cuts the run: waits until `tree` is settled, and reads on from the ledger.
    pub fn wait_for(&mut self, tree: u64) {
        self.hand_over();
        self.outlet.wait_for(tree);
        self.catch_up();
    }

    /// The same, for all trees that have ended.
    pub fn settle(&mut self) {
        self.hand_over();
        self.outlet.wait_for_all();
        self.catch_up();
    }

    /// Comes before a stage runs, or runs on after a wait.
    #[inline]
    pub fn enter(&mut self) {
        self.pass.iter_mut().for_each(Pass::enter);
    }

    #[inline]
    fn is_cancelled(&self) -> bool {
        self.cancel.as_ref().is_some_and(CancellationToken::is_cancelled)
    }

    /// Why the tree in hand goes no further, if it does not.
    pub fn cut_short(&self) -> Option<Failure> {
        let halted = self.env.control.is_halted().then(Failure::halted);
        halted.or_else(|| self.is_cancelled().then(Failure::cancelled))
    }

    /// Comes before every wait. Records must not sit out the wait, and neither must a place among
    /// the pipelines at work, or a snapshot, which would keep the ledger's log from being folded in.
    pub fn hand_over(&mut self) {
        self.outlet.hurry();
        self.pass.iter_mut().for_each(Pass::leave);
        self.catch_up();
    }

    pub fn catch_up(&mut self) {
        self.journal.catch_up(self.outlet.settled(self.journal.tree()));
    }
}

#[inline]
pub(super) fn call(
    mut cx: Context<'_>,
    stage: impl FnOnce(&mut Context<'_>) -> Verdict,
) -> Verdict {
    let verdict = catch_unwind(AssertUnwindSafe(|| stage(&mut cx)));
    cx.finish(verdict.unwrap_or_else(|panic| panicked(&*panic).into()))
}
