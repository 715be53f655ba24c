//! What the runner needs of a destination.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::Failure;
use crate::message::Message;

pub(crate) struct Delivery {
    pub message: Message,
    /// A caller waits on it, who can be told to send it again.
    pub refusable: bool,
    /// See `Ticket::prepaid`.
    pub prepaid: bool,
    /// If it is not sent, it waits in the outbox. It is the same for a whole batch.
    pub can_wait: bool,
    /// See `Ticket::cancel`.
    pub cancel: Option<CancellationToken>,
}

/// A destination's answer for one message.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Sent {
    Confirmed,
    /// After `unreachable`, none behind it that `can_wait` may be confirmed: that would break
    /// their order.
    Failed(Failure),
    /// Left for the next batch, with all behind it. Only for a copy that `can_wait`.
    Untried,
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

    /// Whether `send` always returns at once.
    fn is_prompt(&self) -> bool {
        self.patience().is_some()
    }

    /// For another pipeline: why it will not answer soon, if that is known.
    fn holdup(&self) -> Option<Failure> {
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
pub(crate) struct Reply {
    take: Option<Box<dyn FnOnce(Answers) + Send>>,
    rest: Duration,
}

#[derive(Default)]
pub(crate) struct Answers {
    pub each: Vec<Sent>,
    /// How long the destination has asked to be left alone.
    pub rest: Duration,
}

impl Reply {
    pub fn new(take: impl FnOnce(Answers) + Send + 'static) -> Self {
        Self { take: Some(Box::new(take)), rest: Duration::ZERO }
    }

    /// After `unreachable`, the next try comes no sooner than this.
    pub fn retry_after(&mut self, rest: Duration) {
        self.rest = rest;
    }

    pub fn send(mut self, answers: Vec<Sent>) {
        self.answer(answers);
    }

    fn answer(&mut self, each: Vec<Sent>) {
        if let Some(take) = self.take.take() {
            take(Answers { each, rest: self.rest });
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.answer(Vec::new());
    }
}
