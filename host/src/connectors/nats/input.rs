//! An input: one node's share of a durable pull consumer.

use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::puller::{CLOSE_TIME, Puller, Report};
use super::{Link, Subscription};
use crate::connectors::state::State;
use crate::pipeline::Inbox;

/// Dropping it closes it in the background.
pub(crate) struct Input {
    paused: watch::Sender<bool>,
    watch: Watch,
    task: JoinHandle<()>,
}

/// Tells how an input stands, from anywhere.
#[derive(Clone)]
pub(crate) struct Watch {
    reports: watch::Receiver<Report>,
    broker: String,
}

impl Input {
    /// Connects in the background.
    pub fn open(
        link: Link,
        pipeline: &str,
        wanted: Subscription,
        inbox: Arc<Inbox>,
        max_bytes: usize,
    ) -> Self {
        let ((paused, heeded), (reports, read)) =
            (watch::channel(false), watch::channel(Report::default()));
        let (watch, runtime) =
            (Watch { reports: read, broker: link.to_string() }, link.runtime().clone());
        let (pipeline, hand) = (pipeline.into(), Arc::default());
        let puller =
            Puller { link, pipeline, wanted, inbox, max_bytes, hand, paused: heeded, reports };
        Self { paused, watch, task: runtime.spawn(puller.run()) }
    }

    pub fn watch(&self) -> &Watch {
        &self.watch
    }

    /// Pushes no more messages, for good. Those already pushed are still answered for.
    pub fn pause(&self) {
        self.paused.send_replace(true);
    }

    /// Sends the acknowledgements that are due and gives back the rest, in bounded time.
    pub async fn close(self) {
        self.pause();
        drop(self.paused);
        let _ = timeout(CLOSE_TIME * 2, self.task).await;
    }
}

impl Watch {
    pub fn state(&self) -> State {
        self.reports.borrow().state.clone()
    }

    /// Whether it has had its consumer at least once.
    pub fn has_opened(&self) -> bool {
        self.reports.borrow().has_opened
    }

    /// Waits for the consumer, for as long as the broker is unreachable.
    pub async fn ready(mut self) -> Result<(), String> {
        let decided = self.reports.wait_for(|report| {
            report.has_opened || matches!(report.state, State::Refused(_) | State::Untrusted(_))
        });
        match decided.await.map(|report| report.state.clone()) {
            Ok(State::Refused(why)) => Err(format!("{} refused {why}", self.broker)),
            Ok(State::Untrusted(why)) => Err(format!("{} is not trusted: {why}", self.broker)),
            Ok(_) => Ok(()),
            Err(_) => Err(format!("the input from {} stopped before it was open", self.broker)),
        }
    }
}
