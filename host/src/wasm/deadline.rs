//! Stops a call that runs too long, or that outlasts the node or its caller.
//!
//! A call that is quick never reads a clock. Its time starts to count when it first meets a
//! tick of the engine's epoch, or first waits.

use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;
use wasmtime::{Engine, UpdateDeadline};

use crate::pipeline::{Control, Failure, Reason};
use crate::settings::Period;

const TICK: Duration = Duration::from_millis(10);
/// A guest asks for a tick just before wasmtime notes which epoch it waits for. If its thread
/// is held up between the two, it misses that tick, and this one rescues it.
const UNASKED_TICK: Duration = Duration::from_secs(1);

/// The thread that advances an engine's epoch. It ticks on request, so it rests when the
/// guests do, and it ends once the engine is gone.
#[derive(Clone)]
pub(super) struct Ticker(Thread);

impl Ticker {
    pub fn start(engine: &Engine) -> std::io::Result<Self> {
        let engine = engine.weak();
        let thread = thread::Builder::new().name("wasm-epoch".into()).spawn(move || {
            loop {
                thread::park_timeout(UNASKED_TICK);
                thread::sleep(TICK);
                let Some(engine) = engine.upgrade() else { break };
                engine.increment_epoch();
            }
        })?;
        Ok(Self(thread.thread().clone()))
    }
}

pub(super) struct Deadline {
    limit: Period,
    due: Option<Instant>,
    ticker: Ticker,
    control: Arc<Control>,
    cancel: Option<CancellationToken>,
}

impl Deadline {
    pub fn new(limit: Period, ticker: Ticker, control: Arc<Control>) -> Self {
        Self { limit, due: None, ticker, control, cancel: None }
    }

    #[inline]
    pub fn begin_call(&mut self, cancel: Option<&CancellationToken>) {
        self.due = None;
        self.cancel = cancel.cloned();
    }

    /// Runs when a guest meets a new epoch.
    pub fn on_tick(&mut self) -> Result<UpdateDeadline, Failure> {
        self.time_left()?;
        self.ticker.0.unpark();
        Ok(UpdateDeadline::Continue(1))
    }

    /// Blocks on `work`, as epochs cannot interrupt a host call.
    pub fn wait<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Failure> {
        let left = self.time_left()?;
        let cancelled = async {
            self.cancel.as_ref()?.cancelled().await;
            Some(())
        };
        wasmtime_wasi::runtime::in_tokio(async {
            tokio::select! {
                biased;
                done = work => Ok(done),
                () = self.control.halted() => Err(Failure::halted()),
                Some(()) = cancelled => Err(Failure::cancelled()),
                () = tokio::time::sleep(left) => Err(self.passed()),
            }
        })
    }

    /// Runs `work`, of which no more than `charge` counts against the deadline.
    pub fn charging<T>(&mut self, charge: Duration, work: impl FnOnce() -> T) -> T {
        let Some(due) = &mut self.due else { return work() };
        let start = Instant::now();
        let done = work();
        *due += start.elapsed().saturating_sub(charge);
        done
    }

    fn time_left(&mut self) -> Result<Duration, Failure> {
        if self.control.is_halted() {
            return Err(Failure::halted());
        }
        if self.cancel.as_ref().is_some_and(CancellationToken::is_cancelled) {
            return Err(Failure::cancelled());
        }
        let now = Instant::now();
        let due = *self.due.get_or_insert(now + self.limit.0);
        due.checked_duration_since(now).ok_or_else(|| self.passed())
    }

    fn passed(&self) -> Failure {
        let detail = format_args!("the stage ran past its `deadline` of {}", self.limit);
        Failure::new(Reason::Deadline, detail)
    }
}
