//! Why an invocation did not complete.

use std::fmt;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::Status;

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
            stage: crate::pipeline::INPUT.into(),
            fault,
            reason: reason.into(),
            detail: crate::pipeline::clip(&detail.to_string(), 2048).into(),
            path: None,
            retry_after: None,
        }
    }

    pub fn retry_after(self, wait: std::time::Duration) -> Self {
        Self { retry_after: Some(wait.as_secs() + u64::from(wait.subsec_nanos() > 0)), ..self }
    }
}

impl fmt::Display for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let colon = if self.detail.is_empty() { "" } else { ": " };
        write!(f, "`{}` stopped with {}{colon}{}", self.stage, self.reason, self.detail)
    }
}
