//! What built-ins and the Wasm host may do with the message in hand, and other stages may not.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::Context;
use crate::message::Message;
use crate::pipeline::record::{Fate, Outgoing};
use crate::pipeline::{Brood, Env, Failure, Keep, Pledge, Reel, Space, Take};

impl Context<'_> {
    pub(crate) fn env(&self) -> &Env {
        &self.walk.env
    }

    pub(crate) fn stage_name(&self) -> &str {
        &self.seat.name
    }

    /// An error once the call has broken a rule, and so cannot succeed.
    pub(crate) fn check(&self) -> Result<(), Failure> {
        self.violation.clone().map_or(Ok(()), Err)
    }

    /// The message with no rules on it. What is done through this is not undone on failure.
    pub(crate) fn trusted(&mut self) -> (&mut Message, &Env) {
        (&mut self.trip.message, &self.walk.env)
    }

    /// Has `pledge` share the fate of this message's writes.
    pub(crate) fn pledge(&mut self, pledge: impl Pledge + 'static) {
        self.trip.effects.pledges.push(Box::new(pledge));
    }

    /// Whether it comes from a shared input, to which it goes back rather than into the outbox.
    pub(crate) fn may_be_given_back(&self) -> bool {
        self.walk.is_never_parked() && !self.is_refusable()
    }

    /// Lets others have what the earlier messages of this tree have pledged.
    pub(crate) fn stand_aside(&mut self) {
        self.walk.pledges.iter_mut().for_each(|pledge| pledge.stand_aside());
    }

    /// What tells the tree in hand from the pipeline's others.
    pub(crate) fn tree(&self) -> u64 {
        self.walk.journal.tree()
    }

    pub(crate) fn keep(&mut self, priority: u8, once: Option<Space>) {
        self.trip.effects.writer = self.seat.name.clone();
        // What a stage has redacted must not be stored beside it.
        let mut message = self.trip.message.clone();
        message.take_original();
        self.trip.effects.keeps.push(Keep { message, priority, once });
    }

    /// Notes a copy for one of the pipeline's destinations.
    pub(crate) fn send(&mut self, lane: usize) {
        let message = self.trip.message.clone();
        self.trip.effects.sends.push(Outgoing { lane, message, fate: Fate::Due });
    }

    /// Has the message, as it now stands, put on `reel` once its walk has ended.
    pub(crate) fn capture(&mut self, reel: Arc<dyn Reel>) {
        let (time, message) = (self.walk.env.clock.now(), self.trip.message.clone());
        let take = Take { time, message, brood: Brood::default(), outcome: None, asker: None };
        self.walk.takes.push((reel, take));
        self.trip.takes += 1;
    }

    /// Queues an envelope for the node's peers.
    pub(crate) fn spread(&mut self, signed: Message) {
        self.trip.effects.writer = self.seat.name.clone();
        self.trip.effects.spreads = Some(signed);
    }

    /// Takes back the marks, state and stored rows of this message, so that it can come again.
    pub(crate) fn leave_no_trace(&mut self) {
        self.trip.traceless = true;
    }

    /// What tells that its caller has left, if it has such a caller.
    pub(crate) fn cancellation(&self) -> Option<&CancellationToken> {
        self.walk.cancel.as_ref()
    }

    /// Whether the node has halted, or its caller has left.
    pub(crate) fn is_cut_short(&self) -> bool {
        self.walk.cut_short().is_some()
    }

    /// Whether a caller waits on this message, and is refused if its failure is not kept.
    pub(crate) fn is_refusable(&self) -> bool {
        self.walk.journal.refusable()
    }

    /// Whether the message comes to this stage again, if it now fails so.
    pub(crate) fn would_be_retried(&self, failure: &Failure) -> bool {
        self.walk.tries_again(failure, self.seat.exposed, self.trip)
    }

    /// Sends a message that this stage has failed through it again, once the input in hand
    /// is done. Its dead letter, if it has one, is removed.
    pub(crate) fn revive(&mut self, message: Message) {
        // An invocation that has failed has had its answer.
        if self.seat.duty.is_none() {
            self.walk.revived.push_back((self.seat.name.clone(), message));
        }
    }

    /// Notes that a Wasm stage needs a fresh instance.
    pub(crate) fn note_restart(&self) {
        self.seat.meter.iter().for_each(|meter| meter.note_restart());
    }

    /// Call before a long wait, so that neither earlier messages nor the ledger wait too.
    pub(crate) fn before_waiting(&mut self) {
        self.walk.hand_over();
    }
}
