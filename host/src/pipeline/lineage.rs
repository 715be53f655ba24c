//! Follows messages through the stages of a pipeline that keeps lineage.
//!
//! A trip's end is written in the commit of its record, which comes after those of its children
//! and of its copies, or else puts the copies in the outbox. So a tree is complete once its first
//! trip has ended and the outbox holds nothing of it, and nothing needs counting.

mod scribe;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use smol_str::SmolStr;

pub(super) use scribe::Scribe;

use super::record::{Fate, Record, Role};
use super::trip::Trip;
use super::walk::Walk;
use super::{Failure, Outcome, Storage, Verdict, Waiting, clip};
use crate::message::{Standing, State, Trace, Way};

const MAX_DETAIL: usize = 1024;

/// Gives the hash of the file that a stage runs, which a rollback changes.
pub(crate) type FileHash = Box<dyn Fn() -> [u8; 32] + Send + Sync>;

/// A pipeline's `lineage`.
pub(crate) struct Tracer {
    /// In nanoseconds.
    pub keep: u64,
    pub files: BTreeMap<SmolStr, FileHash>,
    pub storage: Weak<dyn Storage>,
}

/// What a commit adds to the lineage. The ancestors that are under way are written with it.
pub(crate) enum Note {
    UnderWay(Arc<Trace>),
    Ended(Arc<Trace>, Box<Way>),
    Copy { of: Arc<Trace>, stage: SmolStr, destination: SmolStr, standing: Standing },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Via {
    /// Or a copy from another pipeline.
    Input,
    Tick,
    Child,
    /// After a retry, a replay or a rollback.
    Resumed,
}

impl Walk {
    /// A pipeline that keeps no lineage notes only that a traced message came, and when it ended.
    #[inline]
    pub fn trace(&mut self, trip: &mut Trip, via: Via) {
        if self.env.lineage.is_some() || (via != Via::Child && trip.message.trace().is_some()) {
            self.begin_trace(trip, via);
        }
    }

    #[cold]
    fn begin_trace(&mut self, trip: &mut Trip, via: Via) {
        let parent = trip.message.trace();
        parent.inspect(|parent| parent.has_offspring.store(true, Relaxed));
        let word = match via {
            Via::Input if parent.is_some() => "copy",
            Via::Input => "input",
            Via::Tick => "tick",
            Via::Child => "child",
            Via::Resumed => "resumed",
        };
        let (number, tracer) = (self.env.clock.stamp().cast_signed(), self.env.lineage.as_ref());
        let (pipeline, keep) = (self.env.pipeline.clone(), tracer.map(|tracer| tracer.keep));
        let trace = Trace::begin(&mut trip.message, number, pipeline, word, keep);
        // A tick is written with its first child.
        if let Some(tracer) = tracer.filter(|_| via != Via::Tick) {
            if self.scribe.is_none() {
                self.scribe =
                    tracer.storage.upgrade().map(|it| Scribe::start(&self.env, it).into());
            }
            self.scribe.iter().for_each(|scribe| scribe.watch(trace.clone()));
        }
        trip.effects.trace = Some(trace);
    }

    /// Comes before each stage, and so also ends the step before.
    #[inline]
    pub fn trace_step(&self, stage: &SmolStr, trip: &Trip) {
        if let Some(trace) = &trip.effects.trace {
            self.begin_step(trace, stage, trip);
        }
    }

    #[cold]
    fn begin_step(&self, trace: &Trace, stage: &SmolStr, trip: &Trip) {
        let (Some(tracer), Some(open)) = (&self.env.lineage, &mut *trace.open.lock()) else {
            return;
        };
        let file = |stage: &str| tracer.files.get(stage).map(|hash| hash());
        if let Some(last) = open.way.steps.last_mut() {
            // A stage may take two slots.
            if last.stage == *stage {
                return;
            }
            last.file = file(&last.stage);
        }
        open.leave(&trip.message);
        // A stage that sends is pending until its copies are answered for.
        if trip.effects.sends.is_empty() {
            open.way.complete_steps();
        }
        let step = open.step(stage, &trip.message, file(stage));
        open.way.steps.push(step);
        trace.is_stale.store(true, Relaxed);
    }
}

impl Record {
    /// Notes how it ended. `refusal` is why its tree is not taken, and `lane` gives the stage and
    /// the name of a destination.
    #[cold]
    pub(super) fn note_lineage(
        &self,
        trace: &Arc<Trace>,
        refusal: Option<&Failure>,
        lane: impl Fn(usize) -> (SmolStr, SmolStr),
        notes: &mut Vec<Note>,
    ) {
        let Outcome { stage, verdict, message, .. } = &self.outcome;
        let is_idle = *verdict == Verdict::Continue && !trace.has_offspring.load(Relaxed);
        let mut open = trace.open.lock();
        let Some(open) = open.as_mut().filter(|_| !(matches!(self.role, Role::Tick(_)) && is_idle))
        else {
            return;
        };
        for copy in self.effects.sends.iter().filter(|_| open.way.keep.is_some()) {
            let standing = match (&copy.fate, refusal) {
                (Fate::Due, _) => continue,
                (Fate::Confirmed, _) => State::Completed.into(),
                (Fate::Failed(failure), _) => because(State::Failed, Some(failure)),
                (Fate::Waits { .. }, Some(_)) => because(State::Failed, refusal),
                (Fate::Waits { why, .. }, None) => because(State::Pending, why.as_deref()),
            };
            let (stage, destination) = lane(copy.lane);
            notes.push(Note::Copy { of: trace.clone(), stage, destination, standing });
        }
        if matches!(self.role, Role::Midway(_)) {
            return;
        }
        open.leave(message);
        // A copy, since a commit that fails may be judged again.
        let mut way = open.way.clone();
        way.complete_steps();
        way.standing = match refusal {
            None => State::Completed.into(),
            Some(why) if why.is_interruption() || *why == Failure::cancelled() => {
                because(State::CutOff, refusal)
            }
            Some(_) => because(State::Refused, refusal),
        };
        let stop = match verdict {
            // It only waits behind another, which its row in the outbox shows.
            _ if self.effects.parking.failures == Some(0) => None,
            Verdict::Continue => None,
            Verdict::Drop(why) => {
                Some(Standing { reason: Some(why.as_ref().into()), ..State::Dropped.into() })
            }
            Verdict::Fail(failure) => Some(because(State::Failed, Some(failure))),
        };
        if let Some(standing) = stop.filter(|_| way.keep.is_some() && !stage.is_empty()) {
            // The stages behind one whose copy has failed have sent nothing.
            match way.steps.iter().position(|step| step.stage == *stage) {
                Some(at) => way.steps.truncate(at + 1),
                None => way.steps.push(open.step(stage, message, None)),
            }
            way.steps.last_mut().expect("it is the stage's").standing = standing;
        }
        notes.push(Note::Ended(trace.clone(), way.into()));
    }
}

impl Note {
    /// For a copy in the outbox that has had an answer.
    #[inline]
    pub(super) fn of_copy(row: &Waiting, state: State, why: Option<&Failure>) -> Option<Self> {
        Some(Self::Copy {
            of: row.message.trace()?.clone(),
            stage: row.stage.clone(),
            destination: row.destination.clone(),
            standing: because(state, why),
        })
    }
}

fn because(state: State, failure: Option<&Failure>) -> Standing {
    let reason = |failure: &Failure| match failure {
        _ if *failure == Failure::cancelled() => "cancelled",
        _ if *failure == Failure::halted() => "halted",
        _ if failure.is_given_back() => "given_back",
        _ => failure.reason().as_str(),
    };
    Standing {
        state,
        reason: failure.map(|failure| reason(failure).into()),
        detail: failure.map(|failure| clip(failure.detail(), MAX_DETAIL).into()),
    }
}
