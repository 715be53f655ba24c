//! The stage trait, and a stage in its place.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use smol_str::SmolStr;

use super::invocation::Duty;
use super::meter::Meter;
use super::{Context, Failure, Space, Verdict};
use crate::message::Kinds;

/// One step of a pipeline. Built-in, Wasm and your own native stages all implement it,
/// and so does any closure from `&mut Context` to a [`Verdict`].
///
/// A stage runs on its pipeline's own thread, so it may block. A panic fails the
/// message in hand with `trap`.
pub trait Stage: Send + 'static {
    /// Judges the message in `cx`.
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict;

    /// Runs with a blank message in hand: at the stage's interval, if it has one,
    /// and with `closing` set when the pipeline's inputs have ended.
    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        let _ = (cx, closing);
        Ok(())
    }

    /// How often [`tick`](Self::tick) runs. Asked once, when the stage is placed.
    fn interval(&self) -> Option<Duration> {
        None
    }

    /// Another of itself, for each worker of a pipeline with `concurrency`. Such a pipeline
    /// does not start with a stage that gives none. See [`Replicated`].
    fn replica(&self) -> Option<Box<dyn Stage>> {
        None
    }
}

/// Makes a stage fit for a pipeline with `concurrency`, where each worker runs a clone of it.
#[derive(Clone, Debug)]
pub struct Replicated<S>(pub S);

impl<S: Stage + Clone> Stage for Replicated<S> {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.0.process(cx)
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        self.0.tick(cx, closing)
    }

    fn interval(&self) -> Option<Duration> {
        self.0.interval()
    }

    fn replica(&self) -> Option<Box<dyn Stage>> {
        Some(Box::new(self.clone()))
    }
}

impl<F: FnMut(&mut Context<'_>) -> Verdict + Send + 'static> Stage for F {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self(cx)
    }
}

/// A stage that outlives one plan of its pipeline.
#[derive(Clone)]
pub(crate) struct Shared(Arc<Mutex<dyn Stage>>);

impl Shared {
    pub fn new(stage: impl Stage) -> Self {
        Self(Arc::new(Mutex::new(stage)))
    }
}

impl PartialEq for Shared {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl std::fmt::Debug for Shared {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a native stage")
    }
}

impl Stage for Shared {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.0.lock().process(cx)
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        self.0.lock().tick(cx, closing)
    }

    fn interval(&self) -> Option<Duration> {
        self.0.lock().interval()
    }

    fn replica(&self) -> Option<Box<dyn Stage>> {
        self.0.lock().replica()
    }
}

/// The file that a stage runs, by its hash.
pub(crate) struct StageFile {
    pub(super) sha256: [u8; 32],
    /// The same, as an invocation's record has it.
    pub(super) hex: SmolStr,
}

impl StageFile {
    pub fn new(sha256: [u8; 32]) -> Self {
        Self { sha256, hex: hex::encode(sha256).into() }
    }
}

pub(crate) struct Slot {
    pub seat: Seat,
    pub stage: Box<dyn Stage>,
}

/// What follows from where a stage stands.
#[derive(Clone, Default)]
pub(crate) struct Seat {
    pub name: SmolStr,
    /// Messages of other kinds pass it by.
    pub kinds: Option<Kinds>,
    /// Where its `state` lives.
    pub state: Space,
    /// It stands after `sign`.
    pub sealed: bool,
    /// Anyone can bring a message this far, as `verify` has not yet passed it.
    pub exposed: bool,
    /// It only hands copies to destinations, or closes a record. Any other stage that follows
    /// one waits for their answer, since it must not run if they refuse.
    pub sends: bool,
    /// Set in an invoke pipeline.
    pub duty: Option<Duty>,
    /// Without one, it is neither counted nor announced.
    pub meter: Option<Arc<Meter>>,
}
