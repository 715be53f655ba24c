//! Sees an invocation through: it pushes each leg, and waits between them.

mod flights;
mod leg;

use std::sync::Arc;
use std::time::Duration;

use futures_core::future::BoxFuture;
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

pub(super) use flights::Flights;
use flights::Refusal;

use super::{Error, Shared};
use crate::ledger::Ledger;
use crate::message::{Clock, Message};
use crate::pipeline::invocation::{
    Action, Credential, Fault, Invocation, Stopped, Ulid, Underway, Wait,
};
use crate::stages::record;

/// How often a repeated request looks for the end of the first: at first, and at least.
const LOOK_AGAIN: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(250));

/// The record as it was last committed.
type Progress = watch::Sender<Option<Invocation>>;

/// The error is for a node that is stopping, and has not taken it.
pub(super) async fn invoke(shared: &Arc<Shared>, action: Action) -> Result<Invocation, Error> {
    let flight = match Flights::begin(shared, action.message.weight()) {
        Ok(flight) => flight,
        Err(Refusal::Closed) => return Err(Error::Stopped),
        Err(Refusal::Full) => {
            let why = Stopped::new(
                Fault::Unavailable,
                "busy",
                "the node has too many invocations in hand; send this again",
            );
            return Ok(action.blank().turned_away(why, Clock::default().now()));
        }
    };
    let (shared, patience, (answer, answered)) =
        (shared.clone(), action.patience, oneshot::channel());
    flight.spawn(async move {
        let (progress, seen) = watch::channel(None);
        let run = async move { start(&shared, action, &progress).await };
        tokio::join!(run, async { drop(answer.send(await_end(seen, patience).await)) });
    });
    answered.await.ok().flatten().ok_or(Error::Stopped)
}

/// The same, with an error for an action that the node does not have.
pub(super) async fn invoke_known(
    shared: &Arc<Shared>,
    action: Action,
) -> Result<Invocation, Error> {
    let answer = invoke(shared, action).await?;
    if answer.id.is_some() || answer.fault() != Some(Fault::Unknown) {
        return Ok(answer);
    }
    Err(Error::Usage(shared.plan().no_action(answer.action())))
}

/// Goes on with those that an earlier run has left pending.
pub(super) fn resume(shared: &Arc<Shared>, ledger: &Ledger, pending: Vec<i64>) {
    if !pending.is_empty() {
        tracing::info!("resuming {} pending invocations", pending.len());
    }
    for stamp in pending {
        match (ledger.pending_invocation(stamp), Flights::begin(shared, 0)) {
            (Ok((record, stage, message)), Ok(flight)) => {
                let (shared, underway) =
                    (shared.clone(), Underway::new(record, Some(stage), Credential::None));
                flight.spawn(async move {
                    drive(&shared, underway, message, &Progress::default()).await;
                });
            }
            (Err(error), _) => tracing::error!("cannot resume an invocation: {error}"),
            (_, Err(_)) => return,
        }
    }
}

async fn await_end(
    mut seen: watch::Receiver<Option<Invocation>>,
    patience: Option<Duration>,
) -> Option<Invocation> {
    seen.changed().await.ok()?;
    let ended = async { while seen.changed().await.is_ok() {} };
    match patience {
        Some(Duration::ZERO) => drop(ended),
        Some(time) => drop(timeout(time, ended).await),
        None => ended.await,
    }
    seen.borrow().clone()
}

async fn start(shared: &Arc<Shared>, action: Action, progress: &Progress) {
    let underway = Underway::new(action.blank(), None, action.credential);
    drive(shared, underway, action.message, progress).await;
}

/// The next run goes on from the record.
async fn unless_halted<T>(shared: &Shared, work: impl Future<Output = Option<T>>) -> Option<T> {
    tokio::select! {
        biased;
        done = work => done,
        () = shared.control.halted() => None,
    }
}

async fn drive(
    shared: &Arc<Shared>,
    mut underway: Box<Underway>,
    mut message: Message,
    progress: &Progress,
) -> Option<()> {
    loop {
        let is_recorded = underway.record.id.is_some();
        let leg = leg::run(shared, underway, message);
        // Its caller must hear of a record that is committed while the node halts.
        (underway, message) =
            if is_recorded { unless_halted(shared, leg).await? } else { leg.await? };
        if let Some(first) = underway.repeats {
            return unless_halted(shared, follow(shared, first, progress)).await;
        }
        let Some(wait) = underway.wait.take() else {
            progress.send_replace(Some(underway.record));
            return Some(());
        };
        if !progress.is_closed() {
            progress.send_replace(Some(underway.record.clone()));
        }
        underway.answer = match wait {
            Wait::Nothing => None,
            Wait::For(work) => Some(unless_halted(shared, async { Some(work.await) }).await?),
            Wait::Child(action, delay) => {
                Some(Box::new(unless_halted(shared, child(shared, *action, delay)).await?))
            }
        };
    }
}

async fn child(shared: &Arc<Shared>, action: Action, delay: Duration) -> Option<Invocation> {
    if !delay.is_zero() {
        sleep(delay).await;
    }
    let (progress, _seen) = watch::channel(None);
    boxed(shared, action.clone(), &progress).await;
    if progress.borrow().as_ref()?.id.is_none() {
        // Before a restart, and under another config, the same request may have been let in.
        let ledger = shared.ledger()?;
        let first = spawn_blocking(move || record::find_step(&ledger, &action)).await.ok()?;
        let first = first.inspect_err(|error| tracing::error!("cannot look for a step: {error}"));
        if let Some(first) = first.ok()? {
            follow(shared, first, &progress).await?;
        }
    }
    progress.send_replace(None).filter(|child| child.facts.ended.is_some())
}

/// A saga's step may be a saga.
fn boxed<'a>(shared: &'a Arc<Shared>, action: Action, progress: &'a Progress) -> BoxFuture<'a, ()> {
    Box::pin(start(shared, action, progress))
}

/// Gives a repeated request the answer of the first, which another task sees through.
async fn follow(shared: &Shared, first: Ulid, progress: &Progress) -> Option<()> {
    let mut pause = LOOK_AGAIN.0;
    while !progress.is_closed() {
        let ledger = shared.ledger()?;
        let read = spawn_blocking(move || ledger.invocation(first)).await.ok()?;
        let read = read.inspect_err(|error| tracing::error!("cannot read {first}: {error}"));
        let record = Invocation { repeated: true, ..read.ok()?? };
        let has_ended = record.facts.ended.is_some();
        progress.send_replace(Some(record));
        if has_ended {
            break;
        }
        sleep(pause).await;
        pause = LOOK_AGAIN.1.min(pause * 2);
    }
    Some(())
}
