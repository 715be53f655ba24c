//! One destination of one pipeline. It has at most one batch in the air, and while any of
//! its copies wait in the outbox, new ones go behind them. That is what keeps their order.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smol_str::SmolStr;

use crate::message::Message;
use crate::pipeline::mailbox::Mailbox;
use crate::pipeline::record::Record;
use crate::pipeline::{
    Answers, DeadLetter, Delivery, Failure, Probe, Reason, Reply, Sent, Sink, Waiting,
};

pub(crate) struct Destination {
    /// Its rows in the outbox go by this.
    pub name: SmolStr,
    /// The stage that sends to it.
    pub stage: SmolStr,
    /// `None` keeps the connection that this name has.
    pub connect: Option<Box<dyn FnOnce() -> Box<dyn Sink> + Send>>,
    /// Its copies go to the outbox without a wait for the answer, because the answer
    /// may need something that this pipeline holds until it commits.
    pub outbox_first: bool,
    /// Its copies are sent only from the outbox, because they tell of a change that is not true
    /// before its commit.
    pub after_commit: bool,
}

pub(super) struct Lane {
    pub name: SmolStr,
    pub stage: SmolStr,
    pub outbox_first: bool,
    pub after_commit: bool,
    /// Its copies wait in memory, and not in the outbox.
    pub direct: bool,
    sink: Box<dyn Sink>,
    pub gauge: Arc<Gauge>,
    /// It is about to be dropped, and starts no new flight.
    pub leaving: bool,
    /// Its rows in the outbox.
    pub backlog: u64,
    pub flight: Option<Flight>,
    /// The flight of the next record, if the runner has launched it.
    pub head_start: Option<Flight>,
    /// Why it last failed, and how often in a row.
    pub down: Option<(Failure, u32)>,
    /// When to send from the outbox next.
    pub due: Instant,
}

/// How a destination stands, for other threads to read.
pub(crate) struct Gauge {
    pub name: SmolStr,
    waiting: AtomicU64,
    sent: AtomicU64,
    down: Mutex<Option<Failure>>,
    connection: Option<Probe>,
}

impl Gauge {
    /// Its copies in the outbox.
    pub fn waiting(&self) -> u64 {
        self.waiting.load(Relaxed)
    }

    /// The copies that it has confirmed.
    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// Its copies are held back by a failure, though its connection may stand.
    pub fn is_down(&self) -> bool {
        self.down.lock().is_some()
    }

    pub fn state(&self) -> String {
        let down = || self.down.lock().as_ref().map(Failure::to_string);
        let connection = self.connection.as_ref().map(|probe| probe());
        // A connection can stand while what lies behind it, such as a stream, takes nothing.
        let broken = connection.clone().filter(|state| state != "connected");
        broken.or_else(down).or(connection).unwrap_or("open".into())
    }
}

pub(super) struct Flight {
    answer: Arc<Mutex<Option<Answers>>>,
    count: usize,
    /// The rows that hold its copies, if they are in the outbox.
    pub rows: Vec<Waiting>,
}

impl Lane {
    pub fn new(name: SmolStr, sink: Box<dyn Sink>, backlog: u64) -> Self {
        let gauge = Gauge {
            name: name.clone(),
            waiting: backlog.into(),
            sent: 0.into(),
            down: None.into(),
            connection: sink.probe(),
        };
        Self {
            name,
            stage: SmolStr::default(),
            outbox_first: false,
            after_commit: false,
            direct: false,
            sink,
            gauge: gauge.into(),
            leaving: false,
            backlog,
            flight: None,
            head_start: None,
            down: None,
            due: Instant::now(),
        }
    }

    pub fn show_backlog(&self) {
        self.gauge.waiting.store(self.backlog, Relaxed);
    }

    pub fn count_sent(&self, answers: &[Sent]) {
        let confirmed = answers.iter().filter(|answer| matches!(answer, Sent::Confirmed)).count();
        self.gauge.sent.fetch_add(confirmed as u64, Relaxed);
    }

    pub fn is_clear(&self) -> bool {
        self.backlog == 0 && self.flight.is_none()
    }

    pub fn sends_at_once(&self) -> bool {
        self.is_clear() && !self.after_commit
    }

    pub fn patience(&self) -> Option<Duration> {
        if self.outbox_first { Some(Duration::ZERO) } else { self.sink.patience() }
    }

    pub fn holdup(&self) -> Option<Failure> {
        self.sink.holdup()
    }

    pub fn is_prompt(&self) -> bool {
        !self.outbox_first && !self.after_commit && self.sink.is_prompt()
    }

    pub fn delivery(&self, record: &Record, message: &Message, can_wait: bool) -> Delivery {
        Delivery {
            message: message.clone(),
            refusable: record.refusable && !self.outbox_first,
            prepaid: record.prepaid || self.outbox_first,
            can_wait,
            cancel: record.cancel.clone().filter(|_| !self.outbox_first),
        }
    }

    pub fn launch(&mut self, batch: Vec<Delivery>, mailbox: &Arc<Mailbox>) -> Flight {
        let flight = Flight { answer: Arc::default(), count: batch.len(), rows: Vec::new() };
        let (answer, mailbox) = (flight.answer.clone(), mailbox.clone());
        let reply = Reply::new(move |answers| {
            *answer.lock() = Some(answers);
            mailbox.wake();
        });
        self.sink.send(batch, reply);
        flight
    }

    pub fn row(&self, row: i64, message: &Message) -> Waiting {
        Waiting {
            row,
            stage: self.stage.clone(),
            destination: self.name.clone(),
            message: message.clone(),
            family: None,
            counted: false,
            attempts: 0,
        }
    }

    pub fn dead_letter(&self, message: &Message, failure: &Failure) -> DeadLetter {
        DeadLetter {
            message: message.clone(),
            stage: self.stage.clone(),
            destination: Some(self.name.clone()),
            failure: failure.clone(),
            stranger: false,
        }
    }

    /// Notes a failure after which the lane is tried again, and gives the count in a row.
    pub fn fall(&mut self, pipeline: &str, failure: &Failure) -> u32 {
        let failures = self.down.take().map_or(1, |(_, failures)| failures.saturating_add(1));
        if failures == 1 {
            let destination = &self.name;
            let how = if self.direct { "unacknowledged" } else { "in the ledger" };
            tracing::warn!(%pipeline, %destination, "{failure}; its messages wait {how}");
        }
        self.down = Some((failure.clone(), failures));
        *self.gauge.down.lock() = Some(failure.clone());
        failures
    }

    pub fn rise(&mut self, pipeline: &str) {
        if self.down.take().is_some() {
            *self.gauge.down.lock() = None;
            tracing::info!(%pipeline, destination = %self.name, "taking messages again");
        }
    }
}

impl Flight {
    pub fn is_answered(&self) -> bool {
        self.answer.lock().is_some()
    }

    /// One answer for each copy.
    pub fn answers(&self) -> Option<Answers> {
        let mut answers = self.answer.lock().take()?;
        answers.each.resize_with(self.count, || {
            Sent::Failed(Failure::new(Reason::Unreachable, "the destination gave no answer"))
        });
        Some(answers)
    }

    /// Puts back answers that could not be committed.
    pub fn restore(&self, answers: Answers) {
        *self.answer.lock() = Some(answers);
    }
}
