//! A destination that posts each message, and waits for the answer before the next.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::{Endpoint, Mishap, Webhook};
use crate::connectors::Format;
use crate::message::Message;
use crate::pipeline::{Delivery, Failure, Reason, Reply, Sent, Sink};

#[derive(Clone, Copy)]
struct Pace {
    /// After this much work the rest of a batch is left untried, so that progress is committed.
    slice: Duration,
    /// See `Sink::patience`. The pipeline's other destinations wait this long for a silent one.
    patience: Duration,
}

impl Pace {
    const USUAL: Self =
        Self { slice: Duration::from_millis(250), patience: Duration::from_secs(1) };
    /// A caller would rather hear the destination's own answer.
    const FOR_CALLERS: Self =
        Self { slice: Duration::from_secs(2), patience: Duration::from_secs(3) };
}

/// Dropping it abandons the request in the air.
pub(crate) struct Poster {
    runtime: Handle,
    line: Arc<Line>,
    pace: Pace,
    task: Option<AbortHandle>,
}

struct Line {
    endpoint: Endpoint,
    format: Format,
}

impl Poster {
    pub fn new(runtime: Handle, webhook: Webhook, format: Format, who: String) -> Self {
        let line = Arc::new(Line { endpoint: Endpoint::new(webhook, who, 1), format });
        Self { runtime, line, pace: Pace::USUAL, task: None }
    }
}

impl Sink for Poster {
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let awaited = batch.iter().any(|delivery| delivery.refusable);
        self.pace = if awaited { Pace::FOR_CALLERS } else { Pace::USUAL };
        let work = self.line.clone().post_all(batch, reply, self.pace.slice);
        self.task = Some(self.runtime.spawn(work).abort_handle());
    }

    fn patience(&self) -> Option<Duration> {
        Some(self.pace.patience)
    }
}

impl Drop for Poster {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
    }
}

impl Line {
    async fn post_all(self: Arc<Self>, batch: Vec<Delivery>, mut reply: Reply, slice: Duration) {
        let (count, until) = (batch.len(), Instant::now() + slice);
        let mut answers = Vec::with_capacity(count);
        for Delivery { message, can_wait, .. } in batch {
            let posted = self.post(&message, &mut reply).await;
            let down = posted.as_ref().is_err_and(|it| it.reason() == Reason::Unreachable);
            let answer = posted.map_or_else(Sent::Failed, |()| Sent::Confirmed);
            answers.push(answer.clone());
            if can_wait && (down || Instant::now() >= until) {
                answers.resize(count, if down { answer } else { Sent::Untried });
                break;
            }
        }
        reply.send(answers);
    }

    async fn post(&self, message: &Message, reply: &mut Reply) -> Result<(), Failure> {
        let request = self.endpoint.webhook.request(message, self.format);
        let request = request.map_err(|why| Failure::new(Reason::BadTemplate, why))?;
        let Err(miss) = self.endpoint.send(request).await else { return Ok(()) };
        match miss.mishap {
            Mishap::Rejected => return Err(Failure::new(Reason::Rejected, miss.detail)),
            Mishap::Deferred(rest) => reply.retry_after(rest),
            Mishap::Unsent | Mishap::Unanswered => {}
        }
        Err(Failure::new(Reason::Unreachable, miss.detail))
    }
}
