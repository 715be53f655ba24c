//! Runs a candidate beside the live stage, on a thread of its own and with no effect.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::Order;
use super::comparison::{Comparison, Side};
use crate::message::{Clock, Message};
use crate::pipeline::{
    Context, Env, Failure, Key, Reader, STAGE_STACK, Seat, Seen, Space, Stage, Storage,
    StorageError, StorageResult, Verdict,
};
use crate::wasm::{Priority, WasmStage};

/// With this much waiting for the candidate, further calls are skipped.
const MAX_CALLS: usize = 4096;
const MAX_BYTES: usize = 32 << 20;

/// A stage that knows what its last call cost.
pub(super) trait Metered: Stage {
    fn take_fuel(&mut self) -> u64;
}

impl Metered for WasmStage {
    fn take_fuel(&mut self) -> u64 {
        WasmStage::take_fuel(self)
    }
}

pub(super) struct Shadowed<S> {
    live: S,
    queue: mpsc::Sender<Job>,
    backlog: Arc<Backlog>,
    ledger: Lent,
    comparison: Arc<Comparison>,
}

#[derive(Default)]
struct Backlog {
    calls: AtomicUsize,
    bytes: AtomicUsize,
}

#[derive(Clone, Copy)]
enum Call {
    Process,
    Tick { closing: bool },
}

/// A call that the live stage has had.
struct Job {
    call: Call,
    message: Message,
    seen: Seen,
    live: Side,
    weight: usize,
}

struct Candidate {
    stage: WasmStage,
    env: Env,
    seat: Seat,
    backlog: Arc<Backlog>,
    ledger: Lent,
    comparison: Arc<Comparison>,
}

impl Call {
    fn make(self, stage: &mut impl Stage, cx: &mut Context<'_>) -> Verdict {
        match self {
            Self::Process => stage.process(cx),
            Self::Tick { closing } => stage.tick(cx, closing).into(),
        }
    }
}

impl<S: Metered> Shadowed<S> {
    pub fn start(
        live: S,
        stage: WasmStage,
        seat: Seat,
        order: &Order<'_>,
        comparison: Arc<Comparison>,
    ) -> std::io::Result<Self> {
        let (queue, jobs) = mpsc::channel();
        let ledger = Lent(Arc::new(Mutex::new(Some(order.ledger.reader()))));
        let shadowed = Self { live, queue, backlog: Arc::default(), ledger, comparison };
        let mut candidate = Candidate {
            stage,
            env: order.env.clone(),
            seat,
            backlog: shadowed.backlog.clone(),
            ledger: shadowed.ledger.clone(),
            comparison: shadowed.comparison.clone(),
        };
        std::thread::Builder::new().name("shadow".into()).stack_size(STAGE_STACK).spawn(
            move || {
                Priority::Low.apply_to_this_thread();
                jobs.into_iter().for_each(|job| candidate.follow(job));
            },
        )?;
        Ok(shadowed)
    }

    fn mirror(&mut self, call: Call, cx: &mut Context<'_>) -> Verdict {
        let Backlog { calls, bytes } = &*self.backlog;
        if calls.load(Relaxed) >= MAX_CALLS || bytes.load(Relaxed) >= MAX_BYTES {
            self.comparison.skip();
            return call.make(&mut self.live, cx);
        }
        let message = Message::clone(cx);
        self.live.take_fuel();
        let (account, seen) = cx.watch(|cx| call.make(&mut self.live, cx));
        let verdict = account.verdict.clone();
        if !account.whole {
            self.comparison.skip();
            return verdict;
        }
        let edited = if account.message.is(&message) { 0 } else { account.message.weight() };
        let weight =
            message.weight() + edited + account.weight + verdict.reason().map_or(0, str::len);
        calls.fetch_add(1, Relaxed);
        bytes.fetch_add(weight, Relaxed);
        let live = Side { account, fuel: self.live.take_fuel() };
        let _ = self.queue.send(Job { call, message, seen, live, weight });
        verdict
    }
}

impl<S: Metered> Stage for Shadowed<S> {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.mirror(Call::Process, cx)
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        self.mirror(Call::Tick { closing }, cx).failure().cloned().map_or(Ok(()), Err)
    }

    fn interval(&self) -> Option<Duration> {
        self.live.interval()
    }
}

/// Nothing waits for the candidate's thread, so that must not keep the data folder locked.
impl<S> Drop for Shadowed<S> {
    fn drop(&mut self) {
        self.ledger.0.lock().take();
    }
}

impl Candidate {
    fn follow(&mut self, Job { call, message, seen, live, weight }: Job) {
        let shadow = self.is_wanted().then(|| {
            // A clock of its own, which also keeps its children from using up the node's stamps.
            self.env.clock = Arc::new(Clock::paused(seen.time));
            let account = self.env.aside(&self.seat, Some(seen.over(self.ledger.clone())), |cx| {
                cx.rehearse(&self.seat, message.clone(), |cx| call.make(&mut self.stage, cx))
            });
            self.ledger.release();
            Side { account, fuel: self.stage.take_fuel() }
        });
        // A call that was cut short says nothing of the candidate.
        match shadow.filter(|_| self.is_wanted()) {
            Some(shadow) => {
                let message = matches!(call, Call::Process).then_some(&message);
                self.comparison.add(message, &live, &shadow);
            }
            None => self.comparison.skip(),
        }
        self.backlog.calls.fetch_sub(1, Relaxed);
        self.backlog.bytes.fetch_sub(weight, Relaxed);
    }

    fn is_wanted(&self) -> bool {
        self.ledger.0.lock().is_some() && !self.env.control.is_halted()
    }
}

/// A reader that the live stage takes back when it is dropped.
#[derive(Clone)]
struct Lent(Arc<Mutex<Option<Box<dyn Reader>>>>);

impl Lent {
    fn with<T>(&self, read: impl FnOnce(&mut dyn Reader) -> StorageResult<T>) -> StorageResult<T> {
        match self.0.lock().as_deref_mut() {
            Some(reader) => read(reader),
            None => Err(StorageError("the shadow has ended".into())),
        }
    }
}

impl Reader for Lent {
    fn get(&mut self, space: Space, key: &[u8], now: u64) -> StorageResult<Option<Bytes>> {
        self.with(|reader| reader.get(space, key, now))
    }

    fn keys(
        &mut self,
        space: Space,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> StorageResult<Vec<Key>> {
        self.with(|reader| reader.keys(space, prefix, after, limit, now))
    }

    fn release(&mut self) {
        self.0.lock().iter_mut().for_each(|reader| reader.release());
    }
}
