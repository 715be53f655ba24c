//! Each event as a line of the log.

use std::sync::Arc;

use tracing::Level;

use crate::pipeline::{Bus, Ear, Event, clip};

const TARGET: &str = "stagehost::events";
const MAX_TEXT: usize = 256;

pub(crate) struct EventLog;

impl EventLog {
    /// Only if the log's filter lets its lines through, as a bus with an ear is not free.
    pub fn attach_if_enabled(bus: &Bus) {
        if tracing::event_enabled!(target: TARGET, Level::TRACE) {
            bus.attach(Arc::new(Self));
        }
    }
}

impl Ear for EventLog {
    fn hear(&self, event: &Event) {
        let (message, verdict) = (event.message(), event.verdict());
        tracing::trace!(
            target: TARGET,
            pipeline = event.pipeline(),
            stage = event.outcome.stage(),
            trip = event.trip(),
            parent = event.parent(),
            id = %message.id(),
            kind = clip(message.kind(), MAX_TEXT),
            bytes = message.payload().len(),
            reason = verdict.reason().map(|reason| clip(reason, MAX_TEXT)),
            detail = verdict.failure().map(|failure| failure.detail()),
            seconds = event.took().map(|took| took.as_secs_f64()),
            "{} {}",
            if event.stage().is_some() { "stage" } else { "pipeline" },
            event.phase().as_str(),
        );
    }
}
