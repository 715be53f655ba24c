//! The thread that takes runs of messages from a pipeline's inbox through its stages.

mod crew;
mod deal;
mod resume;
mod run;

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use smol_str::SmolStr;

use crew::Crew;
use run::Run;

use super::command::{Command, Done, Errand, Swap};
use super::mailbox::Mailbox;
use super::walk::Walk;
use super::{ErrorPolicy, Inbox, Intake, Slot, Storage, Turnstile};
use crate::message::{Message, Template};

/// How many messages read one snapshot of the ledger.
const SNAPSHOT: usize = 256;
/// The most that is carried in one turn.
const TURN: usize = 4096;

/// Pipelines that share state take turns: one commits its run before the next reads.
pub(crate) type Turn = Arc<Mutex<()>>;

/// Is shown queued messages before their turn, so that work on them can begin elsewhere.
pub(crate) type Scout = Box<dyn FnMut(&Message) + Send>;

/// The way of a message through one pipeline.
pub(crate) struct Course {
    pub intake: Intake,
    pub slots: Vec<Slot>,
    /// Every stage's name, in order, with the first of `slots` that is not before it.
    pub places: Vec<(SmolStr, usize)>,
    pub scout: Option<Scout>,
    pub policy: ErrorPolicy,
    pub turn: Option<Turn>,
    pub turnstile: Arc<Turnstile>,
    /// The same stages again for each worker, if its `concurrency` is above 1.
    pub replicas: Vec<Vec<Slot>>,
    pub order_by: Option<Template>,
    /// How many children may await their destinations.
    pub max_children: usize,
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
    run: Run,
    crew: Option<Crew>,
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
    TakeAgain,
    Finish { retiring: bool, done: Done },
}

impl Runner {
    pub fn new(
        walk: Walk,
        inbox: Arc<Inbox>,
        mailbox: Arc<Mailbox>,
        storage: Arc<dyn Storage>,
        course: Course,
    ) -> Self {
        let mut runner = Self {
            walk,
            run: Run::of(&inbox),
            inbox,
            mailbox,
            storage,
            course,
            crew: None,
            timers: Vec::new(),
            when_through: Vec::new(),
            ending: None,
        };
        runner.set_timers(&[]);
        runner
    }

    pub fn run(mut self) {
        self.equip();
        self.find_parked();
        while !self.walk.env.control.is_halted() {
            let afterwards = std::mem::take(&mut self.when_through);
            let is_due = !afterwards.is_empty() || !self.run.is_empty();
            let until = if is_due { Some(Instant::now()) } else { self.next_due() };
            if self.inbox.take(&mut self.run.queued, until).is_err() {
                return;
            }
            self.see_through(&afterwards);
            afterwards.into_iter().for_each(|next| self.follow_up(next));
            self.end_if_through();
        }
    }

    fn next_due(&self) -> Option<Instant> {
        self.timers.iter().map(|timer| timer.due).chain(self.next_resume()).min()
    }

    /// Carries the run, or deals it out. With anything to do `afterwards`, it waits for the crew.
    fn see_through(&mut self, afterwards: &[Afterwards]) {
        while !self.walk.env.control.is_halted() {
            // First, so that a swap is never overtaken by messages that were queued after it.
            self.obey();
            self.take_over_if_held();
            self.resume_due();
            // A run that kept growing would keep whoever waits for its end waiting.
            let open = !afterwards
                .iter()
                .chain(&self.when_through)
                .any(|it| !matches!(it, Afterwards::Finish { .. }));
            if !self.inbox.is_barred() || self.walk.env.control.is_draining() {
                self.in_turn(|runner| runner.carry(open));
            } else if !self.run.is_empty() || afterwards.is_empty() {
                self.inbox.doze(0, self.next_resume());
            }
            if self.run.is_empty() {
                if afterwards.is_empty() || !self.crew.as_ref().is_some_and(Crew::is_busy) {
                    return;
                }
                self.inbox.doze(0, self.next_due());
            } else if !self.crew_has_room() {
                let wanted =
                    if open && !self.run.queued.is_empty() { !self.run.queued.filled() } else { 0 };
                self.inbox.doze(wanted, self.next_due());
            }
        }
    }

    fn in_turn(&mut self, work: impl FnOnce(&mut Self)) {
        let turn = self.course.turn.clone();
        let turn = turn.as_ref().map(|turn| turn.lock());
        self.walk.catch_up();
        work(self);
        self.walk.hand_over();
        if let Some(turn) = turn {
            self.crew.iter().for_each(Crew::finish);
            self.settle();
            MutexGuard::unlock_fair(turn);
            // The pipelines that it feeds can take their turns now, and it keeps to their pace.
            self.mailbox.wait_until_passed_on();
        }
    }

    /// Stops early, between two messages, for a command. If the run is `open`, messages of other
    /// priorities join it as they come.
    fn carry(&mut self, open: bool) {
        self.tick_if_due();
        for count in 1..=TURN {
            if self.inbox.has_commands() || self.walk.env.control.is_halted() {
                return;
            }
            if open && !self.run.queued.is_empty() {
                self.inbox.top_up(&mut self.run.queued);
            }
            // A tick may have parked a message, and the crew knows nothing of that.
            self.take_over_if_held();
            if !self.crew_has_room() {
                return;
            }
            let Some(next) = self.run.next(&mut self.course, &self.walk.env) else { return };
            if let Some(crew) = self.crew() {
                self.deal(crew, next);
            } else {
                let (message, ticket, stopped) = next.open(&self.course.intake, &self.walk.env);
                self.walk.is_last = count == 1 && self.run.is_empty() && self.crew.is_none();
                self.walk.root(&mut self.course.slots, message, ticket, stopped);
                self.walk.is_last = false;
            }
            self.tick_if_due();
            if count % SNAPSHOT == 0 {
                self.walk.catch_up();
            }
        }
    }

    fn obey(&mut self) {
        let mut held = false;
        while let Some(command) = self.inbox.next_command(held) {
            match command {
                Command::Swap(swap) => self.swap(*swap),
                Command::Hold(done) => {
                    self.settle();
                    held = done.send(()).is_ok();
                }
                Command::Release => held = false,
                Command::Sync(done) => self.when_through.push(Afterwards::Tell(done)),
                Command::Finish { retiring, done } => {
                    self.when_through.push(Afterwards::Finish { retiring, done })
                }
                Command::Resume => {
                    self.when_through.retain(|next| !matches!(next, Afterwards::Finish { .. }));
                    self.ending = None;
                    self.set_timers(&[]);
                }
                Command::Rescan => self.find_parked(),
                Command::TakeAgain => self.when_through.push(Afterwards::TakeAgain),
            }
        }
    }

    fn follow_up(&mut self, next: Afterwards) {
        match next {
            Afterwards::Tell(done) => {
                self.settle();
                let _ = done.send(());
            }
            Afterwards::TakeAgain => {
                self.settle();
                let (done, heard) = mpsc::sync_channel(1);
                self.mailbox.send_errand(Errand::TakeAgain(done));
                let _ = heard.recv();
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
                self.settle();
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
        if self.crew.is_some() {
            self.settle();
        }
        self.course.replicas = self.crew.take().map(|mut crew| crew.dismiss()).unwrap_or_default();
        let leaves = |slot: &Slot| course.slots.iter().all(|new| new.seat.name != slot.seat.name);
        let leaving = self.course.slots.iter().enumerate().filter(|(_, slot)| leaves(slot));
        let leaving: Vec<_> = leaving.map(|(at, _)| at).collect();
        if !leaving.is_empty() {
            self.in_turn(|runner| leaving.into_iter().for_each(|slot| runner.close(slot)));
        }
        if let Some(exits) = exits {
            // Records name their destinations by number, so none may be left from before.
            self.settle();
            let (done, changed) = mpsc::sync_channel(1);
            self.mailbox.send_errand(Errand::ChangeExits(exits, done));
            let _ = changed.recv();
        }
        self.walk.env = env;
        self.run.take_in_afresh();
        let former = std::mem::replace(&mut self.course, course);
        self.set_timers(&former.slots);
        self.equip();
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
        self.walk.revive_all(&mut self.course.slots);
    }

    fn close(&mut self, slot: usize) {
        if !self.walk.env.control.is_halted() {
            self.walk.tick(&mut self.course.slots[slot..], self.course.intake.blank(), true);
            self.walk.revive_all(&mut self.course.slots);
        }
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.crew = None;
        self.mailbox.end();
    }
}
