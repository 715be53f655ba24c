//! The runner's part in a pipeline with a crew. It deals out the inputs, and itself keeps the
//! ticks, the commands, and all the work while a message waits to be tried again.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::fast::FixedState;

use super::Runner;
use super::crew::{Crew, Job};
use super::run::Next;
use crate::message::{Place, Priority};
use crate::pipeline::Halt;
use crate::pipeline::claims::Claimant;
use crate::pipeline::mailbox::Post;
use crate::pipeline::turnstile::Pass;
use crate::pipeline::walk::Walk;

impl Runner {
    /// Fits its own walk, and a crew if there is to be one, to its course.
    pub(super) fn equip(&mut self) {
        let (course, env) = (&mut self.course, self.walk.env.clone());
        let priority = course.intake.priority.unwrap_or_default();
        self.inbox.set_priority(priority, &mut self.run.queued);
        self.mailbox.takes_turns.store(course.turn.is_some(), SeqCst);
        self.mailbox.limit_children(course.max_children);
        let replicas = std::mem::take(&mut course.replicas);
        let claims = (!replicas.is_empty()).then(Arc::default);
        let fit = |walk: &mut Walk| {
            walk.policy = course.policy;
            walk.inbox = Some(self.inbox.clone());
            walk.pass = Some(Pass::new(course.turnstile.clone(), env.pipeline.clone(), priority));
            walk.claimant = claims.clone().map(Claimant::new);
        };
        fit(&mut self.walk);
        if replicas.is_empty() {
            return;
        }
        // What it has written so far is claimed by nobody.
        self.walk.settle();
        let workers = (1..).zip(replicas).map(|(thread, slots)| {
            let mut walk =
                Walk::new(env.clone(), self.storage.reader(), Box::new(Post(self.mailbox.clone())));
            walk.journal.start_after(walk.outlet.settled(thread));
            fit(&mut walk);
            (walk, slots)
        });
        match Crew::start(workers.collect(), &course.intake, self.inbox.clone()) {
            Ok(crew) => self.crew = Some(crew),
            Err(error) => env.control.halt(Halt::Fault(format!(
                "pipeline `{}` cannot start its workers: {error}",
                env.pipeline
            ))),
        }
    }

    /// The crew, unless the runner is to do the work itself.
    #[inline]
    pub(super) fn crew(&self) -> Option<&Crew> {
        self.crew.as_ref().filter(|_| self.walk.holds.is_empty())
    }

    pub(super) fn crew_has_room(&self) -> bool {
        let urgent = self.run.queued.highest() > Some(Priority::Normal);
        self.crew().is_none_or(|crew| crew.has_room(urgent))
    }

    /// Messages that lack the key all count as having the same.
    pub(super) fn deal(&self, crew: &Crew, mut next: Next) {
        let message = next.admit(&self.course.intake, &self.walk.env);
        let priority = message.and_then(|message| message.priority()).unwrap_or_default();
        let key = self.course.order_by.as_ref().zip(message).map(|(template, message)| {
            FixedState::default().hash_one(template.render(message, Place::Key).ok())
        });
        crew.give(Job { next, key, priority });
    }

    /// Takes back from the crew all that it has not begun, and waits for the rest to be settled.
    pub(super) fn settle(&mut self) {
        if let Some(crew) = &self.crew {
            self.walk.hand_over();
            let (jobs, holds) = crew.recall();
            self.run.put_back(jobs);
            for hold in holds {
                self.walk.holds.retain(|known| known.stage != hold.stage);
                self.walk.holds.push(hold);
            }
        }
        self.walk.settle();
    }

    /// Once a message waits for a stage, the runner alone carries on, until none does.
    pub(super) fn take_over_if_held(&mut self) {
        let held =
            |crew: &Crew| crew.has_holds() || (!self.walk.holds.is_empty() && crew.is_busy());
        if self.crew.as_ref().is_some_and(held) {
            self.settle();
        }
    }
}
