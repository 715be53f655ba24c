//! The thread that takes runs of messages from a pipeline's inbox through its stages.

mod resume;

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use smol_str::SmolStr;

use super::command::{Command, Done, Errand, Swap};
use super::mailbox::Mailbox;
use super::walk::{Stop, Walk};
use super::{Inbox, Intake, Item, Policy, Slot, Storage};
use crate::message::Message;

/// How many messages read one snapshot of the ledger.
const SNAPSHOT: usize = 256;

/// Pipelines that share state take turns: one commits its run before the next reads.
pub(crate) type Turn = Arc<Mutex<()>>;

/// How many messages a scout is shown at once, when fewer than that are left of the last lot.
const AHEAD: usize = 32;

/// Is shown queued messages before their turn, so that work on them can begin elsewhere.
pub(crate) type Scout = Box<dyn FnMut(&Message) + Send>;

/// The way of a message through one pipeline.
pub(crate) struct Course {
    pub intake: Intake,
    pub slots: Vec<Slot>,
    /// Every stage's name, in order, with the first of `slots` that is not before it.
    pub places: Vec<(SmolStr, usize)>,
    pub scout: Option<Scout>,
    pub policy: Policy,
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
    mailbox: Arc<Mailbox>,
    storage: Arc<dyn Storage>,
    course: Course,
    /// The first of the run, as they have passed the intake.
    admitted: VecDeque<(Message, Option<Stop>)>,
    timers: Vec<Timer>,
    /// What is to be done once all that is now queued has been carried.
    when_through: Vec<Afterwards>,
    ending: Option<Ending>,
}

/// Its inputs have ended, and this many of its stages have had their closing tick.
struct Ending {
    retiring: bool,
    done: Done,
    closed: usize,
}

enum Afterwards {
    Tell(Done),
    Finish { retiring: bool, done: Done },
}

impl Runner {
    pub fn new(
        mut walk: Walk,
        inbox: Arc<Inbox>,
        mailbox: Arc<Mailbox>,
        storage: Arc<dyn Storage>,
        course: Course,
    ) -> Self {
        walk.policy = course.policy;
        let mut runner = Self {
            walk,
            inbox,
            mailbox,
            storage,
            course,
            admitted: VecDeque::new(),
            timers: Vec::new(),
            when_through: Vec::new(),
            ending: None,
        };
        runner.set_timers(&[]);
        runner
    }

    pub fn run(mut self) {
        let mut run = VecDeque::new();
        self.find_parked();
        while !self.walk.env.control.is_halted() {
            let afterwards = std::mem::take(&mut self.when_through);
            let next = self.timers.iter().map(|timer| timer.due).chain(self.next_resume()).min();
            let until = if afterwards.is_empty() { next } else { Some(Instant::now()) };
            if self.inbox.take(&mut run, until).is_err() {
                return;
            }
            loop {
                // First, so that a swap is never overtaken by messages that were queued after it.
                self.obey();
                self.resume_due();
                // New messages would only join those that wait, and the ledger has no room.
                match self.next_resume().filter(|_| self.inbox.is_paused()) {
                    Some(until) => self.inbox.doze(until),
                    None => self.in_turn(|runner| runner.carry(&mut run)),
                }
                if run.is_empty() || self.walk.env.control.is_halted() {
                    break;
                }
            }
            afterwards.into_iter().for_each(|next| self.follow_up(next));
            self.end_if_through();
        }
    }

    fn in_turn(&mut self, work: impl FnOnce(&mut Self)) {
        let turn = self.course.turn.clone();
        let turn = turn.as_ref().map(|turn| turn.lock());
        self.walk.catch_up();
        work(self);
        self.walk.hand_over();
        if let Some(turn) = turn {
            self.walk.settle();
            MutexGuard::unlock_fair(turn);
            // The pipelines that it feeds can take their turns now, and it keeps to their pace.
            self.mailbox.wait_until_passed_on();
        }
    }

    /// Stops early, between two messages, for a command.
    fn carry(&mut self, run: &mut VecDeque<Item>) {
        self.tick_if_due();
        for count in 1.. {
            if self.inbox.has_commands() || self.walk.env.control.is_halted() {
                return;
            }
            self.look_ahead(run);
            let Some(Item { mut message, form, ticket }) = run.pop_front() else { return };
            let (message, stopped) = self.admitted.pop_front().unwrap_or_else(|| {
                let stopped = self.course.intake.admit(&mut message, &form, &self.walk.env);
                (message, stopped)
            });
            self.walk.root(&mut self.course.slots, message, ticket, stopped);
            self.tick_if_due();
            if count % SNAPSHOT == 0 {
                self.walk.catch_up();
            }
        }
    }

    #[inline]
    fn look_ahead(&mut self, run: &VecDeque<Item>) {
        let Some(scout) = &mut self.course.scout else { return };
        if run.len() == 1 || self.admitted.len() >= AHEAD {
            return;
        }
        for Item { message, form, .. } in run.range(self.admitted.len()..).take(AHEAD) {
            let mut message = message.clone();
            let stopped = self.course.intake.admit(&mut message, form, &self.walk.env);
            if stopped.is_none() {
                scout(&message);
            }
            self.admitted.push_back((message, stopped));
        }
    }

    fn obey(&mut self) {
        let mut held = false;
        while let Some(command) = self.inbox.next_command(held) {
            match command {
                Command::Swap(swap) => self.swap(*swap),
                Command::Hold(done) => {
                    self.walk.settle();
                    held = done.send(()).is_ok();
                }
                Command::Release => held = false,
                Command::Sync(done) => self.when_through.push(Afterwards::Tell(done)),
                Command::Finish { retiring, done } => {
                    self.when_through.push(Afterwards::Finish { retiring, done })
                }
                Command::Resume => {
                    self.when_through.retain(|next| matches!(next, Afterwards::Tell(_)));
                    self.ending = None;
                    self.set_timers(&[]);
                }
                Command::Rescan => self.find_parked(),
            }
        }
    }

    fn follow_up(&mut self, next: Afterwards) {
        match next {
            Afterwards::Tell(done) => {
                self.walk.settle();
                let _ = done.send(());
            }
            Afterwards::Finish { retiring, done } => {
                self.ending = Some(Ending { retiring, done, closed: 0 });
            }
        }
    }

    /// Closes the stages in order, so that what one lets go reaches the next before that one
    /// closes. Unless it is told to stop, it first sees each retry through.
    fn end_if_through(&mut self) {
        // Nobody waits for it, if a reload has given the pipeline more to do.
        let Some(mut ending) = self.ending.take().filter(|it| !it.done.is_closed()) else { return };
        while ending.retiring || self.next_resume().is_none() {
            if ending.closed >= self.course.slots.len() {
                self.timers.clear();
                self.walk.settle();
                let Ending { retiring, done, .. } = ending;
                if !retiring {
                    self.report_parked();
                }
                return self.mailbox.send_errand(Errand::EmptyOutbox { retiring, done });
            }
            self.in_turn(|runner| runner.close(ending.closed));
            ending.closed += 1;
        }
        self.ending = Some(ending);
    }

    fn swap(&mut self, Swap { env, course, exits, old }: Swap) {
        let leaves = |slot: &Slot| course.slots.iter().all(|new| new.seat.name != slot.seat.name);
        let leaving = self.course.slots.iter().enumerate().filter(|(_, slot)| leaves(slot));
        let leaving: Vec<_> = leaving.map(|(at, _)| at).collect();
        if !leaving.is_empty() {
            self.in_turn(|runner| leaving.into_iter().for_each(|slot| runner.close(slot)));
        }
        if let Some(exits) = exits {
            // Records name their destinations by number, so none may be left from before.
            self.walk.settle();
            let (done, changed) = mpsc::sync_channel(1);
            self.mailbox.send_errand(Errand::ChangeExits(exits, done));
            let _ = changed.recv();
        }
        self.walk.env = env;
        self.admitted.clear();
        let former = std::mem::replace(&mut self.course, course);
        self.set_timers(&former.slots);
        self.walk.policy = self.course.policy;
        self.forget_removed_stages();
        // Freeing its instances takes time that traffic need not wait for.
        let _ = old.send(former);
    }

    /// A stage of the same name and interval as one of `former` keeps to that one's schedule,
    /// or frequent reloads would starve its tick.
    fn set_timers(&mut self, former: &[Slot]) {
        let timers =
            self.course.slots.iter().enumerate().filter_map(|(slot, Slot { seat, stage })| {
                let every = stage.interval()?;
                let same = |old: &&Timer| {
                    old.every == every
                        && former.get(old.slot).is_some_and(|old| old.seat.name == seat.name)
                };
                let due = self
                    .timers
                    .iter()
                    .find(same)
                    .map(|old| old.due)
                    .or(Instant::now().checked_add(every))?;
                Some(Timer { slot, every, due })
            });
        self.timers = timers.collect();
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
        self.revive();
    }

    /// Follows every input and tick, since either may have led a stage to revive messages.
    fn revive(&mut self) {
        while let Some((stage, message)) = self.walk.revived.pop_front() {
            let at = self.course.slots.iter().position(|slot| slot.seat.name == stage);
            self.walk.revive(&mut self.course.slots[at.unwrap_or(0)..], stage, message);
        }
    }

    fn close(&mut self, slot: usize) {
        if !self.walk.env.control.is_halted() {
            self.walk.tick(&mut self.course.slots[slot..], self.course.intake.blank(), true);
            self.revive();
        }
    }
}
