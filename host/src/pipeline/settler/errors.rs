//! Sends failures to another pipeline, in place of keeping them as dead letters. They go
//! through the outbox, in the transaction that would have written the letters.

use super::Settler;
use crate::message::Message;
use crate::pipeline::{Changes, DeadLetter, ErrorsAs, Waiting};

/// The stage of the destination that takes them.
pub(crate) const ERRORS: &str = "@errors";
const KIND: &str = "stagehost:failure";

impl Settler {
    /// What a stranger has caused is not verified, and so it stays a dead letter.
    pub(super) fn pass_on_errors(&self, changes: &mut Changes) {
        let (Some(form), Some(lane)) = (self.policy.errors_as, self.lanes.last()) else { return };
        changes.dead_letters.retain(|letter| {
            let message =
                (!letter.stranger && letter.stage != ERRORS).then(|| self.tell_of(letter, form));
            let Some(message) = message.filter(|it| it.payload().len() <= self.env.max_message)
            else {
                return true;
            };
            changes
                .waiting
                .push(Waiting { counted: true, ..lane.row(self.storage.next_row(), &message) });
            false
        });
    }

    /// Call once `changes` are committed.
    pub(super) fn count_errors(&mut self, changes: &Changes) {
        if let Some(lane) = self.lanes.last_mut().filter(|lane| lane.stage == ERRORS) {
            lane.backlog += changes.waiting.iter().filter(|row| row.stage == ERRORS).count() as u64;
        }
    }

    fn tell_of(&self, letter: &DeadLetter, form: ErrorsAs) -> Message {
        let DeadLetter { message, stage, destination, failure, .. } = letter;
        let id = message.id().to_string();
        let facts = [
            ("pipeline", Some(self.env.pipeline.as_str())),
            ("stage", Some(stage)),
            ("destination", destination.as_deref()),
            ("reason", Some(failure.reason().as_str())),
            ("detail", Some(failure.detail())),
            ("id", Some(&id)),
        ];
        let mut told = message.clone();
        if form == ErrorsAs::Report {
            let fields = facts
                .map(|(name, value)| format!(r#""{name}":{},"#, serde_json::Value::from(value)));
            let payload =
                [b"{", fields.concat().as_bytes(), br#""message":"#, &message.to_envelope(), b"}"]
                    .concat();
            told = Message::new(KIND, payload).with_header("content-type", "application/json");
            told.arrive(&self.env.node, self.env.clock.stamp());
            told.set_trace(message.trace().cloned());
            message.metadata().for_each(|(name, value)| told.set_meta(name, Some(value)));
        }
        facts
            .into_iter()
            .for_each(|(name, value)| told.set_meta(&format!("host.error.{name}"), value));
        told
    }
}
