//! Makes spans of events, and queues them. Nothing here waits for the collector.
//!
//! A trip goes by the span in its message's metadata, since that outlasts the outbox.

use std::collections::VecDeque;

use foldhash::HashMap;
use parking_lot::Mutex;
use smol_str::SmolStr;
use tokio::sync::Notify;

use crate::message::Id;
use crate::pipeline::{Descent, Ear, Event, Phase, TraceParent, Verdict, clip};

/// The most spans in one request.
pub(super) const BATCH: usize = 1024;
const MAX_QUEUED: usize = 32_768;
const MAX_OPEN: usize = 32_768;
/// Of a kind or a reason.
const MAX_TEXT: usize = 256;
const WAITING: &str = "waiting";

pub(super) struct Span {
    pub trace: u128,
    pub id: u64,
    pub descent: Descent,
    /// A caller has brought its message by HTTP.
    pub is_served: bool,
    pub pipeline: SmolStr,
    /// `None` for the span of a whole trip.
    pub stage: Option<SmolStr>,
    pub start: u64,
    pub end: u64,
    pub facts: Facts,
}

/// All that is told of a message. A failure's detail may quote the payload, and is left out.
pub(super) struct Facts {
    pub state: Option<SmolStr>,
    pub outcome: &'static str,
    pub reason: Option<SmolStr>,
    pub has_failed: bool,
    pub stopped_at: Option<SmolStr>,
    pub kind: SmolStr,
    pub message: Id,
    pub file: Option<[u8; 32]>,
    pub invocation: Option<SmolStr>,
    /// An action's `auth.trace-id`, unless that is the id of this trace.
    pub auth_trace: Option<u128>,
}

#[derive(Default)]
pub(super) struct Spans {
    state: Mutex<State>,
    /// A whole batch is queued.
    pub filled: Notify,
}

#[derive(Default)]
struct State {
    open: HashMap<u64, Open>,
    queue: VecDeque<Span>,
    lost: u64,
}

/// A trip that is under way. Its span is as it would be sent if no more were heard of it.
struct Open {
    span: Span,
    /// The stage that it is in, and since when.
    stage: Option<(SmolStr, u64)>,
}

impl Facts {
    fn of(event: &Event, trace: u128) -> Self {
        let (message, verdict) = (event.message(), event.verdict());
        let text = |text| SmolStr::new(clip(text, MAX_TEXT));
        let goes_on = matches!(event.phase(), Phase::Started | Phase::Waiting);
        let auth_trace =
            message.meta("auth.trace-id").and_then(|it| u128::from_str_radix(it, 16).ok());
        Self {
            state: TraceParent::state_of(message).map(SmolStr::new),
            outcome: if goes_on { WAITING } else { verdict.as_str() },
            reason: verdict.reason().map(text),
            has_failed: matches!(verdict, Verdict::Fail(_)),
            stopped_at: event.outcome.stage().filter(|_| !event.of_stage).map(SmolStr::new),
            kind: text(message.kind()),
            message: message.id(),
            file: event.file,
            invocation: message.meta("host.invocation").map(text),
            auth_trace: auth_trace.filter(|id| *id != trace),
        }
    }
}

impl Span {
    /// A new one, of no length, under the span of the trip.
    fn at(event: &Event, trip: TraceParent) -> Self {
        Self {
            trace: trip.trace,
            id: fastrand::u64(1..),
            descent: Descent::Local(trip.span),
            is_served: event.message().meta("http.remote").is_some(),
            pipeline: event.outcome.pipeline.clone(),
            stage: event.stage().map(SmolStr::new),
            start: event.time(),
            end: event.time(),
            facts: Facts::of(event, trip.trace),
        }
    }
}

impl Ear for Spans {
    fn hear(&self, event: &Event) {
        let Some(trip) = TraceParent::of(event.message()).filter(|it| it.sampled) else { return };
        match (event.of_stage, event.phase()) {
            (true, Phase::Started) => return self.state.lock().enter_stage(trip.span, event),
            // An action's built-in is called again, and its one span covers the wait.
            (true, Phase::Waiting) => return,
            _ => {}
        }
        // Before the lock is taken, as the id may take a hash of the payload.
        let span = Span::at(event, trip);
        let mut state = self.state.lock();
        match (event.of_stage, event.phase()) {
            (true, _) => state.end_stage(trip.span, span, event),
            (false, Phase::Started) => state.begin(trip.span, span, event),
            (false, phase) => state.settle(trip.span, span, phase),
        }
        if state.queue.len() >= BATCH {
            self.filled.notify_one();
        }
    }
}

impl State {
    fn begin(&mut self, id: u64, span: Span, event: &Event) {
        let Some(descent) = event.descent else { return };
        // It is tried again, so the trip that was put aside is over.
        if let (Descent::Local(before), None) = (descent, event.parent())
            && self.open.get(&before).is_some_and(|it| it.span.pipeline == span.pipeline)
        {
            self.close(before);
        }
        if self.open.len() < MAX_OPEN {
            self.open.insert(id, Open { span: Span { id, descent, ..span }, stage: None });
        } else {
            self.lost += 1;
        }
    }

    fn enter_stage(&mut self, id: u64, event: &Event) {
        let Some(open) = self.open.get_mut(&id) else { return };
        if open.stage.as_ref().is_none_or(|(stage, _)| *stage != event.outcome.stage) {
            open.stage = Some((event.outcome.stage.clone(), event.time()));
        }
    }

    fn end_stage(&mut self, id: u64, span: Span, event: &Event) {
        let entered = self.open.get_mut(&id).and_then(|open| {
            open.span.end = span.end;
            open.stage.take()
        });
        let took = event.took().unwrap_or_default().as_nanos() as u64;
        let start = entered.map_or(span.end.saturating_sub(took), |(_, since)| since);
        self.push(Span { start, ..span });
    }

    fn settle(&mut self, id: u64, span: Span, phase: Phase) {
        match self.open.get_mut(&id) {
            Some(open) => (open.span.end, open.span.facts) = (span.end, span.facts),
            None if phase == Phase::Waiting => return,
            // The trip's span has gone, perhaps in an earlier run, so its end is one of its own.
            None => return self.push(span),
        }
        // The backlog of an outage must leave room for other messages.
        if phase != Phase::Waiting || self.open.len() > MAX_OPEN / 2 {
            self.close(id);
        }
    }

    fn close(&mut self, id: u64) {
        if let Some(open) = self.open.remove(&id) {
            self.push(open.span);
        }
    }

    fn push(&mut self, span: Span) {
        if self.queue.len() < MAX_QUEUED {
            self.queue.push_back(span);
        } else {
            self.lost += 1;
        }
    }
}

impl Spans {
    /// The oldest, up to a batch.
    pub fn take(&self) -> Vec<Span> {
        let queue = &mut self.state.lock().queue;
        queue.drain(..queue.len().min(BATCH)).collect()
    }

    /// Queues the trips that nothing has been heard of since `time`, as they stand.
    pub fn close_quiet_since(&self, time: u64) {
        let mut state = self.state.lock();
        let quiet: Vec<_> = state.open.extract_if(|_, open| open.span.end < time).collect();
        quiet.into_iter().for_each(|(_, open)| state.push(open.span));
    }

    pub fn lose(&self, count: usize) {
        self.state.lock().lost += count as u64;
    }

    pub fn lose_queued(&self) {
        let queue = std::mem::take(&mut self.state.lock().queue);
        self.lose(queue.len());
    }

    /// How many were lost since the last call.
    pub fn take_lost(&self) -> u64 {
        std::mem::take(&mut self.state.lock().lost)
    }
}
