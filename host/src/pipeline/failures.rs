//! The failures that the runner and the settler give of their own accord.

use std::any::Any;

use super::context::MAX_BESIDE_PAYLOAD;
use super::{Env, Failure, Reason};
use crate::settings::Size;

const GIVEN_BACK: &str = "a stop or a reload could not wait for this message";

impl Failure {
    /// Never an outcome: once the node halts, what is under way is left unacknowledged.
    pub(crate) fn halted() -> Self {
        Self::new(Reason::Deadline, "the node stopped before this message was done")
    }

    /// Never an outcome either: its input has it still, and brings it again.
    pub(super) fn given_back() -> Self {
        Self::new(Reason::Unreachable, GIVEN_BACK)
    }

    pub(super) fn is_given_back(&self) -> bool {
        self.detail() == GIVEN_BACK && self.reason() == Reason::Unreachable
    }

    pub(super) fn is_interruption(&self) -> bool {
        self.is_given_back() || *self == Self::halted()
    }

    /// Its tree is refused, and it is counted as a drop.
    pub(crate) fn cancelled() -> Self {
        Self::new(Reason::Deadline, "its caller has left")
    }

    pub(super) fn heavy() -> Self {
        let detail = format_args!("its fields, headers and metadata are over {MAX_BESIDE_PAYLOAD}");
        Self::new(Reason::TooLarge, detail)
    }

    /// Two workers would wait for each other for ever, so one of them gives way.
    pub(crate) fn crossed() -> Self {
        Self::stage_error(
            "this message and one of another `order-by` key each hold a key of state that the other needs",
        )
    }

    /// What a waiting caller is told of a copy that is still on its way.
    pub(crate) fn slow() -> Self {
        Self::new(Reason::Unreachable, "the destination is slow to confirm")
    }

    pub(crate) fn paused() -> Self {
        Self::new(Reason::LedgerFull, "the pipeline is paused until the ledger has room")
    }

    pub(super) fn oversize(size: u64, env: &Env) -> Self {
        let limit = Size(env.max_message as u64);
        let detail = format_args!("the message is {size} bytes, and `max-message` is {limit}");
        Self::new(Reason::TooLarge, detail)
    }
}

pub(crate) fn panicked(panic: &(dyn Any + Send)) -> Failure {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| panic.downcast_ref::<&str>().copied());
    Failure::new(Reason::Trap, format_args!("panicked: {}", text.unwrap_or("(no message)")))
}
