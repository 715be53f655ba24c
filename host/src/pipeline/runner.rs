//! The thread that takes runs of messages from a pipeline's inbox through its stages.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::walk::Walk;
use super::{Inbox, Intake, Item, Slot};

/// How many messages read one snapshot of the ledger.
const SNAPSHOT: usize = 256;

/// Pipelines that share state take turns: one commits its run before the next reads.
pub(crate) type Turn = Arc<Mutex<()>>;

/// The way of a message through one pipeline.
pub(crate) struct Course {
    pub intake: Intake,
    pub slots: Vec<Slot>,
    pub turn: Option<Turn>,
}

struct Timer {
    slot: usize,
    every: Duration,
    due: Instant,
}

pub(super) struct Runner {
    walk: Walk,
    inbox: Arc<Inbox>,
    course: Course,
    timers: Vec<Timer>,
}

impl Runner {
    pub fn new(walk: Walk, inbox: Arc<Inbox>, course: Course) -> Self {
        let timers = course.slots.iter().enumerate().filter_map(|(slot, Slot { stage, .. })| {
            let every = stage.interval()?;
            Some(Timer { slot, every, due: Instant::now().checked_add(every)? })
        });
        Self { timers: timers.collect(), walk, inbox, course }
    }

    pub fn run(mut self) {
        let mut run = VecDeque::new();
        while !self.walk.env.control.is_halted() {
            let next_tick = self.timers.iter().map(|timer| timer.due).min();
            if self.inbox.take(&mut run, next_tick).is_err() {
                return self.in_turn(Self::close);
            }
            self.in_turn(|runner| runner.carry(&mut run));
        }
    }

    fn in_turn(&mut self, work: impl FnOnce(&mut Self)) {
        let turn = self.course.turn.clone();
        let turn = turn.as_ref().map(|turn| turn.lock());
        self.walk.catch_up();
        work(self);
        self.walk.hand_over();
        if let Some(turn) = turn {
            self.walk.wait_for(self.walk.journal.tree());
            parking_lot::MutexGuard::unlock_fair(turn);
            // The pipelines that it feeds can take their turns now, and it keeps to their pace.
            self.walk.outlet.wait_until_passed_on();
        }
    }

    fn carry(&mut self, run: &mut VecDeque<Item>) {
        self.tick_if_due();
        for (count, Item { mut message, form, ticket }) in (1..).zip(run.drain(..)) {
            if self.walk.env.control.is_halted() {
                return;
            }
            let stopped = self.course.intake.admit(&mut message, &form, &self.walk.env);
            self.walk.root(&mut self.course.slots, message, ticket, stopped);
            while let Some((stage, message)) = self.walk.revived.pop_front() {
                let at = self.course.slots.iter().position(|slot| slot.seat.name == stage);
                self.walk.revive(&mut self.course.slots[at.unwrap_or(0)..], stage, message);
            }
            self.tick_if_due();
            if count % SNAPSHOT == 0 {
                self.walk.catch_up();
            }
        }
    }

    fn tick_if_due(&mut self) {
        for timer in &mut self.timers {
            if timer.due <= Instant::now() {
                self.walk.tick(
                    &mut self.course.slots[timer.slot..],
                    self.course.intake.blank(),
                    false,
                );
                // Missed ticks are skipped, so that a slow one leaves time for messages.
                timer.due += timer.every;
                if timer.due <= Instant::now() {
                    timer.due = Instant::now() + timer.every;
                }
            }
        }
    }

    /// In order, so that what one stage lets go reaches the next before that one closes.
    fn close(&mut self) {
        for slot in 0..self.course.slots.len() {
            if !self.walk.env.control.is_halted() {
                self.walk.tick(&mut self.course.slots[slot..], self.course.intake.blank(), true);
            }
        }
    }
}
