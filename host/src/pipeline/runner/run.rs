//! The messages that the runner has taken from the inbox, and is yet to carry.

use std::{collections::VecDeque, sync::Arc};

use super::Course;
use crate::message::Message;
use crate::pipeline::inbox::InRun;
use crate::pipeline::levels::Levels;
use crate::pipeline::trip::Stop;
use crate::pipeline::{Env, Inbox, Intake, Item, Ticket};

/// How many messages a scout is shown at once, when fewer than that are left of the last lot.
const AHEAD: usize = 32;

pub(super) struct Run {
    pub queued: Levels<Item>,
    /// These come first.
    ahead: VecDeque<Next>,
    shown: Arc<InRun>,
}

/// An item as it came, for a new plan to take in afresh, and what this plan has made of it.
pub(super) struct Next {
    item: Item,
    admitted: Option<(Message, Option<Stop>)>,
}

impl Next {
    pub fn weight(&self) -> usize {
        self.item.message.weight()
    }

    /// The message, unless it has stopped before the first stage.
    pub fn admit(&mut self, intake: &Intake, env: &Env) -> Option<&Message> {
        let (message, stopped) = self.admitted.get_or_insert_with(|| {
            let mut message = self.item.message.clone();
            let stopped = intake.admit(&mut message, &self.item.form, env);
            (message, stopped)
        });
        stopped.is_none().then_some(message)
    }

    #[inline]
    pub fn open(self, intake: &Intake, env: &Env) -> (Message, Ticket, Option<Stop>) {
        let Item { mut message, form, ticket } = self.item;
        let (message, stopped) = self.admitted.unwrap_or_else(|| {
            let stopped = intake.admit(&mut message, &form, env);
            (message, stopped)
        });
        (message, ticket, stopped)
    }
}

impl Run {
    pub fn of(inbox: &Inbox) -> Self {
        Self { queued: Levels::default(), ahead: VecDeque::new(), shown: inbox.in_run.clone() }
    }

    pub fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.ahead.is_empty()
    }

    #[inline]
    pub fn next(&mut self, course: &mut Course, env: &Env) -> Option<Next> {
        if let Some(scout) = course.scout.as_mut().filter(|_| self.ahead.len() < AHEAD)
            && self.queued.len() + self.ahead.len() > 1
        {
            for item in std::iter::from_fn(|| self.queued.pop()).take(AHEAD) {
                let next = self.ahead.push_back_mut(Next { item, admitted: None });
                next.admit(&course.intake, env).into_iter().for_each(&mut *scout);
            }
        }
        self.shown.set((self.queued.len() + self.ahead.len()).saturating_sub(1));
        self.ahead.pop_front().or_else(|| Some(Next { item: self.queued.pop()?, admitted: None }))
    }

    pub fn put_back(&mut self, in_order: Vec<Next>) {
        in_order.into_iter().rev().for_each(|next| self.ahead.push_front(next));
    }

    /// For a new plan.
    pub fn take_in_afresh(&mut self) {
        self.ahead.iter_mut().for_each(|next| next.admitted = None);
    }
}
