//! The destination `"caller"`. A result is confirmed once it is queued for its session, or if it
//! has none.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::join_all;
use smol_str::SmolStr;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::events::Event;
use super::session::{Line, Sessions, WINDOW};
use crate::connectors::Format;
use crate::pipeline::{Delivery, Reply, Sent, Sink};

pub(crate) struct Caller {
    pub sessions: Arc<Sessions>,
    pub runtime: Handle,
    /// It serves only the sessions that enter by this pipeline.
    pub only: Option<SmolStr>,
    pub format: Format,
}

/// The results of one batch for which a session has no room yet, each with the room it needs.
struct Behind(Arc<Line>, VecDeque<(Event, u32)>);

impl Sink for Caller {
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let answers = vec![Sent::Confirmed; batch.len()];
        let mut slow: Vec<Behind> = Vec::new();
        for Delivery { message, .. } in batch {
            let ours = |line: &Arc<Line>| self.only.as_ref().is_none_or(|it| *it == line.pipeline);
            let Some(line) = self.sessions.line_of(&message).filter(ours) else { continue };
            let (size, bytes) =
                (message.weight().min(WINDOW) as u32, self.format.encoder()(&message));
            let event = Event::Result(message, bytes);
            if let Some(behind) = slow.iter_mut().find(|behind| Arc::ptr_eq(&behind.0, &line)) {
                behind.1.push_back((event, size));
            } else if let Ok(room) = line.room.clone().try_acquire_many_owned(size) {
                line.queue(event, Some(room));
            } else {
                slow.push(Behind(line, [(event, size)].into()));
            }
        }
        if slow.is_empty() {
            return reply.send(answers);
        }
        self.runtime.spawn(async move {
            join_all(slow.into_iter().map(Behind::catch_up)).await;
            reply.send(answers);
        });
    }
}

impl Behind {
    /// The time is for all together, or a caller could keep the rest waiting by reading a little.
    async fn catch_up(self) {
        let Self(line, results) = self;
        let queued = async {
            for (event, size) in results {
                line.queue(event, line.room.clone().acquire_many_owned(size).await.ok());
            }
        };
        if timeout(line.patience, line.cancel.run_until_cancelled(queued)).await.is_err() {
            line.cancel.cancel();
        }
    }
}
