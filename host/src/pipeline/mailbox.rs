//! Carries records from a pipeline's runner to its settler.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Release, SeqCst},
};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::command::Errand;
use super::journal::{MAX_THREADS, thread_of};
use super::record::{Outlet, Record, Role};
use super::settler::Express;

/// The most that is settled at once.
const MAX_COUNT: usize = 4096;
const MAX_BYTES: usize = 4 << 20;
/// While the runner is still at work on a run, what it has finished leaves once there is
/// this much of it, or once it is this old. So a slow message holds up none before it.
const ENOUGH: usize = MAX_COUNT / 2;
const LINGER: Duration = Duration::from_millis(1);
/// A commit costs the kernel about as much as 100 messages cost us. So while there are commits,
/// what is finished may wait many times as long as the last one took, up to this.
const LONGEST_LINGER: Duration = Duration::from_millis(25);
const COMMITS_OF_LINGER: u32 = 24;
/// A small batch costs a fleet's broker about as much as a large one. So what a slow stage has
/// finished may wait this much longer, until there is a handful.
const HANDFUL_LINGER: Duration = Duration::from_millis(10);
const HANDFUL: usize = 8;

#[derive(Default)]
pub(super) struct Mailbox {
    state: Mutex<State>,
    for_settler: Condvar,
    for_runner: Condvar,
    settled: LastSettled,
    parked: AtomicBool,
    pub takes_turns: AtomicBool,
    /// Rows have been put in the outbox from outside.
    pub recount: AtomicBool,
}

/// The last tree of each thread that is committed or refused.
struct LastSettled([AtomicU64; MAX_THREADS as usize]);

impl Default for LastSettled {
    fn default() -> Self {
        Self(std::array::from_fn(|thread| (thread as u64).into()))
    }
}

#[derive(Default)]
struct State {
    records: Vec<Record>,
    bytes: usize,
    /// Children that are put and not yet settled, and the most that may be.
    children: usize,
    max_children: usize,
    /// How many trees have ended, and how many of those are settled.
    trees: u64,
    trees_settled: u64,
    express: Option<Express>,
    express_is_out: bool,
    /// The settler has woken, and waits to have its lanes back.
    wants_express: bool,
    wants_handful: bool,
    hurried: bool,
    woken: bool,
    ended: bool,
    abandoned: bool,
    owing: bool,
    errands: VecDeque<Errand>,
}

impl State {
    /// Answers whether it is then crowded.
    #[inline]
    fn add(&mut self, record: Record) -> bool {
        if self.abandoned {
            return false;
        }
        self.trees += u64::from(record.ends_tree());
        self.children += usize::from(matches!(record.role, Role::Child));
        self.bytes += record.weight();
        self.records.push(record);
        self.is_crowded()
    }

    fn is_crowded(&self) -> bool {
        self.records.len() >= MAX_COUNT
            || self.bytes >= MAX_BYTES
            || self.children >= self.max_children
    }
}

impl Mailbox {
    /// Moves the records to `batch`, which is empty. It waits for some, for a `wake`, or
    /// until `until`. `commit` is the time that the last batch spent in the ledger. `lanes` are
    /// left for the runner meanwhile, and are given back. `is_shared` is true with a shared input.
    pub fn take(
        &self,
        batch: &mut Vec<Record>,
        until: Option<Instant>,
        commit: Duration,
        is_shared: bool,
        lanes: &mut Option<Express>,
    ) {
        let mut state = self.state.lock();
        state.express = lanes.take();
        let idle = |state: &mut State| {
            state.records.is_empty() && !state.woken && !state.ended && state.errands.is_empty()
        };
        match until {
            Some(until) => drop(self.for_settler.wait_while_until(&mut state, idle, until)),
            None => self.for_settler.wait_while(&mut state, idle),
        }
        state.wants_express = true;
        self.for_settler.wait_while(&mut state, |state| state.express_is_out);
        state.wants_express = false;
        *lanes = state.express.take();
        let linger = (commit * COMMITS_OF_LINGER).clamp(LINGER, LONGEST_LINGER);
        let growing = |state: &mut State| !state.records.is_empty() && !state.hurried;
        self.for_settler.wait_while_for(&mut state, growing, linger);
        if is_shared {
            state.wants_handful = true;
            let few = |state: &mut State| growing(state) && state.records.len() < HANDFUL;
            self.for_settler.wait_while_for(&mut state, few, HANDFUL_LINGER);
            state.wants_handful = false;
        }
        std::mem::swap(&mut state.records, batch);
        (state.bytes, state.hurried, state.woken) = (0, false, false);
        self.for_runner.notify_all();
    }

    /// Waits for a `wake`, or until `until`, and leaves the records alone.
    pub fn doze(&self, until: Option<Instant>) {
        let mut state = self.state.lock();
        match until {
            Some(until) => drop(self.for_settler.wait_while_until(&mut state, |s| !s.woken, until)),
            None => self.for_settler.wait_while(&mut state, |state| !state.woken),
        }
        state.woken = false;
    }

    pub fn has_ended(&self) -> bool {
        let state = self.state.lock();
        state.ended && state.records.is_empty()
    }

    /// Something that the settler may be waiting for has happened.
    pub fn wake(&self) {
        self.state.lock().woken = true;
        self.for_settler.notify_one();
    }

    pub fn trees_settled(&self) -> u64 {
        self.state.lock().trees_settled
    }

    pub fn limit_children(&self, most: usize) {
        self.state.lock().max_children = most;
    }

    /// They are committed or refused, and all before them too.
    pub fn settle(&self, records: &[Record]) {
        let mut state = self.state.lock();
        for record in records {
            if record.ends_tree() {
                self.settled.0[thread_of(record.tree)].store(record.tree, Release);
                state.trees_settled += 1;
            } else if matches!(record.role, Role::Child) {
                state.children -= 1;
            }
        }
        self.for_runner.notify_all();
    }

    /// No more will come.
    pub fn end(&self) {
        let mut state = self.state.lock();
        (state.ended, state.hurried, state.woken) = (true, true, true);
        self.for_settler.notify_one();
    }

    /// Whether a runner that waits for its settler may hold up messages that are in the outbox.
    pub fn is_in_the_way(&self) -> bool {
        self.parked.load(SeqCst) || self.takes_turns.load(SeqCst)
    }

    /// Whether messages may be waiting in the outbox for a stage.
    pub fn set_parked(&self, parked: bool) {
        if self.parked.swap(parked, SeqCst) != parked {
            self.wake();
        }
    }

    /// Whether copies of an `outbox_first` destination are in the outbox.
    pub fn set_owing(&self, owing: bool) {
        self.state.lock().owing = owing;
        self.for_runner.notify_all();
    }

    pub fn wait_until_passed_on(&self) {
        self.for_runner.wait_while(&mut self.state.lock(), |state| state.owing && !state.abandoned);
    }

    pub fn send_errand(&self, errand: Errand) {
        let mut state = self.state.lock();
        if !state.abandoned {
            state.errands.push_back(errand);
            self.for_settler.notify_one();
        }
    }

    pub fn next_errand(&self) -> Option<Errand> {
        self.state.lock().errands.pop_front()
    }

    /// The settler has gone. Whatever is put from now on is dropped, unacknowledged.
    pub fn abandon(&self) {
        let mut state = self.state.lock();
        state.abandoned = true;
        let left = (std::mem::take(&mut state.records), std::mem::take(&mut state.errands));
        drop(state);
        drop(left);
        self.for_runner.notify_all();
    }
}

/// The end that the runner and its crew have.
pub(super) struct Post(pub Arc<Mailbox>);

impl Outlet for Post {
    fn put(&mut self, record: Record) -> bool {
        let mut state = self.0.state.lock();
        let is_child = matches!(record.role, Role::Child);
        let (crowded, count) = (state.add(record), state.records.len());
        // Half of the children may be sent while the other half are made.
        let is_enough = count == if state.wants_handful { HANDFUL } else { ENOUGH }
            || (is_child && state.children == state.max_children / 2);
        state.hurried |= is_enough;
        drop(state);
        if count == 1 || is_enough {
            self.0.for_settler.notify_one();
        }
        crowded
    }

    fn put_last(&mut self, record: Record) -> bool {
        let mut state = self.0.state.lock();
        let is_first = state.records.is_empty();
        let mut is_watched = false;
        if let Some(mut express) = state.express.take_if(|it| is_first && it.suits(&record)) {
            state.express_is_out = true;
            drop(state);
            express.launch(&record, &self.0);
            state = self.0.state.lock();
            // The answer wakes the settler, and so does its own timer if none comes.
            is_watched = express.is_watched && !state.wants_express;
            (state.express, state.express_is_out) = (Some(express), false);
        }
        state.hurried = true;
        let crowded = state.add(record);
        drop(state);
        if !is_watched {
            self.0.for_settler.notify_one();
        }
        crowded
    }

    fn wait_for_room(&mut self) {
        let crowded = |state: &mut State| state.is_crowded() && !state.abandoned;
        self.0.for_runner.wait_while(&mut self.0.state.lock(), crowded);
    }

    fn hurry(&mut self) {
        let mut state = self.0.state.lock();
        if !state.records.is_empty() && !state.hurried {
            state.hurried = true;
            drop(state);
            self.0.for_settler.notify_one();
        }
    }

    fn settled(&self, tree: u64) -> u64 {
        self.0.settled.0[thread_of(tree)].load(SeqCst)
    }

    fn wait_for(&mut self, tree: u64) {
        let pending = |state: &mut State| self.settled(tree) < tree && !state.abandoned;
        self.0.for_runner.wait_while(&mut self.0.state.lock(), pending);
    }

    fn wait_for_all(&mut self) {
        let mut state = self.0.state.lock();
        let so_far = state.trees;
        self.0.for_runner.wait_while(&mut state, |it| it.trees_settled < so_far && !it.abandoned);
    }
}
