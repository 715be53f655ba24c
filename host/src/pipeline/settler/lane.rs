//! One destination of one pipeline. It has at most one batch in the air, and while any of
//! its copies wait in the outbox, new ones go behind them. That is what keeps their order.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smol_str::SmolStr;

use crate::message::Message;
use crate::pipeline::mailbox::Mailbox;
use crate::pipeline::{DeadLetter, Delivery, Failure, Reason, Reply, Sent, Sink, Waiting};

pub(crate) struct Destination {
    /// Its rows in the outbox go by this.
    pub name: SmolStr,
    /// The stage that sends to it.
    pub stage: SmolStr,
    pub sink: Box<dyn Sink>,
    /// Its copies go to the outbox without a wait for the answer, because the answer
    /// may need something that this pipeline holds until it commits.
    pub outbox_first: bool,
}

pub(super) struct Lane {
    pub to: Destination,
    /// Its rows in the outbox.
    pub backlog: u64,
    pub flight: Option<Flight>,
    /// Why it last failed, and how often in a row.
    pub down: Option<(Failure, u32)>,
    /// When to send from the outbox next.
    pub due: Instant,
}

pub(super) struct Flight {
    answer: Arc<Mutex<Option<Vec<Sent>>>>,
    count: usize,
    /// The rows that hold its copies, if they are in the outbox.
    pub rows: Vec<Waiting>,
}

impl Lane {
    pub fn new(to: Destination, backlog: u64) -> Self {
        Self { to, backlog, flight: None, down: None, due: Instant::now() }
    }

    pub fn is_clear(&self) -> bool {
        self.backlog == 0 && self.flight.is_none()
    }

    pub fn patience(&self) -> Option<Duration> {
        if self.to.outbox_first { Some(Duration::ZERO) } else { self.to.sink.patience() }
    }

    pub fn launch(&mut self, batch: Vec<Delivery>, mailbox: &Arc<Mailbox>) -> Flight {
        let flight = Flight { answer: Arc::default(), count: batch.len(), rows: Vec::new() };
        let (answer, mailbox) = (flight.answer.clone(), mailbox.clone());
        let reply = Reply::new(move |answers| {
            *answer.lock() = Some(answers);
            mailbox.wake();
        });
        self.to.sink.send(batch, reply);
        flight
    }

    pub fn row(&self, row: i64, message: &Message) -> Waiting {
        Waiting {
            row,
            stage: self.to.stage.clone(),
            destination: self.to.name.clone(),
            message: message.clone(),
            family: None,
            counted: false,
            attempts: 0,
        }
    }

    pub fn dead_letter(&self, message: &Message, failure: &Failure) -> DeadLetter {
        DeadLetter {
            message: message.clone(),
            stage: self.to.stage.clone(),
            destination: Some(self.to.name.clone()),
            failure: failure.clone(),
            stranger: false,
        }
    }

    /// Notes a failure after which the lane is tried again, and gives the count in a row.
    pub fn fall(&mut self, pipeline: &str, failure: &Failure) -> u32 {
        let failures = self.down.take().map_or(1, |(_, failures)| failures.saturating_add(1));
        if failures == 1 {
            let destination = &self.to.name;
            tracing::warn!(%pipeline, %destination, "{failure}; its messages wait in the ledger");
        }
        self.down = Some((failure.clone(), failures));
        failures
    }

    pub fn rise(&mut self, pipeline: &str) {
        if self.down.take().is_some() {
            tracing::info!(%pipeline, destination = %self.to.name, "taking messages again");
        }
    }
}

impl Flight {
    pub fn is_answered(&self) -> bool {
        self.answer.lock().is_some()
    }

    /// One answer for each copy.
    pub fn answers(&self) -> Option<Vec<Sent>> {
        let mut answers = self.answer.lock().take()?;
        answers.resize_with(self.count, || {
            Sent::Failed(Failure::new(Reason::Unreachable, "the destination gave no answer"))
        });
        Some(answers)
    }

    /// Puts back answers that could not be committed.
    pub fn restore(&self, answers: Vec<Sent>) {
        *self.answer.lock() = Some(answers);
    }
}
