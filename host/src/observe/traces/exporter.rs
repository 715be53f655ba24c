//! Posts the queued spans to the collector, one batch at a time.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::spans::{BATCH, Span, Spans};
use super::{Settings, otlp};
use crate::connectors::http::{Endpoint, Mishap, Miss};
use crate::message::Clock;
use crate::pipeline::Retry;

/// How long a span may wait for company.
const LINGER: Duration = Duration::from_millis(250);
/// How long the last spans may take, once traces are off.
const FLUSH_TIME: Duration = Duration::from_secs(2);
const TIDY_EVERY: Duration = Duration::from_secs(10);
/// A trip that is quiet for this long is sent as it stands.
const LONGEST_QUIET: Duration = Duration::from_secs(300);

pub(super) struct Exporter {
    spans: Arc<Spans>,
    settings: watch::Receiver<Settings>,
    stop: CancellationToken,
    endpoint: Endpoint,
    batch: Vec<Span>,
    /// How the last request failed. Only a change is logged.
    trouble: Option<Option<u16>>,
}

impl Exporter {
    pub fn new(
        spans: Arc<Spans>,
        mut settings: watch::Receiver<Settings>,
        stop: CancellationToken,
    ) -> Self {
        let endpoint = endpoint(&settings.borrow_and_update());
        Self { spans, settings, stop, endpoint, batch: Vec::new(), trouble: None }
    }

    pub async fn run(mut self) {
        let (spans, stop) = (self.spans.clone(), self.stop.clone());
        let chores = async {
            while stop.run_until_cancelled(sleep(TIDY_EVERY)).await.is_some() {
                let now = Clock::default().now();
                spans.close_quiet_since(now.saturating_sub(LONGEST_QUIET.as_nanos() as u64));
                report_losses(&spans);
            }
            sleep(FLUSH_TIME).await;
        };
        tokio::select! {
            () = self.export() => {}
            () = chores => {}
        }
        spans.lose(self.batch.len());
        spans.lose_queued();
        report_losses(&spans);
    }

    /// Ends once it is told to stop, and all is sent or the collector has failed.
    async fn export(&mut self) {
        let (mut settings, mut failures) = (self.settings.clone(), 0_u32);
        loop {
            let is_last = self.stop.is_cancelled();
            if self.batch.is_empty() {
                self.batch = self.spans.take();
            }
            let count = self.batch.len();
            let rest = tokio::select! {
                biased;
                // A request to the old collector is not waited for.
                Ok(()) = settings.changed() => {
                    self.endpoint = endpoint(&settings.borrow_and_update());
                    (self.trouble, failures) = (None, 0);
                    continue;
                }
                rest = self.post() => rest,
            };
            failures = rest.map_or(0, |_| failures.saturating_add(1));
            let wait = match rest {
                _ if is_last && (count == 0 || rest.is_some()) => return,
                Some(rest) => rest.max(Retry::default().wait(failures)),
                None if is_last || count == BATCH => continue,
                None => LINGER,
            };
            let mut next_settings = settings.clone();
            tokio::select! {
                () = sleep(wait) => {}
                () = self.spans.filled.notified(), if rest.is_none() => {}
                Ok(()) = next_settings.changed() => {}
                () = self.stop.cancelled() => {}
            }
        }
    }

    /// Sends the batch. If that is to be tried again, it stays, and the answer is the rest that
    /// the collector asks for.
    async fn post(&mut self) -> Option<Duration> {
        if self.batch.is_empty() {
            return None;
        }
        let body = otlp::encode(&self.settings.borrow(), &self.batch);
        let sent = match self.endpoint.webhook.post(body) {
            Ok(request) => self.endpoint.send(request).await,
            Err(detail) => Err(Miss { mishap: Mishap::Rejected, status: None, detail }),
        };
        let trouble = sent.as_ref().err().map(|miss| miss.status);
        if std::mem::replace(&mut self.trouble, trouble) != trouble {
            match &sent {
                Ok(_) => tracing::info!("traces are exported again"),
                Err(miss) => tracing::warn!("cannot export traces: {}", miss.detail),
            }
        }
        match sent.map_err(|miss| (miss.mishap, miss.status)) {
            Ok(_) => {}
            Err((Mishap::Unsent | Mishap::Unanswered, _)) => return Some(Duration::ZERO),
            // OTLP allows a retry after these alone.
            Err((Mishap::Deferred(rest), Some(429 | 502..=504))) => return Some(rest),
            Err(_) => self.spans.lose(self.batch.len()),
        }
        self.batch.clear();
        None
    }
}

fn endpoint(settings: &Settings) -> Endpoint {
    let who = format!("the collector at {}", settings.collector.origin);
    Endpoint::new(settings.collector.clone(), who, 1)
}

fn report_losses(spans: &Spans) {
    if let lost @ 1.. = spans.take_lost() {
        tracing::warn!("{lost} spans are lost: the collector refused them, or did not keep up");
    }
}
