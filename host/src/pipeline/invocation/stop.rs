//! Why an invocation did not complete.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::Status;
use crate::pipeline::{INPUT, Reason, clip};

/// What a caller is told in place of a trap's detail.
const CRASHED: &str = "the stage crashed";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stopped {
    pub stage: SmolStr,
    pub fault: Fault,
    pub reason: SmolStr,
    pub detail: String,
    /// A JSON pointer to the parameter at fault.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// In seconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<u64>,
}

/// Whose doing a stop is. An HTTP status follows from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Fault {
    /// A key or id that the request brings is unfit.
    BadRequest,
    /// The parameters are not JSON.
    Malformed,
    Unauthorized,
    #[default]
    Forbidden,
    /// By a policy.
    Blocked,
    /// There is no such action.
    Unknown,
    /// The entity is in another state.
    Conflict,
    TooLarge,
    /// The parameters do not fit the schema.
    Invalid,
    /// The request was understood, and cannot be met.
    Refused,
    RateLimited,
    /// A stage went wrong.
    Broken,
    /// The node cannot take it just now.
    Unavailable,
}

impl Fault {
    pub fn status(self) -> Status {
        match self {
            Self::Malformed | Self::Invalid => Status::ValidationFailed,
            Self::Blocked => Status::BlockedByPolicy,
            _ => Status::Failed,
        }
    }
}

impl Stopped {
    /// The runner fills in its stage.
    pub fn new(fault: Fault, reason: &str, detail: impl fmt::Display) -> Self {
        Self {
            stage: INPUT.into(),
            fault,
            reason: reason.into(),
            detail: clip(&detail.to_string(), 2048).into(),
            path: None,
            retry_after: None,
        }
    }

    /// Its reason and detail, to end a sentence with. `censor` goes by this wording.
    pub fn account(&self) -> String {
        let colon = if self.detail.is_empty() { "" } else { ": " };
        format!("with {}{colon}{}", self.reason, self.detail)
    }

    pub fn retry_after(self, wait: std::time::Duration) -> Self {
        Self { retry_after: Some(wait.as_secs() + u64::from(wait.subsec_nanos() > 0)), ..self }
    }
}

impl fmt::Display for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` stopped {}", self.stage, self.account())
    }
}

/// A detail or a warning as a caller may read it. A panic's text is not written for callers, and
/// names source files. It is the detail of a `reason` of `trap`, and ends the account of one.
pub(super) fn censor<'t>(reason: Option<&str>, text: &'t str) -> Cow<'t, str> {
    if reason == Some(Reason::Trap.as_str()) {
        return CRASHED.into();
    }
    let account = text.split_once(" with trap: ");
    account.map_or(text.into(), |(start, _)| format!("{start} with trap: {CRASHED}").into())
}
