//! A copy to another pipeline. It is confirmed when that pipeline has made it safe.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::pipeline::{
    Acknowledge, Delivery, Failure, Form, Inbox, Item, Outcome, Reply, Sent, Sink, Ticket,
};

pub(crate) struct Hop(pub Arc<Inbox>);

impl Sink for Hop {
    /// It never waits for room: a sender has one batch out at a time, which bounds the queue.
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let count = batch.len();
        let answers = Answers { count, so_far: Vec::with_capacity(count), reply: Some(reply) };
        let ack: Arc<dyn Acknowledge> = Arc::new(Mutex::new(answers));
        let _ = self.0.push(batch.into_iter().map(|Delivery { message, refusable }| Item {
            message: message.for_hop(),
            form: Form::Copy,
            ticket: Ticket { ack: Some(ack.clone()), tag: 0, refusable },
        }));
    }
}

struct Answers {
    count: usize,
    so_far: Vec<Sent>,
    reply: Option<Reply>,
}

impl Answers {
    fn finish(&mut self) {
        if let Some(reply) = self.reply.take() {
            self.so_far.resize_with(self.count, || Sent::Refused(Failure::halted()));
            reply.send(std::mem::take(&mut self.so_far));
        }
    }
}

impl Acknowledge for Mutex<Answers> {
    fn settled(&self, _: u64, outcome: &Outcome, taken: bool) {
        let mut answers = self.lock();
        answers.so_far.push(match taken {
            true => Sent::Confirmed,
            false => {
                Sent::Refused(outcome.verdict().failure().cloned().unwrap_or_else(Failure::halted))
            }
        });
        if answers.so_far.len() == answers.count {
            answers.finish();
        }
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        self.finish();
    }
}
