//! The way into a pipeline for a caller who waits for the outcome.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Error;
use crate::config::Base;
use crate::message::Message;
use crate::observe::Tally;
use crate::pipeline::{
    Acknowledge, Env, Failure, Form, INPUT, Item, Observer, Outcome, Reason, Running, Ticket,
};

pub(super) struct Door {
    pub base: Base,
    pub env: Env,
    pub running: Running,
    pub tally: Arc<Tally>,
    pub observers: Vec<Arc<dyn Observer>>,
}

impl Door {
    pub async fn submit(&self, message: Message, form: Form) -> Result<Outcome, Error> {
        if self.running.is_paused() {
            return Ok(self.refuse(message));
        }
        self.running.inbox.room().await;
        let (caller, answer) = oneshot::channel();
        let ack: Arc<dyn Acknowledge> = Arc::new(Mutex::new(Some(caller)));
        let ticket = Ticket { ack: Some(ack), tag: 0, refusable: true };
        self.running.inbox.push([Item { message, form, ticket }]).map_err(|_| Error::Stopped)?;
        answer.await.map_err(|_| Error::Stopped)
    }

    /// Behind inputs that are paused, it would wait for as long as they do.
    fn refuse(&self, mut message: Message) -> Outcome {
        message.arrive(&self.env.node, self.env.clock.stamp());
        let outcome = Outcome {
            pipeline: self.env.pipeline.clone(),
            stage: INPUT.into(),
            verdict: Failure::new(
                Reason::LedgerFull,
                "the pipeline is paused until the ledger has room",
            )
            .into(),
            message,
            warnings: Vec::new(),
            kept: false,
        };
        self.observers.iter().for_each(|observer| observer.ended(&[&outcome]));
        outcome
    }
}

impl Acknowledge for Mutex<Option<oneshot::Sender<Outcome>>> {
    fn settled(&self, _: u64, outcome: &Outcome, _: bool) {
        if let Some(caller) = self.lock().take() {
            let _ = caller.send(outcome.clone());
        }
    }
}
