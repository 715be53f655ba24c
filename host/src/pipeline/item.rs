//! What an input gives a pipeline: a message, and a ticket by which it hears of the end.

use std::sync::Arc;

use bytes::Bytes;
use smol_str::SmolStr;
use tokio_util::sync::CancellationToken;

use super::Outcome;
use super::invocation::Baton;
use crate::message::Message;

/// An input's way to hear that a message has ended.
pub(crate) trait Acknowledge: Send + Sync {
    /// Called once for each ticket, and not always in the order of arrival. It must not block.
    ///
    /// If `taken`, the message is safe and may be acknowledged. If not, it left no trace and
    /// its sender must keep it. A ticket that is dropped without this call was not taken.
    fn settled(&self, tag: u64, outcome: &Outcome, taken: bool);

    /// Whether the caller of a refusable ticket has been turned away meanwhile, because the
    /// pipeline was paused. Its message is then not taken.
    fn is_withdrawn(&self) -> bool {
        false
    }

    /// Whether a message that is not taken comes again, or its caller hears of that.
    fn resends(&self) -> bool {
        true
    }
}

/// The default is for an input that has nobody to tell.
#[derive(Clone, Default)]
pub(crate) struct Ticket {
    pub ack: Option<Arc<dyn Acknowledge>>,
    pub tag: u64,
    /// A caller waits for the answer, so this message alone can be refused.
    /// Other inputs can only be paused.
    pub refusable: bool,
    /// It comes out of the outbox, where it takes room until it is done. To make it wait for
    /// room would be to wait for itself.
    pub prepaid: bool,
    /// Of a refusable ticket. Once it is cancelled, the message, its children and its copies in
    /// other pipelines go no further, and leave no trace.
    pub cancel: Option<CancellationToken>,
    /// Set for a leg of an invocation.
    pub baton: Option<Baton>,
}

pub(crate) struct Item {
    pub message: Message,
    pub form: Form,
    pub ticket: Ticket,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Form {
    /// Bytes from an input: a payload or, for a receive pipeline, an envelope.
    Raw,
    /// The start of raw input that is over the limit, and its whole size.
    Oversize(u64),
    /// Made by the program that embeds the node.
    Made,
    /// A copy from another pipeline.
    Copy,
    /// The next leg of an invocation, whose first was let in.
    Resumed,
    /// The input turned it away: a counted drop with this reason, acknowledged in its turn.
    Skipped(&'static str),
}

impl Item {
    /// How much of oversize input its dead letter keeps.
    pub const OVERSIZE_KEPT: usize = 1024;

    /// Raw input. Its facts go in with `message.set_meta`.
    pub fn raw(bytes: Bytes, ticket: Ticket) -> Self {
        Self { message: Message::raw(SmolStr::default(), 1, bytes), form: Form::Raw, ticket }
    }
}
