//! The way into a pipeline for a caller who waits for the outcome.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;
use smol_str::SmolStr;
use tokio::sync::mpsc;

use super::Error;
use crate::config::Base;
use crate::connectors::Source;
use crate::message::{Kinds, Message, envelope_limit};
use crate::pipeline::{
    Acknowledge, Env, Failure, Form, INPUT, Item, Observer, Outcome, Running, Ticket,
};

pub(super) struct Door {
    pub base: Base,
    /// The kind of its action, if it is one.
    pub action: Option<SmolStr>,
    pub from: Vec<Source>,
    /// The kinds of a receive pipeline that does not take all.
    pub kinds: Option<Kinds>,
    pub env: Env,
    /// Set once the pipeline is finishing.
    pub closed: AtomicBool,
    pub running: Running,
    pub observers: Vec<Arc<dyn Observer>>,
}

/// The door of each pipeline, by its name.
#[derive(Default)]
pub(super) struct Doors(RwLock<BTreeMap<String, Arc<Door>>>);

impl Deref for Doors {
    type Target = RwLock<BTreeMap<String, Arc<Door>>>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl Doors {
    pub fn get(&self, pipeline: &str) -> Option<Arc<Door>> {
        self.read().get(pipeline).cloned()
    }

    pub fn of_action(&self, kind: &str) -> Option<Arc<Door>> {
        self.read().values().find(|door| door.action.as_deref() == Some(kind)).cloned()
    }

    /// For a message that the program gives in this form. The error names the call that fits.
    pub fn find(&self, pipeline: &str, form: &Form) -> Result<Arc<Door>, Error> {
        let doors = self.read();
        match doors.get(pipeline) {
            None => Err(Error::no_pipeline(pipeline, doors.keys().map(String::as_str))),
            Some(door)
                if door.action.is_none()
                    && (door.base == Base::Receive) == (*form == Form::Raw) =>
            {
                Ok(door.clone())
            }
            Some(door) => {
                let base = door.base;
                let call = match base {
                    Base::Invoke => "invoke",
                    Base::Receive => "receive",
                    Base::Plain | Base::Emit => "emit",
                };
                Err(Error::Usage(format!(
                    "pipeline `{pipeline}` has the base `{base}`; call `{call}`"
                )))
            }
        }
    }
}

struct Caller<T> {
    /// It holds at most one answer for each of the caller's messages.
    answers: mpsc::UnboundedSender<(u64, T)>,
    tell: fn(&Outcome) -> T,
    withdrawn: AtomicBool,
}

impl Door {
    pub fn accepts(&self, kind: &str) -> bool {
        self.kinds.as_ref().is_none_or(|kinds| kinds.matches(kind))
    }

    /// Whether it has an input on the HTTP server.
    pub fn is_served(&self) -> bool {
        self.from.iter().any(Source::is_served)
    }

    /// Whether it has the route `/pipelines/NAME`.
    pub fn takes_http(&self) -> bool {
        self.from.iter().any(|source| matches!(source, Source::Http { .. }))
    }

    pub fn is_public(&self) -> bool {
        self.from.contains(&Source::Http { public: true })
    }

    pub fn largest_input(&self) -> usize {
        largest_input(self.base, self.env.max_message)
    }

    pub async fn submit(&self, message: Message, form: Form) -> Result<Outcome, Error> {
        let mut outcomes = self.submit_all(vec![message], form, Outcome::clone).await;
        outcomes.pop().flatten().ok_or(Error::Stopped)
    }

    /// Queues them together, so that they share a commit. Gives what `tell` makes of each
    /// outcome, or `None` for one that was not taken because the pipeline has stopped.
    ///
    /// Behind paused inputs a caller would wait as long as they do, so it is refused instead.
    pub async fn submit_all<T: Send + 'static>(
        &self,
        messages: Vec<Message>,
        form: Form,
        tell: fn(&Outcome) -> T,
    ) -> Vec<Option<T>> {
        let mut told: Vec<_> = messages.iter().map(|_| None).collect();
        if self.closed.load(Relaxed) || messages.is_empty() {
            return told;
        }
        let inbox = &self.running.inbox;
        tokio::select! {
            biased;
            () = inbox.paused() => {
                let refused = |message| Some(tell(&self.turn_away(message, inbox.why_paused())));
                return messages.into_iter().map(refused).collect();
            }
            () = inbox.room_at(messages[0].priority()) => {}
        }
        let (answers, mut answered) = mpsc::unbounded_channel();
        let caller = Arc::new(Caller { answers, tell, withdrawn: false.into() });
        // Weak, so that tickets that are dropped unanswered end the wait.
        let waiting = Arc::downgrade(&caller);
        let items = messages.iter().cloned().zip(0..).map(move |(message, tag)| {
            let ack = Some(caller.clone() as _);
            let ticket = Ticket { ack, tag, refusable: true, ..Ticket::default() };
            Item { message, form: form.clone(), ticket }
        });
        let _ = inbox.push(items);
        for _ in 0..told.len() {
            tokio::select! {
                biased;
                answer = answered.recv() => match answer {
                    Some((tag, answer)) => told[tag as usize] = Some(answer),
                    None => break,
                },
                () = inbox.paused() => {
                    waiting.upgrade().inspect(|caller| caller.withdrawn.store(true, Relaxed));
                    for (told, message) in told.iter_mut().zip(messages) {
                        told.get_or_insert_with(|| tell(&self.refusal(message, inbox.why_paused())));
                    }
                    break;
                }
            }
        }
        told
    }

    /// Fails and counts a message that never enters the pipeline.
    pub fn turn_away(&self, message: Message, failure: Failure) -> Outcome {
        let outcome = self.refusal(message, failure);
        self.observers.iter().for_each(|observer| observer.ended(&[&outcome]));
        outcome
    }

    fn refusal(&self, mut message: Message, failure: Failure) -> Outcome {
        message.arrive(&self.env.node, self.env.clock.stamp());
        Outcome::failed(self.env.pipeline.clone(), INPUT.into(), message, failure, false)
    }
}

/// The most bytes that an input can need for one message.
pub(super) fn largest_input(base: Base, max_message: usize) -> usize {
    if base == Base::Receive { envelope_limit(max_message) } else { max_message }
}

impl<T: Send> Acknowledge for Caller<T> {
    fn settled(&self, tag: u64, outcome: &Outcome, _: bool) {
        let _ = self.answers.send((tag, (self.tell)(outcome)));
    }

    fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Relaxed)
    }
}
