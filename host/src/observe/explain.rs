//! `run --explain`: gathers the events of each message into its way through a pipeline.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::Serialize;
use smol_str::SmolStr;

use super::text::shortened;
use super::{Changes, Portrait};
use crate::message::{Message, format_timestamp};
use crate::pipeline::{Ear, Event, Phase, Verdict};

const MAX_TEXT: usize = 256;
/// An action is told in parts if its way is longer, or while more than these are suspended.
const MAX_STEPS: usize = 1024;
const MAX_SUSPENDED: usize = 1024;

/// Hands over each way at its end, on the pipeline's thread, and so loses none. It holds only the
/// ways of messages that are under way, which the pipeline bounds.
pub(crate) struct Explainer {
    open: Mutex<Open>,
    tell: Box<dyn Fn(&Way) + Send + Sync>,
}

#[derive(Default)]
struct Open {
    ways: BTreeMap<u64, Way>,
    suspended: usize,
}

#[derive(Serialize)]
pub(crate) struct Way {
    /// None if it ends from the ledger.
    pub number: Option<u64>,
    pub parent: Option<u64>,
    pub time: String,
    pub pipeline: SmolStr,
    /// At its end.
    pub id: String,
    /// At its start.
    pub input: Portrait,
    pub stages: Vec<Step>,
    pub end: End,
    #[serde(flatten)]
    pub ruling: Ruling,
    /// As it entered the stage in hand, and how many warnings it then had.
    #[serde(skip)]
    entered: Option<(Message, usize)>,
    /// Those of the stage in hand.
    #[serde(skip)]
    children: u64,
    #[serde(skip)]
    is_suspended: bool,
}

#[derive(Serialize)]
pub(crate) struct Step {
    pub verdict: &'static str,
    #[serde(flatten)]
    pub ruling: Ruling,
    pub seconds: f64,
    #[serde(flatten)]
    pub changes: Changes,
    pub warnings: Vec<String>,
    pub children: u64,
}

#[derive(Default, Serialize)]
pub(crate) struct Ruling {
    pub stage: Option<SmolStr>,
    pub reason: Option<String>,
    pub detail: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum End {
    Delivered,
    Dropped,
    DeadLetter,
    /// To the pipeline's `errors-to`.
    PassedOn,
    /// And is not kept.
    Failed,
    Waiting,
    /// The node has stopped first.
    Unfinished,
}

impl End {
    /// Of an event that ends a message in its pipeline, or puts it aside.
    pub fn of(event: &Event) -> Self {
        match event.outcome().map(|outcome| (&outcome.verdict, outcome)) {
            None => Self::Waiting,
            Some((Verdict::Continue, _)) => Self::Delivered,
            Some((Verdict::Drop(_), _)) => Self::Dropped,
            Some((_, outcome)) if outcome.kept && outcome.passed_on => Self::PassedOn,
            Some((_, outcome)) if outcome.kept => Self::DeadLetter,
            Some(_) => Self::Failed,
        }
    }
}

impl Ruling {
    fn of(event: &Event) -> Self {
        Self {
            stage: event.outcome.stage().map(SmolStr::new),
            reason: event.verdict().reason().map(|reason| shortened(reason, MAX_TEXT)),
            detail: event.verdict().failure().map(|failure| failure.detail().into()),
        }
    }
}

impl Way {
    fn starting_with(event: &Event) -> Self {
        let input = Portrait::of(event.message(), MAX_TEXT);
        Self {
            number: event.trip(),
            parent: event.parent(),
            time: format_timestamp(event.time()),
            pipeline: event.pipeline().into(),
            id: input.id.clone(),
            input,
            stages: Vec::new(),
            end: End::Unfinished,
            ruling: Ruling::default(),
            entered: None,
            children: 0,
            is_suspended: false,
        }
    }

    fn leave_stage(&mut self, event: &Event) {
        let Some((entered, warned)) = self.entered.take() else { return };
        let waits = event.phase() == Phase::Waiting;
        self.stages.push(Step {
            verdict: if waits { "waiting" } else { event.verdict().as_str() },
            ruling: Ruling::of(event),
            seconds: event.took().unwrap_or_default().as_secs_f64(),
            changes: Changes::between(&entered, event.message()),
            warnings: event.outcome.warnings.iter().skip(warned).cloned().collect(),
            children: std::mem::take(&mut self.children),
        });
    }

    /// An action between two legs, which is soon to go on under the same number.
    fn goes_on(&self) -> bool {
        self.stages.len() < MAX_STEPS
            && self.stages.last().is_some_and(|it| it.verdict == "waiting")
    }
}

impl Explainer {
    pub fn new(tell: impl Fn(&Way) + Send + Sync + 'static) -> Self {
        Self { open: Mutex::default(), tell: Box::new(tell) }
    }

    /// Out of the table, so that other threads need not wait while it is worked on.
    fn take(&self, event: &Event) -> Way {
        let way = event.trip().and_then(|trip| {
            let open = &mut *self.open.lock();
            if let Some(parent) = event.parent().and_then(|parent| open.ways.get_mut(&parent)) {
                parent.children += 1;
            }
            let mut way = open.ways.remove(&trip)?;
            open.suspended -= usize::from(std::mem::take(&mut way.is_suspended));
            Some(way)
        });
        way.unwrap_or_else(|| Way::starting_with(event))
    }

    fn put(&self, way: Way) {
        if let Some(number) = way.number {
            let mut open = self.open.lock();
            open.suspended += usize::from(way.is_suspended);
            open.ways.insert(number, way);
        }
    }
}

impl Ear for Explainer {
    fn hear(&self, event: &Event) {
        let mut way = self.take(event);
        match (event.stage(), event.phase()) {
            (None, Phase::Started) => {}
            (Some(_), Phase::Started) => {
                way.entered = Some((event.message().clone(), event.outcome.warnings.len()));
            }
            (Some(_), _) => way.leave_stage(event),
            (None, Phase::Waiting)
                if way.goes_on() && self.open.lock().suspended < MAX_SUSPENDED =>
            {
                way.is_suspended = true;
            }
            (None, _) => {
                way.id = event.message().id().to_string();
                (way.end, way.ruling) = (End::of(event), Ruling::of(event));
                return (self.tell)(&way);
            }
        }
        self.put(way);
    }

    fn close(&self) {
        let ways = std::mem::take(&mut *self.open.lock()).ways;
        for mut way in ways.into_values() {
            way.end = if way.is_suspended { End::Waiting } else { End::Unfinished };
            (self.tell)(&way);
        }
    }
}
