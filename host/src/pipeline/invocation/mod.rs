//! An invocation: one request for an action, and the record of what came of it.
//!
//! It goes through its pipeline in legs. A leg is one tree, and so commits as a whole. A built-in
//! that must have a commit behind it, or an answer from outside, ends the leg with
//! `Context::suspend`, and the next leg starts at that same built-in. Between two legs the record
//! holds all that is needed to go on, so a restart is one more leg.

mod action;
mod actor;
mod adapter_call;
mod duty;
mod judgement;
mod leg;
mod parameters;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod report;
mod step;
mod stop;
mod ulid;
mod underway;

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

pub use action::Action;
pub(crate) use action::Credential;
pub(crate) use actor::{Actor, ActorType};
pub(crate) use adapter_call::{AdapterCall, CallStatus};
pub(crate) use duty::Duty;
pub(crate) use judgement::{Decision, Judgement};
pub(crate) use leg::{Leg, Saved};
pub(crate) use report::Detail;
pub(crate) use step::{Run, Step, StepStatus, Undo, Work};
pub(crate) use stop::{Fault, Stopped};
pub(crate) use ulid::Ulid;
pub(crate) use underway::{Baton, Underway, Wait};

/// The record of one invocation. It serialises to the answer of `POST /invoke/KIND`.
#[derive(Clone, Debug)]
pub struct Invocation {
    /// None if it was turned away before `record`.
    pub(crate) id: Option<Ulid>,
    pub(crate) action: SmolStr,
    pub(crate) status: Status,
    pub(crate) parameters: Bytes,
    /// Set once its change is applied.
    pub(crate) result: Option<Bytes>,
    pub(crate) events: Vec<Event>,
    pub(crate) facts: Facts,
    /// This is the answer to an earlier request with the same idempotency key.
    pub(crate) repeated: bool,
}

/// Where an invocation stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// It is recorded, and has not ended.
    Pending,
    /// Its change is applied.
    Completed,
    /// Its parameters do not fit the schema.
    ValidationFailed,
    /// A policy has blocked it.
    BlockedByPolicy,
    /// It was refused or went wrong in another way, and its change is not applied.
    Failed,
}

impl Status {
    pub(crate) const ALL: [Self; 5] = [
        Self::Pending,
        Self::Completed,
        Self::ValidationFailed,
        Self::BlockedByPolicy,
        Self::Failed,
    ];

    /// The word, as answers spell it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Completed => "completed",
            Self::ValidationFailed => "validation_failed",
            Self::BlockedByPolicy => "blocked_by_policy",
            Self::Failed => "failed",
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub id: Ulid,
    pub kind: SmolStr,
    pub payload: Bytes,
}

/// Part of the ledger's format, with all that it holds: a field may be added, and never changed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Facts {
    /// Set by `auth`.
    pub actor: Option<Arc<Actor>>,
    pub trace_id: SmolStr,
    pub correlation_id: SmolStr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency_key: Option<SmolStr>,
    /// The saga that it is a step of.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<Ulid>,
    /// How long it is kept once it has ended, in nanoseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ended: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stopped: Option<Box<Stopped>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub policies: Vec<Judgement>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transition: Option<Move>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub adapters: Vec<AdapterCall>,
    /// The Wasm stages that have run, each with the SHA-256 of its file in hex.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub files: Vec<(SmolStr, SmolStr)>,
    /// A stage stopped it after its change was applied. That stage may have been there to edit the
    /// result, so its caller is not shown one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withheld: bool,
    pub fuel: u64,
    /// The time that its stages took.
    pub nanos: u64,
    /// Set by `provenance`: the node that ran it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<SmolStr>,
    /// Set by `cost`, in millionths.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<u64>,
}

/// One move of an entity in a state machine.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Move {
    pub machine: SmolStr,
    pub entity: String,
    pub from: SmolStr,
    pub to: SmolStr,
}

impl Invocation {
    /// Its id, which starts with `act_`. One that was turned away before `record` has none.
    pub fn id(&self) -> Option<String> {
        self.id.map(|id| id.to_string())
    }

    /// The kind of its action.
    pub fn action(&self) -> &str {
        &self.action
    }

    /// Where it stands.
    pub fn status(&self) -> Status {
        self.status
    }

    /// The handler's payload as later stages have left it, if it has passed them all.
    pub fn result(&self) -> Option<&[u8]> {
        self.result.as_deref().filter(|_| self.facts.ended.is_some() && !self.facts.withheld)
    }

    /// The kind and payload of each event that it has appended.
    pub fn events(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.events.iter().map(|event| (event.kind.as_str(), &*event.payload))
    }

    /// The stage that stopped it.
    pub fn stage(&self) -> Option<&str> {
        self.facts.stopped.as_ref().map(|it| it.stage.as_str())
    }

    /// Why it was stopped, in a word.
    pub fn reason(&self) -> Option<&str> {
        self.facts.stopped.as_ref().map(|it| it.reason.as_str())
    }

    /// Why it was stopped, for people. It may hold the text of a stage's panic, which the
    /// serialised form keeps from callers.
    pub fn detail(&self) -> Option<&str> {
        self.facts.stopped.as_ref().map(|it| it.detail.as_str()).filter(|it| !it.is_empty())
    }

    /// What policies and stages warned of, and what went wrong after its change was applied.
    /// As in [`detail`](Self::detail), that may be the text of a panic.
    pub fn warnings(&self) -> &[String] {
        &self.facts.warnings
    }

    pub(crate) fn tenant(&self) -> Option<&str> {
        self.facts.actor.as_ref().map(|actor| actor.tenant.as_str())
    }

    pub(crate) fn fault(&self) -> Option<Fault> {
        self.facts.stopped.as_ref().map(|it| it.fault)
    }

    /// A change that is applied stays so, whatever stops the stages that follow it.
    pub(crate) fn stop(&mut self, stopped: Stopped) {
        if self.result.is_some() {
            self.facts.warnings.push(stopped.to_string());
            self.facts.withheld = true;
        } else {
            self.status = stopped.fault.status();
            self.facts.transition = None;
            self.facts.stopped = Some(stopped.into());
        }
    }

    /// Ends it, unless it has ended: as completed, if nothing has stopped it.
    pub(crate) fn end(&mut self, now: u64) {
        if self.status == Status::Pending {
            self.status = Status::Completed;
        }
        self.facts.adapters.iter_mut().for_each(AdapterCall::give_up);
        self.facts.ended.get_or_insert(now);
    }
}
