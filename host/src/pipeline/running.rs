//! A pipeline at work: its two threads, and the handle on them.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};

use tokio::sync::{oneshot, watch};

use super::command::{Command, Done, Swap};
use super::mailbox::{Mailbox, Post};
use super::runner::Runner;
use super::settler::{Gauges, Settler};
use super::walk::Walk;
use super::{Course, Env, Exits, Gauge, Halt, Inbox, Observer, Storage, panicked};

/// The stack of a thread that calls one stage. Only the part that is used is ever mapped.
pub(crate) const STAGE_STACK: usize = 8 << 20;
pub(crate) const MAX_STAGES: usize = 100;
/// A `flush` runs the later stages inside the call, so their stacks add up. A guest's is 1MiB.
pub(super) const RUNNER_STACK: usize = STAGE_STACK + MAX_STAGES * (3 << 19);

#[derive(Clone)]
pub(crate) struct Running {
    pub inbox: Arc<Inbox>,
    mailbox: Arc<Mailbox>,
    gauges: Gauges,
    /// Closes when both threads have ended.
    threads: watch::Receiver<()>,
}

impl Running {
    pub fn start(
        env: Env,
        inbox: Arc<Inbox>,
        course: Course,
        exits: Exits,
        storage: Arc<dyn Storage>,
        observers: Vec<Arc<dyn Observer>>,
    ) -> io::Result<Self> {
        let mailbox = Arc::<Mailbox>::default();
        let walk = Walk::new(env.clone(), storage.reader(), Box::new(Post(mailbox.clone())));
        let runner = Runner::new(walk, inbox.clone(), mailbox.clone(), storage.clone(), course);
        let settler =
            Settler::new(env.clone(), mailbox.clone(), storage, observers, exits, inbox.clone());
        let gauges = settler.gauges.clone();
        let (alive, threads) = watch::channel(());
        let also_alive = alive.clone();
        spawn(&env, "settle", STAGE_STACK, move || {
            settler.run();
            drop(also_alive);
        })?;
        let queue = inbox.clone();
        spawn(&env, "run", RUNNER_STACK, move || {
            runner.run();
            queue.abandon();
            drop(alive);
        })?;
        Ok(Self { inbox, mailbox, gauges, threads })
    }

    /// Puts a new plan in place between two messages, and gives back the old one. Messages
    /// that are queued after this call meet the new. Stages that it lacks get their closing tick.
    pub fn swap(
        &self,
        env: Env,
        course: Course,
        exits: Option<Exits>,
    ) -> oneshot::Receiver<Course> {
        let (old, swapped) = oneshot::channel();
        self.inbox.command(Command::Swap(Box::new(Swap { env, course, exits, old })));
        swapped
    }

    /// Stops it between two messages, with all before them safe, until `release`.
    pub async fn hold(&self) {
        self.ask(Command::Hold).await;
    }

    pub fn release(&self) {
        self.inbox.command(Command::Release);
    }

    /// Waits until all that is queued is safe.
    pub async fn sync(&self) {
        self.ask(Command::Sync).await;
    }

    /// Its inputs have ended: it carries what is queued, gives each stage its closing tick, and
    /// empties its outbox. One that is `retiring` does not wait for a destination that is down.
    /// Dropping the future takes back what has not begun.
    pub fn finish(&self, retiring: bool) -> impl Future<Output = ()> + use<> {
        self.ask(move |done| Command::Finish { retiring, done })
    }

    /// After `finish`, it has inputs again.
    pub fn resume(&self) {
        self.inbox.command(Command::Resume);
    }

    /// Rows have been put in its outbox from outside, for destinations or for stages.
    pub fn rescan(&self) {
        self.mailbox.recount.store(true, SeqCst);
        self.mailbox.wake();
        // A settler that is paused for room would keep the runner from hearing of it.
        self.mailbox.set_parked(true);
        self.inbox.command(Command::Rescan);
    }

    fn ask<C: FnOnce(Done) -> Command>(&self, command: C) -> impl Future<Output = ()> + use<C> {
        let (done, answer) = oneshot::channel();
        self.inbox.command(command(done));
        async { answer.await.unwrap_or_default() }
    }

    /// The share of all that it has been given so far that is settled.
    pub fn share_done(&self) -> f64 {
        (self.mailbox.trees_settled() as f64 / self.inbox.pushed().max(1) as f64).min(1.0)
    }

    pub fn destinations(&self) -> Vec<Arc<Gauge>> {
        self.gauges.lock().clone()
    }

    /// Call after the node's `Control` has changed.
    pub fn wake(&self) {
        self.inbox.nudge();
        self.mailbox.wake();
    }

    pub async fn ended(&self) {
        let _ = self.threads.clone().changed().await;
    }
}

pub(super) fn spawn<T: Send + 'static>(
    env: &Env,
    job: &str,
    stack: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<Option<T>>> {
    let env = env.clone();
    let builder = thread::Builder::new().name(format!("{job} {}", env.pipeline));
    builder.stack_size(stack).spawn(move || {
        // A node with half a pipeline would hang, so a bug here stops all of it.
        let done = catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
            let bug = panicked(&*panic);
            env.control.halt(Halt::Fault(format!("pipeline `{}` {}", env.pipeline, bug.detail())));
        });
        done.ok()
    })
}
