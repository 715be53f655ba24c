//! What the runner needs of a destination.

use std::time::Duration;

use super::Failure;
use crate::message::Message;

pub(crate) struct Delivery {
    pub message: Message,
    /// A caller waits on it, who can be told to send it again.
    pub refusable: bool,
    /// See `Ticket::prepaid`.
    pub prepaid: bool,
}

/// A destination's answer for one message.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Sent {
    Confirmed,
    /// After `unreachable`, none behind it may be confirmed: that would break their order.
    Failed(Failure),
    /// Nobody took it, so its input must not be acknowledged.
    Refused(Failure),
}

/// A destination. It is given its next batch only after it has answered the last.
pub(crate) trait Sink: Send {
    /// Sends in order, and answers for each. A network sink returns at once and answers
    /// later, in bounded time; a local one may do the work here.
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply);

    /// How long a batch may go unanswered before it is written to the outbox, so that its
    /// inputs can be acknowledged. `None` waits for the answer.
    fn patience(&self) -> Option<Duration> {
        None
    }

    /// For one that keeps a connection.
    fn probe(&self) -> Option<Probe> {
        None
    }
}

/// Says how a connection stands, from any thread.
pub(crate) type Probe = Box<dyn Fn() -> String + Send + Sync>;

/// Takes a sink's answer. Dropped unused, it answers for none, and a message with no answer
/// counts as unreachable.
pub(crate) struct Reply(Option<Box<dyn FnOnce(Vec<Sent>) + Send>>);

impl Reply {
    pub fn new(take: impl FnOnce(Vec<Sent>) + Send + 'static) -> Self {
        Self(Some(Box::new(take)))
    }

    pub fn send(mut self, answers: Vec<Sent>) {
        self.answer(answers);
    }

    fn answer(&mut self, answers: Vec<Sent>) {
        if let Some(take) = self.0.take() {
            take(answers);
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.answer(Vec::new());
    }
}
