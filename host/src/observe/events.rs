//! A listener's own queue of events, which traffic never waits for.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use crate::pipeline::{Bus, Ear, Event};

const MAX_COUNT: usize = 16_384;
/// One event may go past it.
const MAX_WEIGHT: usize = 32 << 20;

/// What happens in a node's stages and pipelines, from [`Node::events`](crate::Node::events).
///
/// As an iterator it blocks, and ends with the node. A listener that falls behind by 16,384 events
/// or 32MiB loses the newer ones: see [`Event::lost_before`]. Drop it to stop listening.
pub struct Events {
    queue: Arc<Queue>,
    bus: Arc<Bus>,
}

struct Queue {
    wanted: Box<dyn Fn(&Event) -> bool + Send + Sync>,
    state: Mutex<State>,
    filled: Notify,
}

#[derive(Default)]
struct State {
    events: VecDeque<(Event, usize)>,
    weight: usize,
    /// In all, and since the last that was queued.
    lost: u64,
    gap: u64,
    closed: bool,
}

impl Events {
    /// `wanted` runs where the event happens, so it must be quick.
    pub(crate) fn of(
        bus: &Arc<Bus>,
        wanted: impl Fn(&Event) -> bool + Send + Sync + 'static,
    ) -> Self {
        let queue = Arc::new(Queue {
            wanted: Box::new(wanted),
            state: Mutex::default(),
            filled: Notify::new(),
        });
        bus.attach(queue.clone());
        Self { queue, bus: bus.clone() }
    }

    /// Waits for the next event, on any async runtime. There is none once the node has ended.
    pub async fn recv(&mut self) -> Option<Event> {
        loop {
            let closed = self.queue.state.lock().closed;
            match self.try_recv() {
                None if !closed => self.queue.filled.notified().await,
                event => return event,
            }
        }
    }

    /// The next event, if one is there.
    pub fn try_recv(&mut self) -> Option<Event> {
        let mut state = self.queue.state.lock();
        let (event, weight) = state.events.pop_front()?;
        state.weight -= weight;
        Some(event)
    }

    /// How many events it has lost in all.
    pub fn lost(&self) -> u64 {
        self.queue.state.lock().lost
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        self.try_recv().or_else(|| pollster::block_on(self.recv()))
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.bus.detach(&*self.queue);
    }
}

impl Ear for Queue {
    fn hear(&self, event: &Event) {
        if !(self.wanted)(event) {
            return;
        }
        let mut state = self.state.lock();
        if state.events.len() >= MAX_COUNT || state.weight >= MAX_WEIGHT {
            (state.lost, state.gap) = (state.lost + 1, state.gap + 1);
            return;
        }
        // Other pipelines need not wait for the copy.
        let message = MutexGuard::unlocked(&mut state, || event.message().detached());
        let mut event = Event { lost: std::mem::take(&mut state.gap), ..event.clone() };
        event.outcome.message = message;
        let detail = event.verdict().failure().map(|failure| failure.detail());
        let texts = event.outcome.warnings.iter().map(String::as_str).chain(detail);
        let weight = event.message().weight() + texts.map(str::len).sum::<usize>();
        state.events.push_back((event, weight));
        state.weight += weight;
        if state.events.len() == 1 {
            self.filled.notify_one();
        }
    }

    fn close(&self) {
        self.state.lock().closed = true;
        self.filled.notify_one();
    }
}
