//! An invocation between its request and its end.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_core::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::Value;
use smol_str::SmolStr;

use super::{Action, Credential, Facts, Invocation, Status, Stopped, Ulid, parameters};
use crate::message::Message;
use crate::pipeline::Write;
use crate::pipeline::takes::Takes;

/// Only `record` and `at` outlast a restart.
pub(crate) struct Underway {
    pub record: Invocation,
    /// The stage that has suspended it, where its next leg starts.
    pub at: Option<SmolStr>,
    pub credential: Credential,
    /// The earlier invocation whose answer it gets.
    pub repeats: Option<Ulid>,
    /// What the handler has emitted.
    pub emitted: Vec<Message>,
    /// What `events` writes together with the handler's change.
    pub staged: Vec<Write>,
    /// Set when a leg ends in a suspension.
    pub wait: Option<Wait>,
    /// What that wait gave.
    pub answer: Option<Box<dyn Any + Send>>,
    /// A built-in's own account of the drop that it is about to answer.
    pub(in crate::pipeline) stopping: Option<Stopped>,
    /// What captures have taken of it in earlier legs.
    pub(in crate::pipeline) takes: Takes,
    /// How many of its events are in the ledger.
    pub(super) appended: usize,
    /// Its time up to here is in the record.
    pub(super) timed: Instant,
    /// What the events of all its legs go by, or 0.
    pub(super) trip: u64,
    parsed: Option<Result<Arc<Value>, String>>,
}

/// What comes between a leg's commit and the next leg.
pub(crate) enum Wait {
    Nothing,
    /// It is run on the node's runtime.
    For(BoxFuture<'static, Box<dyn Any + Send>>),
    /// Another action, which is run to its end after this delay. The answer is its `Invocation`.
    Child(Box<Action>, Duration),
}

/// Hands an invocation to the runner, and back.
#[derive(Clone)]
pub(crate) struct Baton(Arc<Mutex<Option<Box<Underway>>>>);

impl Baton {
    pub fn new(underway: Box<Underway>) -> Self {
        Self(Arc::new(Some(underway).into()))
    }

    pub fn take(&self) -> Option<Box<Underway>> {
        self.0.lock().take()
    }

    pub(super) fn put(&self, underway: Box<Underway>) {
        *self.0.lock() = Some(underway);
    }
}

impl Action {
    /// Its record, before any stage has seen it.
    pub(crate) fn blank(&self) -> Invocation {
        Invocation {
            id: None,
            action: self.message.kind().into(),
            status: Status::Pending,
            parameters: self.message.shared_payload(),
            result: None,
            events: Vec::new(),
            facts: Facts {
                idempotency_key: self.idempotency_key.clone(),
                correlation_id: self.correlation_id.clone().unwrap_or_default(),
                parent: match self.credential {
                    Credential::Saga { parent, .. } => Some(parent),
                    _ => None,
                },
                ..Facts::default()
            },
            repeated: false,
        }
    }
}

impl Invocation {
    /// The same, ended by something other than its stages.
    pub(crate) fn turned_away(mut self, why: Stopped, now: u64) -> Self {
        self.stop(why);
        self.end(now);
        self
    }
}

impl Underway {
    pub fn new(record: Invocation, at: Option<SmolStr>, credential: Credential) -> Box<Self> {
        Box::new(Self {
            appended: record.events.len(),
            record,
            at,
            credential,
            repeats: None,
            emitted: Vec::new(),
            staged: Vec::new(),
            wait: None,
            answer: None,
            stopping: None,
            takes: Takes::new(),
            timed: Instant::now(),
            trip: 0,
            parsed: None,
        })
    }

    /// The recorded parameters as JSON. They are parsed once.
    pub fn parameters(&mut self) -> Result<Arc<Value>, String> {
        let parse = || parameters::parse(&self.record.parameters).map(Arc::new);
        self.parsed.get_or_insert_with(parse).clone()
    }

    /// What the last wait gave. There is none after a restart.
    pub fn take_answer<T: 'static>(&mut self) -> Option<T> {
        self.answer.take()?.downcast().ok().map(|answer| *answer)
    }

    /// Brings the time in its record up to now.
    pub fn count_time(&mut self) {
        let since = std::mem::replace(&mut self.timed, Instant::now());
        self.record.facts.nanos += (self.timed - since).as_nanos() as u64;
    }
}
