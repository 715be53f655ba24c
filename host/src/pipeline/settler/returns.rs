//! Gives messages back to their inputs, when a stop or a reload cannot wait for them.
//!
//! What follows such a message may have read its writes. So all is given back from there on,
//! until the runner has emptied its queue and reads from the ledger again.

use std::time::Instant;

use super::Settler;
use super::room::LOOK_AGAIN;
use crate::pipeline::Failure;
use crate::pipeline::command::Command;
use crate::pipeline::record::Record;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Returning {
    No,
    Yes,
    /// The runner has been asked to say when it may end.
    Ending,
}

impl Settler {
    pub(super) fn give_back(&mut self, records: &mut [Record]) {
        for record in records.iter_mut().filter(|record| record.returnable) {
            if self.returning == Returning::No {
                self.returning = Returning::Yes;
                let pipeline = &self.env.pipeline;
                tracing::warn!(%pipeline, "its unfinished messages are left with their inputs, and will come again");
            }
            self.refuse(record, Failure::given_back());
        }
    }

    /// Comes before a batch is sent. What a stage has given back goes back, and behind a shared
    /// input so does what would be parked for one.
    pub(super) fn sort_out_returns(&mut self, records: &mut [Record]) {
        if self.returning != Returning::No {
            return self.give_back(records);
        }
        for at in 0..records.len() {
            let record = &mut records[at];
            if record.outcome.verdict.failure().is_some_and(Failure::is_given_back) {
                return self.give_back(&mut records[at..]);
            }
            if self.policy.direct && record.returnable && record.is_parked() {
                match record.outcome.verdict.failure().filter(|_| record.refusable).cloned() {
                    Some(failure) => self.refuse(record, failure),
                    None => return self.give_back(&mut records[at..]),
                }
            }
        }
    }

    /// Answers when to look again.
    pub(super) fn end_returns(&mut self) -> Option<Instant> {
        if self.returning == Returning::Yes && !self.env.is_pressed() {
            self.returning = Returning::Ending;
            self.inbox.command(Command::TakeAgain);
        }
        (self.returning == Returning::Yes).then(|| Instant::now() + LOOK_AGAIN)
    }
}
