//! The workers of a pipeline with `concurrency`. Each has its own copy of the stages, and takes
//! any message whose `order-by` key no other is at work on. All file with the one settler.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};

use super::run::Next;
use crate::message::Priority;
use crate::pipeline::levels::Levels;
use crate::pipeline::parking::Hold;
use crate::pipeline::running::{RUNNER_STACK, spawn};
use crate::pipeline::walk::Walk;
use crate::pipeline::{Inbox, Intake, Slot};

/// The most that waits for a worker. Urgent messages may take as much again.
const WINDOW_COUNT: usize = 1024;
const WINDOW_BYTES: usize = 4 << 20;
/// How many messages of one key a worker takes in a row, while other keys wait. A key with
/// state can move to another worker only after a commit.
const STREAK: usize = 64;

pub(super) struct Crew {
    desk: Arc<Desk>,
    threads: Vec<JoinHandle<Option<Vec<Slot>>>>,
}

pub(super) struct Job {
    pub next: Next,
    pub key: Option<u64>,
    pub priority: Priority,
}

struct Desk {
    state: Mutex<State>,
    for_workers: Condvar,
    for_runner: Condvar,
    inbox: Arc<Inbox>,
}

#[derive(Default)]
struct State {
    /// Each job has its number in the order of arrival.
    ready: Levels<(u64, Job)>,
    /// For each key that is ready or at work, the jobs behind that one.
    behind: HashMap<u64, VecDeque<(u64, Job)>>,
    given: u64,
    waiting: usize,
    bytes: usize,
    at_work: usize,
    /// No job is begun while this is set, or while there are holds for the runner to take over.
    paused: bool,
    holds: Vec<Hold>,
    dismissed: bool,
    /// The runner waits for room, or for the end of the work.
    asked: bool,
}

impl State {
    fn is_stopped(&self) -> bool {
        self.paused || self.dismissed || !self.holds.is_empty()
    }

    fn is_within(&self, halves: usize) -> bool {
        self.waiting * 2 < WINDOW_COUNT * halves && self.bytes * 2 < WINDOW_BYTES * halves
    }
}

impl Crew {
    pub fn start(
        workers: Vec<(Walk, Vec<Slot>)>,
        intake: &Intake,
        inbox: Arc<Inbox>,
    ) -> std::io::Result<Self> {
        let desk = Desk {
            state: Mutex::default(),
            for_workers: Condvar::new(),
            for_runner: Condvar::new(),
            inbox,
        };
        let mut crew = Self { desk: desk.into(), threads: Vec::new() };
        for (walk, slots) in workers {
            let (desk, intake, env) = (crew.desk.clone(), intake.clone(), walk.env.clone());
            crew.threads
                .push(spawn(&env, "work", RUNNER_STACK, move || desk.work(walk, slots, &intake))?);
        }
        Ok(crew)
    }

    /// If not, the inbox is nudged once it has.
    pub fn has_room(&self, urgent: bool) -> bool {
        let mut state = self.desk.state.lock();
        state.asked = !state.is_within(if urgent { 4 } else { 2 });
        !state.asked
    }

    /// If it is, the inbox is nudged once it is not.
    pub fn is_busy(&self) -> bool {
        let mut state = self.desk.state.lock();
        let busy = state.waiting + state.at_work > 0 || !state.holds.is_empty();
        state.asked |= busy;
        busy
    }

    pub fn has_holds(&self) -> bool {
        !self.desk.state.lock().holds.is_empty()
    }

    pub fn give(&self, job: Job) {
        let state = &mut *self.desk.state.lock();
        state.given += 1;
        state.waiting += 1;
        state.bytes += job.next.weight();
        if let Some(behind) = job.key.and_then(|key| state.behind.get_mut(&key)) {
            return behind.push_back((state.given, job));
        }
        state.behind.extend(job.key.map(|key| (key, VecDeque::new())));
        state.ready.push(job.priority, (state.given, job));
        self.desk.for_workers.notify_one();
    }

    /// Waits until all jobs are done, or some message waits for a stage.
    pub fn finish(&self) {
        let busy = |state: &mut State| state.waiting > 0 && !state.is_stopped();
        self.desk.for_runner.wait_while(&mut self.desk.state.lock(), busy);
    }

    /// Waits for the jobs at work. Gives back the others in order, and the workers' holds.
    pub fn recall(&self) -> (Vec<Next>, Vec<Hold>) {
        let mut state = self.desk.state.lock();
        state.paused = true;
        self.desk.for_runner.wait_while(&mut state, |state| state.at_work > 0);
        let State { mut ready, behind, holds, dismissed, .. } = std::mem::take(&mut *state);
        state.dismissed = dismissed;
        let ready = std::iter::from_fn(|| ready.pop());
        let mut jobs: Vec<_> = ready.chain(behind.into_values().flatten()).collect();
        jobs.sort_by_key(|(number, _)| *number);
        (jobs.into_iter().map(|(_, job)| job.next).collect(), holds)
    }

    /// Ends the workers, and gives back their stages.
    pub fn dismiss(&mut self) -> Vec<Vec<Slot>> {
        self.desk.state.lock().dismissed = true;
        self.desk.for_workers.notify_all();
        self.threads.drain(..).filter_map(|thread| thread.join().ok()?).collect()
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.dismiss();
    }
}

impl Desk {
    fn work(&self, mut walk: Walk, mut slots: Vec<Slot>, intake: &Intake) -> Vec<Slot> {
        let mut done = None;
        let mut streak = 0;
        while let Some(Job { next, key, .. }) = self.next_job(&mut walk, done, &mut streak) {
            let (message, ticket, stopped) = next.open(intake, &walk.env);
            // Its last trees may have been given back while it waited.
            walk.catch_up();
            walk.root(&mut slots, message, ticket, stopped);
            walk.revive_all(&mut slots);
            walk.catch_up();
            done = Some(key);
        }
        slots
    }

    /// `done` has the key of the job that this worker has just ended.
    fn next_job(
        &self,
        walk: &mut Walk,
        done: Option<Option<u64>>,
        streak: &mut usize,
    ) -> Option<Job> {
        let mut state = self.state.lock();
        state.dismissed |= walk.env.control.is_halted();
        state.holds.append(&mut walk.holds);
        let mut job = None;
        if let Some(key) = done {
            state.at_work -= 1;
            job = key.and_then(|key| self.follow(&mut state, key, streak));
        }
        let job = loop {
            if let Some((_, job)) =
                job.take().or_else(|| (!state.is_stopped()).then(|| state.ready.pop())?)
            {
                break job;
            }
            self.for_runner.notify_all();
            if !state.holds.is_empty() || (state.asked && state.at_work + state.waiting == 0) {
                state.asked = false;
                self.inbox.nudge();
            }
            walk.hand_over();
            if state.dismissed {
                return None;
            }
            self.for_workers.wait(&mut state);
        };
        state.waiting -= 1;
        state.bytes -= job.next.weight();
        state.at_work += 1;
        if state.asked && state.is_within(1) {
            state.asked = false;
            self.inbox.nudge();
        }
        Some(job)
    }

    /// The job behind one that has ended stays with its worker, or else becomes ready.
    fn follow(&self, state: &mut State, key: u64, streak: &mut usize) -> Option<(u64, Job)> {
        let Some((number, job)) = state.behind.get_mut(&key).and_then(VecDeque::pop_front) else {
            state.behind.remove(&key);
            *streak = 0;
            return None;
        };
        *streak += 1;
        let others = state.ready.highest();
        if !state.is_stopped() && others.is_none_or(|it| it <= job.priority && *streak < STREAK) {
            return Some((number, job));
        }
        *streak = 0;
        state.ready.push(job.priority, (number, job));
        self.for_workers.notify_one();
        None
    }
}
