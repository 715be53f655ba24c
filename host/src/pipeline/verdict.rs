//! What a stage answers.

use std::{borrow::Cow, fmt};

pub(super) const MAX_DROP_REASON: usize = 256;

/// A stage's answer for one message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Hand the message, with any edits, to the next stage.
    Continue,
    /// Stop on purpose, with a short reason such as `too_cold`.
    Drop(Cow<'static, str>),
    /// Something went wrong. What the call did since its last flush is discarded.
    Fail(Failure),
}

impl Verdict {
    /// Stops the message on purpose.
    pub fn drop(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::Drop(reason.into())
    }

    /// Fails the message with the reason `stage_error`.
    pub fn fail(detail: impl fmt::Display) -> Self {
        Self::Fail(Failure::stage_error(detail))
    }

    /// `continue`, `drop` or `fail`.
    pub fn as_str(&self) -> &'static str {
        match self {
            Self::Continue => "continue",
            Self::Drop(_) => "drop",
            Self::Fail(_) => "fail",
        }
    }

    /// The reason of a drop or a failure.
    pub fn reason(&self) -> Option<&str> {
        match self {
            Self::Continue => None,
            Self::Drop(reason) => Some(reason),
            Self::Fail(failure) => Some(failure.reason().as_str()),
        }
    }

    /// A copy whose reason is no longer than an outcome's.
    pub(super) fn clipped(&self) -> Self {
        match self {
            Self::Drop(reason) => Self::drop(clip(reason, MAX_DROP_REASON).to_owned()),
            other => other.clone(),
        }
    }

    pub(crate) fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Fail(failure) => Some(failure),
            _ => None,
        }
    }
}

impl From<Failure> for Verdict {
    fn from(failure: Failure) -> Self {
        Self::Fail(failure)
    }
}

impl From<Result<(), Failure>> for Verdict {
    fn from(result: Result<(), Failure>) -> Self {
        result.map_or_else(Self::Fail, |()| Self::Continue)
    }
}

/// Why a message failed: a fixed word for programs, and a detail for people.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {detail}")]
pub struct Failure {
    reason: Reason,
    detail: Box<str>,
}

impl Failure {
    const MAX_DETAIL: usize = 8 << 10;

    /// A failure with the reason `stage_error`.
    pub fn stage_error(detail: impl fmt::Display) -> Self {
        Self::new(Reason::StageError, detail)
    }

    pub(crate) fn new(reason: Reason, detail: impl fmt::Display) -> Self {
        Self { reason, detail: clip(&detail.to_string(), Self::MAX_DETAIL).into() }
    }

    /// The fixed word.
    pub fn reason(&self) -> Reason {
        self.reason
    }

    /// What happened, for people.
    pub fn detail(&self) -> &str {
        &self.detail
    }
}

/// The fixed words that a failure can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// The stage answered `fail`.
    StageError,
    /// The stage crashed or panicked.
    Trap,
    /// The stage used more than its `fuel`.
    OutOfFuel,
    /// The stage needed more than its `memory`.
    OutOfMemory,
    /// The stage ran past its `deadline`.
    Deadline,
    /// The message, or what one call made of it, is over a limit.
    TooLarge,
    /// The stage changed what it may not.
    Sealed,
    /// The message is older than dedupe remembers.
    TooOld,
    /// The message is dated a whole dedupe window ahead.
    TooNew,
    /// A template's value is missing, or would leave its place.
    BadTemplate,
    /// The destination cannot be reached.
    Unreachable,
    /// The destination refused the message.
    Rejected,
    /// The ledger has no room.
    LedgerFull,
}

impl Reason {
    /// The word, as outcomes and dead letters spell it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::StageError => "stage_error",
            Self::Trap => "trap",
            Self::OutOfFuel => "out_of_fuel",
            Self::OutOfMemory => "out_of_memory",
            Self::Deadline => "deadline",
            Self::TooLarge => "too_large",
            Self::Sealed => "sealed",
            Self::TooOld => "too_old",
            Self::TooNew => "too_new",
            Self::BadTemplate => "bad_template",
            Self::Unreachable => "unreachable",
            Self::Rejected => "rejected",
            Self::LedgerFull => "ledger_full",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The start of `text`, within `max` bytes.
pub(crate) fn clip(text: &str, max: usize) -> &str {
    &text[..text.floor_char_boundary(max)]
}
