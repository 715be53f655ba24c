//! What becomes of a failure.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Failure, Reason};

/// What becomes of a message that fails.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OnError {
    /// It is counted and let go.
    Drop,
    /// It is logged and let go.
    Log,
    /// It is kept in the ledger.
    DeadLetter,
    /// The node stops, and leaves it unacknowledged.
    Panic,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Policy {
    pub on_error: Option<OnError>,
}

impl Policy {
    const FIRST_WAIT: Duration = Duration::from_millis(100);
    const LONGEST_WAIT: Duration = Duration::from_secs(2);

    /// Whether a copy may go to the outbox, to be sent later.
    pub fn waits(&self) -> bool {
        self.on_error.is_none()
    }

    /// Whether a copy that has failed so is sent again.
    pub fn sends_again(&self, failure: &Failure) -> bool {
        self.waits() && failure.reason() == Reason::Unreachable
    }

    /// How long to wait after this many failures in a row.
    pub fn backoff(&self, failures: u32) -> Duration {
        let doubled = Self::FIRST_WAIT.saturating_mul(1 << failures.saturating_sub(1).min(30));
        doubled.min(Self::LONGEST_WAIT).mul_f64(1.0 - fastrand::f64() / 4.0)
    }

    /// What is done once a failure is final.
    pub fn last_resort(&self) -> OnError {
        self.on_error.unwrap_or(OnError::DeadLetter)
    }
}
