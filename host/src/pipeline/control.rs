//! How a node is told to end, and how every thread hears of it.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

const DRAINING: u8 = 1;
/// Draining, and the time for that runs.
const HURRIED: u8 = 2;
const HALTED: u8 = 3;

/// Why a node stopped without finishing its work.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Halt {
    /// The time for draining ran out, or the operator would not wait for it.
    Cancelled,
    /// Whoever read standard output has gone.
    OutputClosed,
    /// It cannot go on, for this reason.
    Fault(String),
}

#[derive(Default)]
pub(crate) struct Control {
    phase: AtomicU8,
    /// The pipelines that a reload waits for.
    pressed: Mutex<BTreeSet<String>>,
    cause: Mutex<Option<Halt>>,
    drained_for: OnceLock<Halt>,
    for_threads: Condvar,
    for_tasks: Notify,
}

impl Control {
    /// Inputs take no more, and what they have taken is finished.
    pub fn drain(&self) {
        self.enter(HURRIED, None);
    }

    /// Drains, and then ends as if it had halted for this cause. After a fault nobody is waiting
    /// for the end, so it takes the time that it needs.
    pub fn drain_for(&self, cause: Halt) {
        let phase = if matches!(cause, Halt::Fault(_)) { DRAINING } else { HURRIED };
        let _ = self.drained_for.set(cause);
        self.enter(phase, None);
    }

    /// Work stops at once. What is not yet safe stays unacknowledged. The first cause stands.
    pub fn halt(&self, cause: Halt) {
        self.enter(HALTED, Some(cause));
    }

    fn enter(&self, phase: u8, cause: Option<Halt>) {
        let mut first = self.cause.lock();
        *first = first.take().or(cause);
        self.phase.fetch_max(phase, SeqCst);
        self.for_threads.notify_all();
        self.for_tasks.notify_waiters();
    }

    /// True once halted, too.
    pub fn is_draining(&self) -> bool {
        self.phase.load(SeqCst) >= DRAINING
    }

    pub fn is_hurried(&self) -> bool {
        self.phase.load(SeqCst) >= HURRIED
    }

    pub fn is_halted(&self) -> bool {
        self.phase.load(SeqCst) >= HALTED
    }

    pub fn press(&self, pipelines: BTreeSet<String>) {
        *self.pressed.lock() = pipelines;
    }

    /// Whether a stop or a reload waits for the messages that `pipeline` has in hand.
    pub fn is_pressed(&self, pipeline: &str) -> bool {
        self.is_draining() || self.pressed.lock().contains(pipeline)
    }

    pub fn cause(&self) -> Option<Halt> {
        match (self.cause.lock().clone(), self.drained_for.get()) {
            (halt @ Some(Halt::Fault(_)), _) | (halt, None) => halt,
            (_, drained_for) => drained_for.cloned(),
        }
    }

    /// Sleeps, unless the node halts first. Answers whether the whole time passed.
    pub fn sleep(&self, time: Duration) -> bool {
        self.for_threads.wait_while_for(&mut self.cause.lock(), |cause| cause.is_none(), time);
        !self.is_halted()
    }

    pub async fn draining(&self) {
        self.reached(DRAINING).await;
    }

    pub async fn hurried(&self) {
        self.reached(HURRIED).await;
    }

    pub async fn halted(&self) {
        self.reached(HALTED).await;
    }

    async fn reached(&self, phase: u8) {
        loop {
            let changed = self.for_tasks.notified();
            if self.phase.load(SeqCst) >= phase {
                return;
            }
            changed.await;
        }
    }
}
