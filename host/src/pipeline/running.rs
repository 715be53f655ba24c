//! A pipeline at work: its two threads, and the handle on them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::{io, thread};

use tokio::sync::watch;

use super::mailbox::{Mailbox, Post};
use super::runner::Runner;
use super::settler::Settler;
use super::walk::Walk;
use super::{Course, Env, Exits, Halt, Inbox, Observer, Storage, panicked};

/// The stack of a thread that calls one stage. Only the part that is used is ever mapped.
pub(crate) const STAGE_STACK: usize = 8 << 20;

#[derive(Clone)]
pub(crate) struct Running {
    pub inbox: Arc<Inbox>,
    mailbox: Arc<Mailbox>,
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
        // A `flush` runs the later stages inside the call, so their stacks add up.
        let stack = STAGE_STACK * (course.slots.len() + 1);
        let runner = Runner::new(walk, inbox.clone(), course);
        let settler =
            Settler::new(env.clone(), mailbox.clone(), storage, observers, exits, inbox.clone())
                .map_err(io::Error::other)?;
        let (alive, threads) = watch::channel(());
        spawn(&env, "settle", STAGE_STACK, &alive, move || settler.run())?;
        let queue = inbox.clone();
        spawn(&env, "run", stack, &alive, move || {
            runner.run();
            queue.abandon();
        })?;
        Ok(Self { inbox, mailbox, threads })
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

fn spawn(
    env: &Env,
    job: &str,
    stack: usize,
    alive: &watch::Sender<()>,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<()> {
    let (alive, env) = (alive.clone(), env.clone());
    let builder = thread::Builder::new().name(format!("{job} {}", env.pipeline));
    let thread = builder.stack_size(stack).spawn(move || {
        // A node with half a pipeline would hang, so a bug here stops all of it.
        if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
            let bug = panicked(&*panic);
            env.control.halt(Halt::Fault(format!("pipeline `{}` {}", env.pipeline, bug.detail())));
        }
        drop(alive);
    });
    thread.map(drop)
}
