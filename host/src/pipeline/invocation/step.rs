//! What the record holds of one step of a saga.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use smol_str::SmolStr;

use super::{Stopped, Ulid};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    pub name: SmolStr,
    #[serde(flatten)]
    pub run: Run,
    /// Set once it is being undone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undo: Option<Undo>,
    /// It is kept while the saga runs, and never shown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub work: Option<Work>,
}

/// A child action.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Run {
    pub action: SmolStr,
    /// None until the child has ended, and for one that was turned away before `record`.
    pub id: Option<Ulid>,
    pub status: StepStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<SmolStr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Undo {
    /// Its last attempt.
    #[serde(flatten)]
    pub run: Run,
    pub attempts: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StepStatus {
    /// Its turn has not come.
    Planned,
    Pending,
    Completed,
    Failed,
    Undone,
    UndoFailed,
}

/// All that it takes to run a step and to undo it, whatever becomes of the config.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Work {
    /// A shape. None is the saga's own.
    pub parameters: Option<Value>,
    pub undo_action: Option<SmolStr>,
    /// A shape. None is the step's own.
    pub undo_parameters: Option<Value>,
    /// In nanoseconds.
    pub undo_backoff: Option<u64>,
    /// Its child's result, as JSON.
    pub result: Option<Arc<str>>,
    /// Set on the step where the saga failed: how that ends, once all is undone.
    pub failure: Option<Stopped>,
}

impl Run {
    pub fn new(action: SmolStr, status: StepStatus) -> Self {
        Self { action, id: None, status, reason: None, detail: None }
    }
}

impl Step {
    /// What a report shows of it.
    pub fn shown(&self) -> Option<Self> {
        let Self { name, run, undo, .. } = self;
        let shown =
            || Self { name: name.clone(), run: run.clone(), undo: undo.clone(), work: None };
        (run.status != StepStatus::Planned).then(shown)
    }
}
