//! Runs the legs of an action one after another, with nothing to wait for between them.

use super::{Harness, Passage};
use crate::message::{Kinds, Message};
use crate::pipeline::invocation::{Action, Baton, Credential, Underway, Wait};
use crate::pipeline::{Asker, Form, Intake, Outcome, Ticket, Verdict};

/// These run wherever an action enters, as later stages need its client and its record.
const ALWAYS: [&str; 2] = ["auth", "record"];

impl Harness {
    /// Carries an action from the slot `first`. Its events are its children.
    pub(crate) fn invoke(
        &mut self,
        intake: &Intake,
        (message, asker): (Message, &Asker),
        form: &Form,
        first: usize,
    ) -> Passage {
        let action = Action {
            credential: asker.client.clone().map_or(Credential::None, Credential::Client),
            idempotency_key: asker.idempotency_key.clone(),
            correlation_id: asker.correlation_id.clone(),
            ..Action::of(message)
        };
        let is_skipped = |at: &usize| !ALWAYS.contains(&self.slots[*at].seat.name.as_str());
        let skipped = Vec::from_iter((0..first).filter(is_skipped));
        let mask = |at: usize| (at, self.slots[at].seat.kinds.replace(Kinds(Vec::new())));
        let masked = Vec::from_iter(skipped.into_iter().map(mask));
        let passage = self.run_legs(intake, action, form);
        masked.into_iter().for_each(|(at, kinds)| self.slots[at].seat.kinds = kinds);
        passage
    }

    fn run_legs(&mut self, intake: &Intake, action: Action, form: &Form) -> Passage {
        let mut underway = Underway::new(action.blank(), None, action.credential);
        let (mut message, mut sent) = (action.message, Vec::new());
        let mut stopped = intake.admit(&mut message, form, &self.walk.env);
        loop {
            let baton = Baton::new(underway);
            let ticket = Ticket { baton: Some(baton.clone()), ..Ticket::default() };
            self.walk.root(&mut self.slots, message, ticket, stopped.take());
            let Passage { mut outcome, sent: more, .. } = self.passage();
            sent.extend(more);
            underway = baton.take().expect("a leg gives its invocation back");
            match underway.wait.take() {
                Some(Wait::Nothing) => {
                    message = outcome.message;
                    continue;
                }
                Some(_) => {
                    outcome.stage = underway.at.clone().unwrap_or_default();
                    outcome.verdict = Verdict::fail("only a running node can wait for this stage");
                }
                None => {}
            }
            let child = |(kind, payload): (&str, &[u8])| Outcome {
                stage: "".into(),
                verdict: Verdict::Continue,
                message: Message::new(kind, payload),
                warnings: Vec::new(),
                ..outcome.clone()
            };
            let children = underway.record.events().map(child).collect();
            return Passage { outcome, children, sent };
        }
    }
}
