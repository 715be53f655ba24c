//! The way into a pipeline for a caller who waits for the outcome.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Error;
use crate::config::Base;
use crate::message::Message;
use crate::pipeline::{
    Acknowledge, Env, Failure, Form, INPUT, Item, Observer, Outcome, Running, Ticket,
};

pub(super) struct Door {
    pub base: Base,
    pub env: Env,
    /// Set once the pipeline is finishing.
    pub closed: AtomicBool,
    pub running: Running,
    pub observers: Vec<Arc<dyn Observer>>,
}

struct Caller {
    answer: Mutex<Option<oneshot::Sender<Outcome>>>,
    withdrawn: AtomicBool,
}

impl Door {
    /// Behind paused inputs a caller would wait as long as they do, so it is refused instead.
    pub async fn submit(&self, message: Message, form: Form) -> Result<Outcome, Error> {
        if self.closed.load(Relaxed) {
            return Err(Error::Stopped);
        }
        let inbox = &self.running.inbox;
        tokio::select! {
            biased;
            () = inbox.paused() => {
                let outcome = self.refusal(message);
                self.observers.iter().for_each(|observer| observer.ended(&[&outcome]));
                return Ok(outcome);
            }
            () = inbox.room() => {}
        }
        let (answer, answered) = oneshot::channel();
        let caller = Arc::new(Caller { answer: Some(answer).into(), withdrawn: false.into() });
        // Weak, so that a ticket that is dropped unanswered ends the wait.
        let (waiting, sent) = (Arc::downgrade(&caller), message.clone());
        let ticket = Ticket { ack: Some(caller), refusable: true, ..Ticket::default() };
        inbox.push([Item { message, form, ticket }]).map_err(|_| Error::Stopped)?;
        tokio::select! {
            biased;
            outcome = answered => outcome.map_err(|_| Error::Stopped),
            () = inbox.paused() => {
                waiting.upgrade().inspect(|caller| caller.withdrawn.store(true, Relaxed));
                Ok(self.refusal(sent))
            }
        }
    }

    fn refusal(&self, mut message: Message) -> Outcome {
        message.arrive(&self.env.node, self.env.clock.stamp());
        Outcome::failed(self.env.pipeline.clone(), INPUT.into(), message, Failure::paused(), false)
    }
}

impl Acknowledge for Caller {
    fn settled(&self, _: u64, outcome: &Outcome, _: bool) {
        if let Some(answer) = self.answer.lock().take() {
            let _ = answer.send(outcome.clone());
        }
    }

    fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Relaxed)
    }
}
