//! Hands one leg of an invocation to the pipeline of its action, and waits for the commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use crate::message::{Clock, Message};
use crate::node::{Door, Shared};
use crate::pipeline::invocation::{Baton, Credential, Fault, Saved, Stopped, Underway};
use crate::pipeline::{
    Acknowledge, Changes, Failure, Form, INPUT, Item, Outcome, Reason, Storage, Ticket, clip,
};

/// The message as the leg has left it, or why the leg was not taken.
type Answer = Result<Message, Failure>;

struct Waiter {
    answer: Mutex<Option<oneshot::Sender<Answer>>>,
    withdrawn: AtomicBool,
}

impl Acknowledge for Waiter {
    fn settled(&self, _: u64, outcome: &Outcome, taken: bool) {
        let refusal = outcome.verdict.failure().filter(|_| !taken).cloned();
        if let Some(answer) = self.answer.lock().take() {
            let _ = answer.send(refusal.map_or_else(|| Ok(outcome.message.clone()), Err));
        }
    }

    fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(SeqCst)
    }
}

/// What it gives is committed, or else has no id. It gives nothing if the node is stopping.
pub(super) async fn run(
    shared: &Arc<Shared>,
    underway: Box<Underway>,
    message: Message,
) -> Option<(Box<Underway>, Message)> {
    let blank = underway.at.is_none().then(|| underway.record.clone());
    let refused = |why: Stopped| {
        let record = blank.clone()?.turned_away(why, Clock::default().now());
        Some((Underway::new(record, None, Credential::None), message.clone()))
    };
    let _doors_stay = shared.flights.doors.read().await;
    let Some(door) = shared.doors.of_action(&underway.record.action) else {
        if blank.is_some() {
            let detail = format_args!("no action `{}`", clip(&underway.record.action, 200));
            return refused(Stopped::new(Fault::Unknown, "unknown_action", detail));
        }
        let detail = "its action was taken out of the config before it ended";
        let why = Stopped::new(Fault::Broken, "action_removed", detail);
        return Some((abandon(shared, underway, why, message.clone()).await?, message));
    };
    let form = if blank.is_some() { Form::Raw } else { Form::Resumed };
    // What is recorded must end whatever room is left, and a saga must take or undo its steps.
    let refusable = blank.is_some() && underway.record.facts.parent.is_none();
    let baton = Baton::new(underway);
    let ticket =
        Ticket { refusable, prepaid: !refusable, baton: Some(baton.clone()), ..Ticket::default() };
    match submit(shared, &door, Item { message: message.clone(), form, ticket }).await? {
        Ok(message) => Some((baton.take()?, message)),
        Err(failure) if failure.reason() == Reason::LedgerFull => refused(no_room(&failure)),
        // A stage has failed it before `record`, and so it leaves no trace.
        Err(_) => Some((baton.take().filter(|it| it.record.id.is_none())?, message)),
    }
}

async fn submit(shared: &Arc<Shared>, door: &Door, mut item: Item) -> Option<Answer> {
    let (inbox, refusable, baton) =
        (&door.running.inbox, item.ticket.refusable, item.ticket.baton.clone()?);
    if refusable {
        tokio::select! {
            biased;
            () = inbox.paused() => {
                door.turn_away(item.message, Failure::paused());
                return Some(Err(Failure::paused()));
            }
            () = inbox.room() => {}
        }
    }
    let (answer, mut answered) = oneshot::channel();
    let waiter = Arc::new(Waiter { answer: Some(answer).into(), withdrawn: false.into() });
    // Weak, so that a ticket that is dropped unanswered ends the wait.
    let waiting = Arc::downgrade(&waiter);
    item.ticket.ack = Some(waiter);
    inbox.push([item]).ok()?;
    tokio::select! {
        biased;
        answer = &mut answered => return answer.ok(),
        () = inbox.paused(), if refusable => {}
    }
    waiting.upgrade().inspect(|waiter| waiter.withdrawn.store(true, SeqCst));
    let shared = shared.clone();
    // Its commit may have begun. Its caller is told that it was refused, so it must not go on.
    tokio::spawn(async move {
        let message = answered.await.ok()?.ok()?;
        abandon(&shared, baton.take()?, no_room(&Failure::paused()), message).await
    });
    Some(Err(Failure::paused()))
}

fn no_room(failure: &Failure) -> Stopped {
    Stopped::new(Fault::Unavailable, failure.reason().as_str(), failure.detail())
}

/// Ends a recorded invocation without its pipeline.
async fn abandon(
    shared: &Arc<Shared>,
    underway: Box<Underway>,
    why: Stopped,
    message: Message,
) -> Option<Box<Underway>> {
    let (id, action) = (underway.record.id?, underway.record.action.clone());
    let failure = Failure::stage_error(format_args!("{}: {}", why.reason, why.detail));
    let record = underway.record.turned_away(why, Clock::default().now());
    let saved = Saved { appended: record.events.len(), record: record.clone(), resume: None };
    let changes = Changes { invocations: vec![saved.into()], ..Changes::default() };
    // The record does not say what the pipeline of a removed action was called.
    let door = shared.doors.of_action(&action);
    let pipeline = door.map_or(action.clone(), |door| door.env.pipeline.clone());
    let (ledger, shared) = (shared.ledger()?, shared.clone());
    let end = move || {
        let committed = ledger.commit(&pipeline, &changes);
        committed.inspect_err(|error| tracing::error!(%action, "cannot end {id}: {error}")).ok()?;
        tracing::warn!(%action, "{id} ends where it stood: {}", failure.detail());
        shared.announce(&Outcome::failed(pipeline, INPUT.into(), message, failure, false));
        Some(())
    };
    spawn_blocking(end).await.ok()??;
    Some(Underway::new(record, None, Credential::None))
}
