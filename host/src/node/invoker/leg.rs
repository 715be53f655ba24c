//! Hands one leg of an invocation to the pipeline of its action, and waits for the commit.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use crate::message::{Clock, Message};
use crate::node::Shared;
use crate::pipeline::invocation::{Baton, Credential, Fault, Invocation, Saved, Stopped, Underway};
use crate::pipeline::{
    Acknowledge, Changes, Failure, Form, Item, Outcome, Reason, Storage, Ticket, clip,
};

/// Gets the message as the leg has left it, or why the leg was not taken.
struct Waiter(Mutex<Option<oneshot::Sender<Result<Message, Failure>>>>);

impl Acknowledge for Waiter {
    fn settled(&self, _: u64, outcome: &Outcome, taken: bool) {
        let refusal = outcome.verdict.failure().filter(|_| !taken).cloned();
        if let Some(waiter) = self.0.lock().take() {
            let _ = waiter.send(refusal.map_or_else(|| Ok(outcome.message.clone()), Err));
        }
    }
}

/// What it gives is committed, or else has no id. It gives nothing if the node is stopping.
pub(super) async fn run(
    shared: &Shared,
    underway: Box<Underway>,
    message: Message,
) -> Option<(Box<Underway>, Message)> {
    let (is_first, kind) = (underway.at.is_none(), underway.record.action.clone());
    let blank = is_first.then(|| underway.record.clone());
    let refused = |why: Stopped| {
        let record = blank.clone()?.turned_away(why, Clock::default().now());
        Some((Underway::new(record, None, Credential::None), message.clone()))
    };
    let baton = Baton::new(underway);
    let mut last_door = None;
    let answer = loop {
        let Some(door) = shared.doors.of_action(&kind) else {
            if is_first {
                let detail = format_args!("no action `{}`", clip(&kind, 200));
                return refused(Stopped::new(Fault::Unknown, "unknown_action", detail));
            }
            return Some((abandon(shared, baton.take()?).await?, message));
        };
        // A reload takes a door away before it closes the inbox, so this one has halted.
        if last_door.replace(door.clone()).is_some_and(|last| Arc::ptr_eq(&last, &door)) {
            return None;
        }
        let inbox = &door.running.inbox;
        if is_first {
            tokio::select! {
                biased;
                () = inbox.paused() => {
                    door.turn_away(message.clone(), Failure::paused());
                    break Err(Failure::paused());
                }
                () = inbox.room() => {}
            }
        }
        let (waiter, answer) = oneshot::channel();
        let ticket = Ticket {
            ack: Some(Arc::new(Waiter(Some(waiter).into()))),
            refusable: is_first,
            // What is recorded must end, whatever room is left.
            prepaid: !is_first,
            baton: Some(baton.clone()),
            ..Ticket::default()
        };
        let form = if is_first { Form::Raw } else { Form::Resumed };
        if inbox.push([Item { message: message.clone(), form, ticket }]).is_ok() {
            break answer.await.ok()?;
        }
    };
    match answer {
        Ok(message) => Some((baton.take()?, message)),
        Err(failure) if failure.reason() == Reason::LedgerFull => {
            refused(Stopped::new(Fault::Unavailable, failure.reason().as_str(), failure.detail()))
        }
        // A stage has failed it before `record`, and so it leaves no trace.
        Err(_) => Some((baton.take().filter(|it| it.record.id.is_none())?, message)),
    }
}

/// Ends one whose action is no longer in the config.
async fn abandon(shared: &Shared, underway: Box<Underway>) -> Option<Box<Underway>> {
    let why = Stopped::new(
        Fault::Broken,
        "action_removed",
        "its action was taken out of the config before it ended",
    );
    let record: Invocation = underway.record.turned_away(why, Clock::default().now());
    let saved = Saved { appended: record.events.len(), record: record.clone(), resume: None };
    let changes = Changes { invocations: vec![saved.into()], ..Changes::default() };
    let (ledger, action) = (shared.board.lock().ledger.upgrade()?, record.action.clone());
    let id = record.id?;
    match spawn_blocking(move || ledger.commit(&action, &changes)).await.ok()? {
        Ok(_) => {
            tracing::warn!(action = %record.action, "no longer in the config: {id} ends where it stood")
        }
        Err(error) => {
            tracing::error!("cannot end {id}: {error}");
            return None;
        }
    }
    Some(Underway::new(record, None, Credential::None))
}
