//! Carries an invocation from where it stands to its next suspension, or to its end.

use std::sync::Arc;
use std::time::Instant;

use smol_str::SmolStr;

use super::{Baton, Credential, Fault, Invocation, Stopped, Underway, Wait};
use crate::message::Message;
use crate::pipeline::record::Role;
use crate::pipeline::trip::{Stop, Trip};
use crate::pipeline::verdict::MAX_DROP_REASON;
use crate::pipeline::walk::Walk;
use crate::pipeline::{Failure, INPUT, Reason, Slot, Ticket, Verdict, clip};

const MAX_WARNINGS: usize = 64;

/// What the settler must know of a leg.
pub(crate) struct Leg {
    /// None before `record`.
    pub saved: Option<Arc<Saved>>,
    /// Another leg follows, so this one has no outcome.
    pub suspended: bool,
}

/// An invocation as it is to be written.
pub(crate) struct Saved {
    pub record: Invocation,
    /// How many of its events are in the ledger already.
    pub appended: usize,
    /// While it is pending: the stage where it goes on, and its message.
    pub resume: Option<(SmolStr, Message)>,
}

impl Saved {
    pub fn weight(&self) -> usize {
        let Invocation { parameters, result, events, .. } = &self.record;
        let events: usize = events[self.appended..].iter().map(|it| 64 + it.payload.len()).sum();
        let message = self.resume.as_ref().map_or(0, |(_, message)| message.weight());
        size_of::<Self>()
            + parameters.len()
            + result.as_ref().map_or(0, |it| it.len())
            + events
            + message
    }
}

impl Walk {
    /// As `root`, for a tree that has begun.
    pub(in crate::pipeline) fn leg(
        &mut self,
        slots: &mut [Slot],
        mut trip: Trip,
        (baton, ticket): (Baton, Ticket),
        stopped: Option<Stop>,
    ) {
        let Some(mut underway) = baton.take() else { return };
        underway.timed = Instant::now();
        let start = start_of(&underway, slots);
        match underway.trip {
            0 => self.announce_start(&mut trip, 0),
            number => trip.number = number,
        }
        underway.trip = trip.number;
        let may_cross = self.claimant.is_some() && underway.at.as_deref() == Some("record");
        let before = may_cross.then(|| (underway.record.clone(), trip.message.clone()));
        self.takes = std::mem::take(&mut underway.takes);
        let taken = self.takes.len();
        trip.underway = Some(underway);
        let mut stop = match (stopped, start) {
            (Some(stop), _) => stop,
            (None, Some(start)) => self.carry(&mut slots[start..], &mut trip),
            (None, None) => {
                let why = Verdict::fail("the config changed, and the stage that it was at is gone");
                Stop { stage: INPUT.into(), verdict: why, exposed: false }
            }
        };
        if stop.verdict.failure() == Some(&Failure::halted()) {
            // It stays as the ledger has it, for the next run.
            return self.takes.clear();
        }
        if let Some((record, message)) =
            before.filter(|_| trip.traceless && stop.verdict.failure() == Some(&Failure::crossed()))
        {
            // It has written nothing, and the worker that it was in the way of can now go on.
            self.takes.truncate(taken);
            let mut again = Underway::new(record, None, Credential::None);
            (again.wait, again.trip) = (Some(Wait::Nothing), trip.number);
            (trip, stop.stage) = (
                Trip { underway: Some(again), number: trip.number, ..Trip::new(message) },
                "record".into(),
            );
        } else if stop.verdict.failure().is_some() {
            // A built-in that has broken a rule fails, whatever it has asked for.
            trip.underway().wait = None;
        }
        let suspended = trip.underway().wait.is_some();
        let (payload, warnings) = (trip.message.shared_payload(), trip.warnings.clone());
        let record = &mut trip.underway().record;
        record.facts.warnings.extend(warnings);
        record.facts.warnings.truncate(MAX_WARNINGS);
        if let Some(result) = &mut record.result {
            *result = payload;
        }
        if suspended {
            trip.underway().at = Some(std::mem::take(&mut stop.stage));
            stop.verdict = Verdict::Continue;
        } else if stop.verdict != Verdict::Continue {
            self.stop_early(slots, &mut trip, &stop);
        }
        let Some(mut underway) = trip.underway.take() else { return };
        let saved = self.save(&mut underway, &trip.message, suspended);
        if !suspended {
            trip.warnings.clone_from(&underway.record.facts.warnings);
        }
        if saved.is_some() && trip.effects.writer.is_empty() {
            trip.effects.writer = "record".into();
        }
        trip.effects.leg = Some(Box::new(Leg { saved, suspended }));
        self.pass_takes_on(&mut underway, suspended);
        baton.put(underway);
        let writes = self.journal.end();
        self.file(trip, stop, Role::Root(ticket, writes));
    }

    /// Notes the stop in the record, and runs the later stages that close one.
    fn stop_early(&mut self, slots: &mut [Slot], trip: &mut Trip, stop: &Stop) {
        let at = slots.iter().position(|slot| slot.seat.name == stop.stage);
        let duty = at.and_then(|at| slots[at].seat.duty).unwrap_or_default();
        let underway = trip.underway();
        let told = underway.stopping.take().unwrap_or_else(|| match &stop.verdict {
            Verdict::Fail(failure) => {
                let too_large = at.is_none() && failure.reason() == Reason::TooLarge;
                let fault = if too_large { Fault::TooLarge } else { Fault::Broken };
                Stopped::new(fault, failure.reason().as_str(), failure.detail())
            }
            drop => Stopped::new(
                duty.drop,
                clip(drop.reason().unwrap_or_default(), MAX_DROP_REASON),
                "",
            ),
        });
        underway.record.stop(Stopped { stage: stop.stage.clone(), ..told });
        // Copies that are noted already must not be confirmed on the way.
        let sends = std::mem::take(&mut trip.effects.sends);
        for closer in at.map_or(0, |at| at + 1)..slots.len() {
            if slots[closer].seat.duty.is_some_and(|duty| duty.closes) {
                self.carry(&mut slots[closer..=closer], trip);
            }
        }
        trip.effects.sends = sends;
    }

    fn save(
        &self,
        underway: &mut Underway,
        message: &Message,
        suspended: bool,
    ) -> Option<Arc<Saved>> {
        if underway.record.facts.price.is_none() {
            underway.count_time();
        }
        if !suspended {
            underway.record.end(self.env.clock.now());
        }
        underway.record.id?;
        let appended = std::mem::replace(&mut underway.appended, underway.record.events.len());
        let resume = underway.at.clone().filter(|_| suspended).map(|at| (at, message.clone()));
        Some(Arc::new(Saved { record: underway.record.clone(), appended, resume }))
    }
}

impl Trip {
    fn underway(&mut self) -> &mut Underway {
        self.underway.as_mut().expect("a leg has an invocation")
    }
}

/// `events` cannot be removed, and does nothing for a change that it has applied.
fn start_of(underway: &Underway, slots: &[Slot]) -> Option<usize> {
    let Some(at) = &underway.at else { return Some(0) };
    let find = |name: &str| slots.iter().position(|slot| slot.seat.name == name);
    find(at).or_else(|| find("events").filter(|_| underway.record.result.is_some()))
}
