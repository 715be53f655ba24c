//! The node's limit on pipelines at work. A pipeline is inside only while its stages run, and
//! leaves before any wait on another pipeline, so no graph can deadlock on the limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use smol_str::SmolStr;

use crate::message::Priority;

/// How long a pipeline stays while others wait.
const SLICE: Duration = Duration::from_millis(10);
/// By priority, how much later than its arrival a pipeline stands in the line.
const HANDICAP_MILLIS: [u64; 4] = [500, 100, 20, 0];

#[derive(Default)]
pub(crate) struct Turnstile {
    state: Mutex<State>,
    /// A pipeline that is outside waits.
    wanted: AtomicBool,
}

#[derive(Default)]
struct State {
    limit: usize,
    inside: Vec<Inside>,
    line: Vec<Waiter>,
}

struct Inside {
    pipeline: SmolStr,
    threads: usize,
    since: Instant,
}

struct Waiter {
    pipeline: SmolStr,
    place: Instant,
    thread: Thread,
    admitted: Arc<AtomicBool>,
}

/// One thread's way through the turnstile.
pub(super) struct Pass {
    turnstile: Arc<Turnstile>,
    pipeline: SmolStr,
    priority: Priority,
    /// Since when its pipeline is inside, if this thread is.
    inside: Option<Instant>,
}

impl Turnstile {
    pub fn set_limit(&self, limit: usize) {
        let mut state = self.state.lock();
        state.limit = limit;
        self.admit(&mut state);
    }

    /// Lets in those of the line that may go.
    fn admit(&self, state: &mut State) {
        while state.inside.len() < state.limit
            && let Some(first) = state.first_outside()
        {
            let pipeline = first.pipeline.clone();
            let threads = state.wake(&pipeline);
            state.inside.push(Inside { pipeline, threads, since: Instant::now() });
        }
        let wanted = state.first_outside().is_some();
        self.wanted.store(wanted, SeqCst);
        for at in (0..state.inside.len()).filter(|_| !wanted) {
            let pipeline = state.inside[at].pipeline.clone();
            state.inside[at].threads += state.wake(&pipeline);
        }
    }
}

impl State {
    fn first_outside(&self) -> Option<&Waiter> {
        let outside =
            |it: &&Waiter| self.inside.iter().all(|inside| inside.pipeline != it.pipeline);
        self.line.iter().filter(outside).min_by_key(|waiter| waiter.place)
    }

    fn wake(&mut self, pipeline: &str) -> usize {
        let woken = self.line.extract_if(.., |waiter| waiter.pipeline == pipeline);
        woken.inspect(|it| it.admitted.store(true, SeqCst)).map(|it| it.thread.unpark()).count()
    }
}

impl Pass {
    pub fn new(turnstile: Arc<Turnstile>, pipeline: SmolStr, priority: Priority) -> Self {
        Self { turnstile, pipeline, priority, inside: None }
    }

    #[inline]
    pub fn enter(&mut self) {
        if self.inside.is_none() {
            self.inside = Some(self.get_in());
        }
    }

    fn get_in(&self) -> Instant {
        let (now, mut state) = (Instant::now(), self.turnstile.state.lock());
        let (wanted, has_room) =
            (self.turnstile.wanted.load(SeqCst), state.inside.len() < state.limit);
        match state.inside.iter_mut().find(|inside| inside.pipeline == self.pipeline) {
            Some(inside) if !wanted || now < inside.since + SLICE => {
                inside.threads += 1;
                return inside.since;
            }
            None if has_room => {
                state.inside.push(Inside {
                    pipeline: self.pipeline.clone(),
                    threads: 1,
                    since: now,
                });
                return now;
            }
            _ => {}
        }
        let admitted = Arc::<AtomicBool>::default();
        state.line.push(Waiter {
            pipeline: self.pipeline.clone(),
            place: now + Duration::from_millis(HANDICAP_MILLIS[self.priority as usize]),
            thread: thread::current(),
            admitted: admitted.clone(),
        });
        self.turnstile.admit(&mut state);
        drop(state);
        while !admitted.load(SeqCst) {
            thread::park();
        }
        Instant::now()
    }

    pub fn leave(&mut self) {
        if self.inside.take().is_none() {
            return;
        }
        let mut state = self.turnstile.state.lock();
        for inside in state.inside.iter_mut().filter(|inside| inside.pipeline == self.pipeline) {
            inside.threads -= 1;
        }
        state.inside.retain(|inside| inside.threads > 0);
        if !state.line.is_empty() {
            self.turnstile.admit(&mut state);
        }
    }

    #[inline]
    pub fn has_overstayed(&self) -> bool {
        self.turnstile.wanted.load(SeqCst)
            && self.inside.is_some_and(|since| since.elapsed() >= SLICE)
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.leave();
    }
}
