//! What the built-ins of an invoke pipeline may do with the invocation in hand.

use std::borrow::Cow;

use super::Context;
use crate::message::Message;
use crate::pipeline::invocation::{Actor, Duty, Fault, Invocation, Stopped, Underway, Wait};
use crate::pipeline::record::{Fate, Outgoing};
use crate::pipeline::trip::Trip;
use crate::pipeline::walk::call;
use crate::pipeline::{Failure, Reason, Seat, StageFile, TraceParent, Verdict};

/// What a stage made of a copy of the message.
pub(crate) struct Consulted {
    pub verdict: Verdict,
    pub warnings: Vec<String>,
}

impl Context<'_> {
    /// An error for a message that has come into the pipeline by another way.
    pub(crate) fn underway(&mut self) -> Result<&mut Underway, Failure> {
        let stray = || Failure::stage_error("an action runs only when it is invoked");
        self.trip.underway.as_deref_mut().ok_or_else(stray)
    }

    pub(crate) fn invocation(&self) -> Option<&Invocation> {
        self.trip.underway.as_ref().map(|underway| &underway.record)
    }

    /// The id of the message's trace, if no sender has had a say in it.
    pub(crate) fn own_trace(&self) -> Option<u128> {
        TraceParent::of(&self.trip.message).filter(|_| self.trip.starts_trace).map(|it| it.trace)
    }

    /// The answer of a built-in that ends the invocation.
    pub(crate) fn refuse(&mut self, why: Stopped) -> Verdict {
        if let Err(failure) = self.check() {
            return failure.into();
        }
        let verdict = match why.fault {
            Fault::Broken => Verdict::fail(format_args!("{}: {}", why.reason, why.detail)),
            _ => Verdict::drop(why.reason.to_string()),
        };
        if let Some(underway) = &mut self.trip.underway {
            underway.stopping = Some(why);
        }
        verdict
    }

    /// The answer of a built-in that ends the leg. Once that is committed and `wait` is over, or
    /// after a restart, the same built-in is called again.
    pub(crate) fn suspend(&mut self, wait: Wait) -> Verdict {
        match self.underway() {
            Ok(underway) => underway.wait = Some(wait),
            Err(failure) => return failure.into(),
        }
        Verdict::drop("suspended")
    }

    /// What is written from this call on is taken back, unless `apply` follows in the same leg.
    pub(crate) fn begin_change(&mut self) {
        self.trip.tentative = Some(self.mark);
    }

    pub(crate) fn apply(&mut self) {
        self.trip.tentative = None;
    }

    /// Whether no later stage can stop the message or has an effect outside, and no capture
    /// waits to tell of the outcome.
    pub(crate) fn is_rest_harmless(&self) -> bool {
        self.walk.takes.is_empty() && self.rest.iter().all(|slot| slot.seat.sends)
    }

    /// Notes a copy of another message for one of the pipeline's destinations.
    pub(crate) fn offer(&mut self, lane: usize, message: Message) {
        self.trip.effects.sends.push(Outgoing { lane, message, fate: Fate::Due });
    }

    /// Asks a stage in another seat for its verdict. It reads that seat's state as it stands,
    /// and nothing that it does has an effect.
    pub(crate) fn consult(
        &mut self,
        seat: &Seat,
        stage: impl FnOnce(&mut Context<'_>) -> Verdict,
    ) -> Consulted {
        let mut trip = Trip::new(self.trip.message.clone());
        trip.underway = self.trip.underway.take();
        let mark = self.walk.journal.mark();
        let verdict = call(Context::new(self.walk, seat, &mut [], &mut trip), stage);
        self.walk.journal.discard(mark);
        self.trip.underway = trip.underway;
        self.trip.traceless |= trip.traceless;
        Consulted { verdict, warnings: trip.warnings }
    }

    /// Notes a call into a Wasm stage, for its meter and its span, and for provenance and cost.
    #[inline]
    pub(crate) fn note_call(&mut self, file: &StageFile, fuel: u64, memory: usize) {
        self.seat.meter.iter().for_each(|meter| meter.note_call(fuel, memory));
        if self.trip.elsewhere.is_some() {
            self.trip.file = Some(file.sha256);
        }
        if let Some(underway) = &mut self.trip.underway {
            let (facts, ran) =
                (&mut underway.record.facts, (self.seat.name.clone(), file.hex.clone()));
            facts.fuel = facts.fuel.saturating_add(fuel);
            if !facts.files.contains(&ran) {
                facts.files.push(ran);
            }
        }
    }

    /// What goes before each key of its state. A name has no slash, so tenants never meet.
    #[inline]
    pub(crate) fn scope(&self) -> Option<&str> {
        self.seat.duty.map(|_| self.meta(Actor::TENANT).unwrap_or_default())
    }

    #[inline]
    pub(super) fn scoped<'k>(&self, key: &'k str) -> Cow<'k, str> {
        self.scope().map_or(key.into(), |tenant| format!("{tenant}/{key}").into())
    }

    /// Fails the call if its duty `forbids` a deed, and answers whether it does.
    #[inline]
    pub(super) fn is_forbidden(
        &mut self,
        forbids: impl FnOnce(Duty) -> Option<&'static str>,
    ) -> bool {
        let Some(why) = self.seat.duty.and_then(forbids) else { return false };
        let detail = format!("stage `{}` cannot {why}", self.seat.name);
        self.violate(Reason::Sealed, detail);
        true
    }
}
