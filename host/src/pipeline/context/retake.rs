//! Calls that are watched, taken back or only rehearsed, for stages that wrap other stages.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Context;
use crate::message::Message;
use crate::pipeline::trip::Trip;
use crate::pipeline::witness::Witness;
use crate::pipeline::{Account, Seat, Seen, Verdict, panicked};

impl Context<'_> {
    /// Makes a call for real, and tells what it did and what it saw.
    pub(crate) fn watch(&mut self, call: impl FnOnce(&mut Self) -> Verdict) -> (Account, Seen) {
        self.witness = Some(Box::new(Witness::new(self.walk.env.clock.now(), !self.dry)));
        let verdict = call(self);
        let verdict = self.decide(verdict);
        let mut witness = self.witness.take().expect("no stage is watched twice");
        if verdict.failure().is_none() {
            witness.children(&self.children);
        }
        witness.testify(verdict, self.trip.message.clone())
    }

    /// Takes back what the call has done since its last flush, its warnings aside.
    pub(crate) fn undo(&mut self) {
        self.walk.journal.discard(self.mark);
        if let Some(entered) = self.entered.take() {
            self.trip.message = entered;
        }
        self.children.clear();
        (self.held, self.violation) = (0, None);
    }

    /// Makes a call on another message, against the state as it stands and with no effect.
    pub(crate) fn rehearse(
        &mut self,
        seat: &Seat,
        message: Message,
        call: impl FnOnce(&mut Context<'_>) -> Verdict,
    ) -> Account {
        let mut trip = Trip::new(message);
        let mut cx = Context::new(self.walk, seat, &mut [], &mut trip);
        cx.dry = true;
        let (account, _) = cx.watch(|cx| {
            catch_unwind(AssertUnwindSafe(|| call(cx)))
                .unwrap_or_else(|panic| panicked(&*panic).into())
        });
        cx.undo();
        account
    }
}
