//! Where the runner announces what it does. With no listener, that costs one load for each stage.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;

use super::traceparent::{Descent, Sampler};
use super::{Observer, Outcome, Verdict};
use crate::message::{Clock, Message};

/// Something that has happened to a message, in a stage or in its pipeline as a whole.
#[derive(Clone, Debug)]
pub struct Event {
    pub(crate) phase: Phase,
    /// Its `stage` is the one that the event is about, or else the one that stopped the message.
    pub(crate) outcome: Outcome,
    pub(crate) of_stage: bool,
    pub(crate) time: u64,
    pub(crate) took: Option<Duration>,
    /// At the start of a child's trip: that of its parent.
    pub(crate) parent: u64,
    pub(crate) lost: u64,
    /// At the start of a trip, while traces are on.
    pub(crate) descent: Option<Descent>,
    /// At the end of a Wasm stage: the hash of the file that ran.
    pub(crate) file: Option<[u8; 32]>,
}

/// What an [`Event`] announces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Phase {
    /// The message enters the stage or the pipeline.
    Started,
    /// The stage has let it go on. Of a pipeline: it has passed every stage, and is delivered.
    Completed,
    /// It was stopped on purpose.
    Dropped,
    /// It failed.
    Failed,
    /// It is put aside, for a destination, a retry or an action's next step. It ends later.
    Waiting,
}

impl Phase {
    /// The word, as `tap` spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Started => "started",
            Self::Completed => "completed",
            Self::Dropped => "dropped",
            Self::Failed => "failed",
            Self::Waiting => "waiting",
        }
    }

    pub(super) fn of(verdict: &Verdict) -> Self {
        match verdict {
            Verdict::Continue => Self::Completed,
            Verdict::Drop(_) => Self::Dropped,
            Verdict::Fail(_) => Self::Failed,
        }
    }
}

impl Event {
    pub(super) fn new(phase: Phase, outcome: Outcome, time: u64) -> Self {
        Self {
            phase,
            outcome,
            of_stage: false,
            time,
            took: None,
            parent: 0,
            lost: 0,
            descent: None,
            file: None,
        }
    }

    /// What has happened.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// The pipeline that it happened in.
    pub fn pipeline(&self) -> &str {
        self.outcome.pipeline()
    }

    /// The stage that it is about, or `None` if it is about the pipeline.
    pub fn stage(&self) -> Option<&str> {
        self.outcome.stage().filter(|_| self.of_stage)
    }

    /// The message as it then stood.
    pub fn message(&self) -> &Message {
        self.outcome.message()
    }

    /// The drop or the failure, also of a message that waits to be tried again. Else it is continue.
    pub fn verdict(&self) -> &Verdict {
        self.outcome.verdict()
    }

    /// The final outcome, if this is the end of the message in its pipeline.
    pub fn outcome(&self) -> Option<&Outcome> {
        let is_end = !self.of_stage && !matches!(self.phase, Phase::Started | Phase::Waiting);
        is_end.then_some(&self.outcome)
    }

    /// When it happened, in nanoseconds since the Unix epoch.
    pub fn time(&self) -> u64 {
        self.time
    }

    /// At the end of a stage: its time, without what its children took in later stages.
    pub fn took(&self) -> Option<Duration> {
        self.took
    }

    /// A number that the events of one message in one pipeline share, even if its id changes.
    /// There is none if it started before anyone listened, or if it ends from the ledger.
    pub fn trip(&self) -> Option<u64> {
        Some(self.outcome.trip).filter(|trip| *trip > 0)
    }

    /// When a child starts in its pipeline: the trip of the message that emitted it.
    pub fn parent(&self) -> Option<u64> {
        Some(self.parent).filter(|trip| *trip > 0)
    }

    /// How many events its listener has lost just before this one.
    pub fn lost_before(&self) -> u64 {
        self.lost
    }
}

/// Hears each event on the thread where it happens, and so traffic waits for it.
pub(crate) trait Ear: Send + Sync {
    fn hear(&self, event: &Event);

    /// The node has ended.
    fn close(&self) {}
}

#[derive(Default)]
pub(crate) struct Bus {
    heard: AtomicBool,
    state: RwLock<State>,
    trips: AtomicU64,
    /// It is asked only while someone listens.
    pub sampler: Sampler,
}

#[derive(Default)]
struct State {
    ears: Vec<Arc<dyn Ear>>,
    closed: bool,
}

impl Bus {
    pub fn attach(&self, ear: Arc<dyn Ear>) {
        let mut state = self.state.write();
        if state.closed {
            return ear.close();
        }
        state.ears.push(ear);
        self.heard.store(true, Relaxed);
    }

    pub fn detach(&self, ear: &dyn Ear) {
        let ears = &mut self.state.write().ears;
        ears.retain(|other| !std::ptr::addr_eq(Arc::as_ptr(other), ear));
        self.heard.store(!ears.is_empty(), Relaxed);
    }

    /// It gives up on an ear that is stuck, so that a node that has halted still ends.
    pub fn close(&self) {
        let Some(mut state) = self.state.try_write_for(Duration::from_secs(1)) else { return };
        let was = std::mem::replace(&mut *state, State { ears: Vec::new(), closed: true });
        drop(state);
        self.heard.store(false, Relaxed);
        was.ears.iter().for_each(|ear| ear.close());
    }

    #[inline]
    pub(super) fn is_heard(&self) -> bool {
        self.heard.load(Relaxed)
    }

    pub(super) fn next_trip(&self) -> u64 {
        self.trips.fetch_add(1, Relaxed) + 1
    }

    pub(super) fn announce(&self, event: &Event) {
        self.state.read().ears.iter().for_each(|ear| ear.hear(event));
    }
}

impl Observer for Bus {
    fn ended(&self, outcomes: &[&Outcome]) {
        if self.is_heard() {
            let now = Clock::default().now();
            for &outcome in outcomes {
                self.announce(&Event::new(Phase::of(&outcome.verdict), outcome.clone(), now));
            }
        }
    }
}
