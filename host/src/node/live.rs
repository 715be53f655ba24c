//! One pipeline as the supervisor holds it.

use std::collections::BTreeMap;
use std::sync::Arc;

use smol_str::SmolStr;
use tokio::task::AbortHandle;

use super::consumers::Consuming;
use super::destinations::Blueprint;
use super::door::Door;
use super::inputs::{Reader, Session};
use super::remote::{Exit, Posted};
use super::versions::Version;
use crate::pipeline::{ErrorPolicy, Running};

pub(super) struct Live {
    pub running: Running,
    pub door: Arc<Door>,
    pub exits: (Vec<Blueprint>, ErrorPolicy),
    pub versions: BTreeMap<SmolStr, Version>,
    /// It has a stage with a `tick` interval.
    pub ticks: bool,
    pub readers: Vec<Reader>,
    pub sessions: Vec<Subscribed>,
    pub consumers: Vec<Consuming>,
    pub progress: Progress,
}

pub(super) enum Progress {
    Open,
    /// The task that waits for it to finish.
    Finishing(AbortHandle),
    Finished,
}

pub(super) struct Subscribed {
    pub session: Arc<Session>,
    /// The task that waits for its subscriptions.
    pub waiter: Option<tokio::task::JoinHandle<()>>,
}

impl Subscribed {
    pub async fn stop_waiting(&mut self) {
        if let Some(waiter) = self.waiter.take() {
            waiter.abort();
            let _ = waiter.await;
        }
    }

    /// Sends the acknowledgements that are due, and disconnects.
    pub async fn close(mut self) {
        self.stop_waiting().await;
        if let Some(session) = Arc::into_inner(self.session) {
            session.input.close().await;
        }
    }
}

impl Live {
    pub fn has_open_inputs(&self) -> bool {
        self.has_lasting_inputs() || self.readers.iter().any(|reader| !reader.has_ended())
    }

    /// Those that never end by themselves.
    pub fn has_lasting_inputs(&self) -> bool {
        !self.sessions.is_empty() || !self.consumers.is_empty() || self.door.is_served()
    }

    pub fn posted(&self) -> Posted {
        let sessions = self
            .sessions
            .iter()
            .map(|it| (it.session.broker.clone(), it.session.input.state_handle()));
        let consumers =
            self.consumers.iter().map(|it| (it.terms.source.to_string(), it.input.watch().clone()));
        Posted {
            running: self.running.clone(),
            versions: self.versions.clone(),
            readers: self.readers.clone(),
            sessions: sessions.collect(),
            consumers: consumers.collect(),
            exits: self.exits.0.iter().map(|it| (it.route.key(), Exit::of(&it.route))).collect(),
        }
    }

    /// Takes back a `finish`, because it has a new plan or new inputs.
    pub fn reopen(&mut self) {
        match std::mem::replace(&mut self.progress, Progress::Open) {
            Progress::Open => return,
            Progress::Finishing(task) => task.abort(),
            Progress::Finished => {}
        }
        self.door.closed.store(false, std::sync::atomic::Ordering::Relaxed);
        self.running.resume();
    }
}
