//! A copy to another pipeline. It is confirmed when that pipeline has made it safe.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::pipeline::{
    Acknowledge, Delivery, Failure, Form, Inbox, Item, Outcome, Reply, Sent, Sink, Ticket,
};

pub(crate) struct Hop(pub Arc<Inbox>);

impl Sink for Hop {
    fn is_prompt(&self) -> bool {
        true
    }

    fn holdup(&self) -> Option<Failure> {
        self.0.holdup()
    }

    /// It never waits for room: a sender has one batch out at a time, which bounds the queue.
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let answers =
            Answers { open: batch.len(), all: vec![None; batch.len()], reply: Some(reply) };
        let answers = Arc::new(Mutex::new(answers));
        let paused = self.0.is_paused();
        let items = (0..).zip(batch).filter_map(
            |(tag, Delivery { message, refusable, prepaid, cancel, .. })| {
                if paused && refusable {
                    answers.lock().note(tag, Sent::Refused(self.0.why_paused()));
                    return None;
                }
                let ticket = Ticket {
                    ack: Some(answers.clone()),
                    tag,
                    refusable,
                    prepaid,
                    cancel,
                    baton: None,
                };
                Some(Item { message: message.for_hop(), form: Form::Copy, ticket })
            },
        );
        let _ = self.0.push(items.collect::<Vec<_>>());
    }
}

struct Answers {
    open: usize,
    all: Vec<Option<Sent>>,
    reply: Option<Reply>,
}

impl Answers {
    fn note(&mut self, tag: u64, answer: Sent) {
        self.all[tag as usize] = Some(answer);
        self.open -= 1;
        if self.open == 0 {
            self.finish();
        }
    }

    fn finish(&mut self) {
        if let Some(reply) = self.reply.take() {
            let untaken = || Sent::Refused(Failure::halted());
            reply.send(self.all.drain(..).map(|answer| answer.unwrap_or_else(untaken)).collect());
        }
    }
}

impl Acknowledge for Mutex<Answers> {
    fn settled(&self, tag: u64, outcome: &Outcome, taken: bool) {
        let failure = || outcome.verdict().failure().cloned().unwrap_or_else(Failure::halted);
        self.lock().note(tag, if taken { Sent::Confirmed } else { Sent::Refused(failure()) });
    }
}

impl Drop for Answers {
    fn drop(&mut self) {
        self.finish();
    }
}
