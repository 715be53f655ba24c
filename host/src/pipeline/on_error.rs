//! What becomes of a failure.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Failure, Reason};
use crate::settings::{Period, Within};

/// What becomes of a message that fails.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OnError {
    /// It is counted and let go.
    Drop,
    /// It is logged and let go.
    Log,
    /// It is tried again as `retry` says, and then kept in the ledger.
    Retry,
    /// It is kept in the ledger.
    DeadLetter,
    /// The node stops, and leaves it unacknowledged.
    Panic,
}

/// How a failure is tried again.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
pub(crate) struct Retry {
    /// How often a message is tried, the first time included.
    pub attempts: Within<1, 1_000_000_000>,
    /// The wait after its first failure. Each later one is twice as long.
    pub backoff: Period,
    /// The longest wait.
    pub max_backoff: Period,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            attempts: Within(5),
            backoff: Period(Duration::from_millis(200)),
            max_backoff: Period::secs(30),
        }
    }
}

impl Retry {
    /// The default, but for its first wait, which may be longer than the longest would be.
    pub fn starting_at(backoff: Option<Period>) -> Self {
        let usual = Self::default();
        let backoff = backoff.unwrap_or(usual.backoff);
        Self { backoff, max_backoff: Period(backoff.0.max(usual.max_backoff.0)), ..usual }
    }

    /// How long to wait after this many failures in a row.
    pub fn wait(self, failures: u32) -> Duration {
        doubled(self.backoff.0, self.max_backoff.0, failures)
    }
}

/// What another pipeline gets of a failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ErrorsAs {
    /// A new message, with the failure and the envelope in its JSON payload.
    #[default]
    Report,
    /// The message itself.
    Message,
}

/// A pipeline's `on-error`, `retry` and `errors-to`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ErrorPolicy {
    pub on_error: Option<OnError>,
    pub retry: Retry,
    /// Set if what would be a dead letter goes to another pipeline.
    pub errors_as: Option<ErrorsAs>,
    /// A shared input feeds it, so what is tried again waits in place, and not in the outbox.
    pub direct: bool,
}

impl ErrorPolicy {
    /// For a destination that is waited for however long it takes.
    const FIRST_WAIT: Duration = Duration::from_millis(100);
    const LONGEST_WAIT: Duration = Duration::from_secs(2);

    /// Whether a copy may wait, to be sent later.
    pub fn waits(&self) -> bool {
        matches!(self.on_error, None | Some(OnError::Retry))
    }

    pub fn retries(&self) -> bool {
        self.on_error == Some(OnError::Retry)
    }

    /// Whether a copy is sent again, now that it has failed so, and this often in all.
    pub fn sends_again(&self, failure: &Failure, failures: u32) -> bool {
        failure.reason() == Reason::Unreachable
            && (self.on_error.is_none() || self.allows(failures))
    }

    /// The same for a stage. What another try cannot mend gets none.
    pub fn calls_again(&self, failure: &Failure, failures: u32) -> bool {
        self.allows(failures)
            && !matches!(failure.reason(), Reason::BadTemplate | Reason::TooOld | Reason::TooNew)
            && *failure != Failure::halted()
    }

    fn allows(&self, failures: u32) -> bool {
        self.retries() && u64::from(failures) < self.retry.attempts.0
    }

    /// How long to wait after this many failures in a row.
    pub fn backoff(&self, failures: u32) -> Duration {
        match self.retries() {
            true => self.retry.wait(failures),
            false => doubled(Self::FIRST_WAIT, Self::LONGEST_WAIT, failures),
        }
    }

    /// What is done once a failure is final.
    pub fn last_resort(&self) -> OnError {
        self.on_error.filter(|_| !self.retries()).unwrap_or(OnError::DeadLetter)
    }
}

/// With jitter, which takes up to a quarter off.
fn doubled(first: Duration, longest: Duration, failures: u32) -> Duration {
    let wait = first.saturating_mul(1 << failures.saturating_sub(1).min(30));
    wait.min(longest).mul_f64(1.0 - fastrand::f64() / 4.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_with_jitter_up_to_its_limit() {
        let policy = ErrorPolicy { on_error: Some(OnError::Retry), ..ErrorPolicy::default() };
        for (failures, millis) in [(1, 200), (2, 400), (5, 3200), (9, 30_000), (u32::MAX, 30_000)] {
            let (full, waits) =
                (Duration::from_millis(millis), [0; 9].map(|_| policy.backoff(failures)));
            assert!(waits.iter().all(|wait| (full * 3 / 4..=full).contains(wait)), "{waits:?}");
            assert!(waits.iter().any(|wait| *wait != waits[0]));
        }
    }
}
