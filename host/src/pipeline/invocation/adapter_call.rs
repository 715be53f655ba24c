//! What the record holds of one adapter.

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::Ulid;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AdapterCall {
    pub id: Ulid,
    pub name: SmolStr,
    pub status: CallStatus,
    pub attempts: u32,
    /// Of the last attempt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http_status: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// A breaker that only monitors would have refused one of its attempts.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub would_refuse: bool,
    /// It is kept while the call is pending, and never shown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<Progress>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CallStatus {
    Pending,
    Succeeded,
    Failed,
    /// It had no input.
    Skipped,
    /// It may have had its effect.
    Unknown,
    /// Its breaker refused it.
    CircuitOpen,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    /// Its adapter has been so at each attempt.
    pub idempotent: bool,
    /// A request may have left, and its answer is not noted.
    pub in_flight: bool,
    /// An earlier request got no answer.
    pub in_doubt: bool,
    /// The next attempt is not before this time.
    pub due: u64,
}

impl AdapterCall {
    pub fn new(id: Ulid, name: &str, idempotent: bool) -> Self {
        Self {
            id,
            name: name.into(),
            status: CallStatus::Pending,
            attempts: 0,
            http_status: None,
            detail: None,
            would_refuse: false,
            progress: Some(Progress { idempotent, ..Progress::default() }),
        }
    }

    pub fn end(&mut self, status: CallStatus) {
        (self.status, self.progress) = (status, None);
    }

    /// Ends it as `status`, unless a request without an answer may have had its effect.
    pub fn abandon(&mut self, status: CallStatus) {
        let in_doubt = self.progress.is_some_and(|it| it.in_flight || it.in_doubt);
        self.end(if in_doubt { CallStatus::Unknown } else { status });
    }

    /// Its invocation ends, so if it is still open, it gets no answer and no other attempt.
    pub fn give_up(&mut self) {
        if self.status == CallStatus::Pending {
            self.abandon(CallStatus::Failed);
        }
    }

    pub fn went_wrong(&self) -> bool {
        matches!(self.status, CallStatus::Failed | CallStatus::Unknown | CallStatus::CircuitOpen)
    }

    /// What a report shows of it.
    pub fn shown(&self) -> Self {
        Self { progress: None, ..self.clone() }
    }
}
