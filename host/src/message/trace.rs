//! Where a message stands in its lineage. Its children and copies inherit this, which is what
//! joins them to the tree.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use smol_str::SmolStr;

use super::hash::Hash;
use super::{Id, Message};

/// One trip of one message through one pipeline.
#[derive(Default)]
pub(crate) struct Trace {
    /// The `trip` of the input or tick that it descends from.
    pub tree: i64,
    /// A stamp of the node's clock.
    pub trip: i64,
    /// Gone once its end is written, so that a message keeps no chain of ancestors alive.
    pub open: Mutex<Option<Box<Open>>>,
    pub has_offspring: AtomicBool,
    /// It has moved on since it was last written.
    pub is_stale: AtomicBool,
    pub is_written: AtomicBool,
    /// Rows of it or its descendants could not be written.
    pub has_gaps: AtomicBool,
}

pub(crate) struct Open {
    pub parent: Option<Arc<Trace>>,
    pub way: Way,
    /// The id of its content, as last noted.
    content: Id,
    hashed: Option<(Bytes, Hash)>,
}

/// What the ledger holds of a trip.
#[derive(Clone)]
pub(crate) struct Way {
    pub parent: Option<i64>,
    pub pipeline: SmolStr,
    /// How it came to the pipeline.
    pub via: &'static str,
    pub id: Id,
    /// In nanoseconds. `None` in a pipeline that keeps no lineage, where it has no steps.
    pub keep: Option<u64>,
    pub standing: Standing,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub(crate) struct Step {
    pub stage: SmolStr,
    pub standing: Standing,
    pub input: Hash,
    pub file: Option<Hash>,
    /// The id that the stage gave the message, if that is a new one.
    pub id: Option<Id>,
}

/// How a trip, a step or a copy stands, and why.
#[derive(Clone)]
pub(crate) struct Standing {
    pub state: State,
    pub reason: Option<SmolStr>,
    pub detail: Option<SmolStr>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Pending,
    Completed,
    Dropped,
    Failed,
    /// Of a trip: it went back to its sender.
    Refused,
    /// Of a trip: a kill, a halt or a cancellation ended it.
    CutOff,
}

impl State {
    /// Part of the ledger's format.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Completed => "completed",
            Self::Dropped => "dropped",
            Self::Failed => "failed",
            Self::Refused => "refused",
            Self::CutOff => "cut_off",
        }
    }
}

impl From<State> for Standing {
    fn from(state: State) -> Self {
        Self { state, reason: None, detail: None }
    }
}

impl Trace {
    /// Starts the trip of `message`, below the one that it comes from.
    pub fn begin(
        message: &mut Message,
        trip: i64,
        pipeline: SmolStr,
        via: &'static str,
        keep: Option<u64>,
    ) -> Arc<Self> {
        let parent = message.trace().cloned();
        let way = Way {
            parent: parent.as_ref().map(|parent| parent.trip),
            pipeline,
            via,
            id: message.id(),
            keep,
            standing: State::Pending.into(),
            steps: Vec::new(),
        };
        let tree = parent.as_ref().map_or(trip, |parent| parent.tree);
        let open = Open { parent, way, content: message.content_id(), hashed: None };
        let trace =
            Arc::new(Self { tree, trip, open: Some(open.into()).into(), ..Self::default() });
        message.set_trace(Some(trace.clone()));
        trace
    }
}

impl Open {
    /// Notes the id with which `message` has left its latest stage. After an edit, a received
    /// message keeps its sender's id, and this is the one that its envelopes carry.
    pub fn leave(&mut self, message: &Message) {
        let id = message.content_id();
        if let Some(step) = self.way.steps.last_mut().filter(|_| id != self.content) {
            (step.id, self.content) = (Some(id), id);
        }
    }

    /// The step of `message` at `stage`. A payload that no stage changes is hashed once.
    pub fn step(&mut self, stage: &SmolStr, message: &Message, file: Option<Hash>) -> Step {
        let payload = message.payload();
        self.hashed.take_if(|(known, _)| !std::ptr::eq(&known[..], payload));
        let hash = || (message.shared_payload(), Sha256::digest(payload).into());
        let input = self.hashed.get_or_insert_with(hash).1;
        Step { stage: stage.clone(), standing: State::Pending.into(), input, file, id: None }
    }
}

impl Way {
    pub fn complete_steps(&mut self) {
        let pending = |step: &&mut Step| step.standing.state == State::Pending;
        for step in self.steps.iter_mut().rev().take_while(pending) {
            step.standing.state = State::Completed;
        }
    }
}

impl Message {
    #[inline]
    pub(crate) fn trace(&self) -> Option<&Arc<Trace>> {
        self.0.trace.as_ref()
    }

    pub(crate) fn set_trace(&mut self, trace: Option<Arc<Trace>>) {
        self.edit_local().trace = trace;
    }
}
