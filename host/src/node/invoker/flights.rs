//! Counts the invocations in hand: to bound them, and so that the node ends after them.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::node::Shared;
use crate::node::supervisor::Event;

/// What all may weigh together. One may go past it.
const MAX_WEIGHT: usize = 256 << 20;
/// What each weighs at least, so that there are at most 16,384.
const LEAST_WEIGHT: usize = 16 << 10;

#[derive(Default)]
pub(in crate::node) struct Flights {
    state: Mutex<State>,
    /// Each leg reads it, from the choice of its door to its commit. A reload writes it to change
    /// which pipeline has a kind or uses a key, so that no leg is on its way to the wrong one.
    pub doors: tokio::sync::RwLock<()>,
}

#[derive(Default)]
struct State {
    runtime: Option<Handle>,
    closed: bool,
    count: usize,
    weight: usize,
}

pub(super) enum Refusal {
    Closed,
    Full,
}

/// One invocation that a caller has asked for, with all its steps.
pub(super) struct Flight {
    shared: Arc<Shared>,
    runtime: Handle,
    weight: usize,
}

impl Flights {
    pub fn open(&self, runtime: Handle) {
        self.state.lock().runtime = Some(runtime);
    }

    /// Says whether new ones are refused. Answers whether they are, and none is left.
    pub fn close(&self, closed: bool) -> bool {
        let mut state = self.state.lock();
        state.closed = closed;
        closed && state.count == 0
    }

    /// One with no `weight` is never refused for want of room.
    pub(super) fn begin(shared: &Arc<Shared>, weight: usize) -> Result<Flight, Refusal> {
        let mut state = shared.flights.state.lock();
        let runtime =
            state.runtime.clone().filter(|_| !state.closed && !shared.control.is_draining());
        let runtime = runtime.ok_or(Refusal::Closed)?;
        if weight > 0 && state.weight >= MAX_WEIGHT {
            return Err(Refusal::Full);
        }
        let weight = weight.max(LEAST_WEIGHT);
        (state.count, state.weight) = (state.count + 1, state.weight + weight);
        Ok(Flight { shared: shared.clone(), runtime, weight })
    }
}

impl Flight {
    pub fn spawn(self, work: impl Future<Output = ()> + Send + 'static) {
        self.runtime.clone().spawn(async move {
            work.await;
            drop(self);
        });
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut state = self.shared.flights.state.lock();
        (state.count, state.weight) = (state.count - 1, state.weight - self.weight);
        if state.closed && state.count == 0 {
            let _ = self.shared.events.send(Event::WorkEnded);
        }
    }
}
