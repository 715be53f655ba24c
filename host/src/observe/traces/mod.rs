//! Traces: a span for each message and each stage, sent to an OpenTelemetry collector.

mod exporter;
mod otlp;
mod spans;

use std::io;
use std::sync::Arc;

use tokio::sync::{oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::connectors::http::Webhook;
use crate::pipeline::{Bus, Sampling};
use exporter::Exporter;
use spans::Spans;

/// A checked `[traces]`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub collector: Webhook,
    pub service: String,
    pub node: String,
    pub sampling: Sampling,
}

/// Traces are on for as long as this lasts.
pub(crate) struct Traces {
    bus: Arc<Bus>,
    spans: Arc<Spans>,
    settings: watch::Sender<Settings>,
    stop: CancellationToken,
    ended: oneshot::Receiver<()>,
}

impl Traces {
    /// The exporter has its own thread, so that encoding takes no time from the node's connections.
    pub fn start(bus: &Arc<Bus>, settings: &Settings) -> io::Result<Self> {
        let (spans, stop) = (Arc::<Spans>::default(), CancellationToken::new());
        let ((sender, receiver), (end, ended)) =
            (watch::channel(settings.clone()), oneshot::channel());
        let (queue, stopped) = (spans.clone(), stop.clone());
        std::thread::Builder::new().name("traces".into()).spawn(move || {
            match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => {
                    runtime.block_on(Exporter::new(queue, receiver, stopped).run());
                    // The look-up of a name cannot be cut short.
                    runtime.shutdown_background();
                }
                Err(error) => tracing::error!("cannot export traces: {error}"),
            }
            drop(end);
        })?;
        bus.attach(spans.clone());
        bus.sampler.set(Some(settings.sampling));
        Ok(Self { bus: bus.clone(), spans, settings: sender, stop, ended })
    }

    /// What is queued goes to the new collector.
    pub fn change(&self, settings: &Settings) {
        if *self.settings.borrow() != *settings {
            self.bus.sampler.set(Some(settings.sampling));
            self.settings.send_replace(settings.clone());
        }
    }

    /// Turns them off, and waits briefly for what is queued to be sent.
    pub async fn finish(mut self) {
        self.turn_off();
        let _ = (&mut self.ended).await;
    }

    fn turn_off(&self) {
        self.bus.sampler.set(None);
        self.bus.detach(&*self.spans);
        self.spans.close_quiet_since(u64::MAX);
        self.stop.cancel();
    }
}

impl Drop for Traces {
    fn drop(&mut self) {
        self.turn_off();
    }
}
