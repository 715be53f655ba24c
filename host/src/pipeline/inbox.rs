//! The bounded queue in front of a pipeline.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{collections::VecDeque, sync::Arc};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::Notify;

use super::command::Command;
use super::levels::{Levels, Mask, bit};
use super::{Failure, Item};
use crate::message::Priority;

/// Inputs pause while this much of their priority waits. One push may go past it.
const HIGH_COUNT: usize = 2048;
const HIGH_BYTES: usize = 4 << 20;
/// How long a pipeline may wait in place before its callers are refused.
pub(super) const LONGEST_HOLDUP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Inbox {
    queue: Mutex<Queue>,
    filled: Condvar,
    room_for_threads: Condvar,
    room_for_tasks: Notify,
    /// Set while the pipeline is paused for want of room in the ledger.
    paused: AtomicBool,
    /// How many of its threads have a `Stall` set, and the last reason that one has given.
    stalls: AtomicUsize,
    holdup: Mutex<Option<Failure>>,
    on_pause: Notify,
    commanded: AtomicBool,
    /// The priorities of what is queued.
    levels: AtomicU8,
    /// The prepaid items that it has been given, and that are not yet settled.
    prepaid: AtomicUsize,
    pub(super) in_run: Arc<InRun>,
}

/// How many items the runner has taken and not begun. It is written for each message, and so
/// shares its cache line with nothing.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct InRun(AtomicUsize);

impl InRun {
    #[inline]
    pub fn set(&self, count: usize) {
        self.0.store(count, Relaxed);
    }
}

#[derive(Default)]
struct Queue {
    items: Levels<Item>,
    bytes: [usize; 4],
    /// Of an item that has none of its own.
    priority: Priority,
    closed: bool,
    /// It counts as full, whatever is in it.
    barred: bool,
    nudged: bool,
    commands: VecDeque<Command>,
    /// How many items it has ever been given.
    pushed: u64,
}

impl Queue {
    fn is_full(&self, priority: Option<Priority>) -> bool {
        let priority = priority.unwrap_or(self.priority);
        let (count, bytes) = (self.items.len_of(priority), self.bytes[priority as usize]);
        !self.closed && (self.barred || count >= HIGH_COUNT || bytes >= HIGH_BYTES)
    }
}

/// Pauses a pipeline for its callers, while it waits in place for a destination or a retry.
pub(super) struct Stall {
    inbox: Arc<Inbox>,
    is_set: bool,
}

impl Stall {
    pub fn of(inbox: &Arc<Inbox>) -> Self {
        Self { inbox: inbox.clone(), is_set: false }
    }

    pub fn set(&mut self, why: Option<Failure>) {
        let was_set = std::mem::replace(&mut self.is_set, why.is_some());
        if let Some(why) = why {
            *self.inbox.holdup.lock() = Some(why);
            if !was_set {
                self.inbox.stalls.fetch_add(1, SeqCst);
                self.inbox.on_pause.notify_waiters();
            }
        } else if was_set {
            self.inbox.stalls.fetch_sub(1, SeqCst);
        }
    }
}

impl Drop for Stall {
    fn drop(&mut self) {
        self.set(None);
    }
}

/// The pipeline takes no more messages.
#[derive(Debug)]
pub(crate) struct Closed;

impl Inbox {
    /// Never waits. An input calls `wait_for_room` or `room` between pushes.
    pub fn push(&self, items: impl IntoIterator<Item = Item>) -> Result<(), Closed> {
        let mut queue = self.queue.lock();
        if queue.closed {
            return Err(Closed);
        }
        for item in items {
            let priority = item.message.priority().unwrap_or(queue.priority);
            queue.bytes[priority as usize] += item.message.weight();
            queue.pushed += 1;
            if item.ticket.prepaid {
                self.prepaid.fetch_add(1, SeqCst);
                queue.nudged |= queue.barred;
            }
            queue.items.push(priority, item);
        }
        self.levels.store(queue.items.filled(), SeqCst);
        drop(queue);
        self.filled.notify_one();
        Ok(())
    }

    pub fn is_full(&self) -> bool {
        self.queue.lock().is_full(None)
    }

    pub fn wait_for_room(&self) {
        self.room_for_threads.wait_while(&mut self.queue.lock(), |queue| queue.is_full(None));
    }

    pub async fn room(&self) {
        self.room_at(None).await;
    }

    /// For a message that may have a priority of its own.
    pub async fn room_at(&self, priority: Option<Priority>) {
        loop {
            let freed = self.room_for_tasks.notified();
            if !self.queue.lock().is_full(priority) {
                return;
            }
            freed.await;
        }
    }

    /// Answers whether that is a change.
    pub(super) fn set_paused(&self, paused: bool) -> bool {
        let changed = self.paused.load(SeqCst) != paused;
        if changed {
            self.holdup.lock().take_if(|_| paused);
            self.paused.store(paused, SeqCst);
            self.on_pause.notify_waiters();
        }
        changed
    }

    pub(super) fn bar(&self, barred: bool) {
        self.queue.lock().barred = barred;
        self.nudge();
        self.announce_room();
    }

    /// Whether the runner is to leave what is queued where it is.
    pub(super) fn is_barred(&self) -> bool {
        self.paused.load(SeqCst) && self.queue.lock().barred && !self.has_prepaid()
    }

    pub(super) fn has_prepaid(&self) -> bool {
        self.prepaid.load(SeqCst) > 0
    }

    pub(super) fn note_prepaid_settled(&self) {
        self.prepaid.fetch_sub(1, SeqCst);
    }

    /// While it is, a waiting caller is refused at once.
    pub fn is_paused(&self) -> bool {
        self.paused.load(SeqCst) || self.stalls.load(SeqCst) > 0
    }

    /// What a caller is told who has found it paused, even if that has ended since.
    pub fn why_paused(&self) -> Failure {
        self.holdup.lock().clone().unwrap_or_else(Failure::paused)
    }

    /// What it waits for in place, if it does.
    pub fn holdup(&self) -> Option<Failure> {
        (self.stalls.load(SeqCst) > 0).then(|| self.why_paused())
    }

    pub async fn paused(&self) {
        loop {
            let changed = self.on_pause.notified();
            if self.is_paused() {
                return;
            }
            changed.await;
        }
    }

    /// What is queued is still taken, and then the pipeline ends.
    pub fn close(&self) {
        self.queue.lock().closed = true;
        self.filled.notify_all();
        self.announce_room();
    }

    /// Closes it, and drops what is queued, unacknowledged.
    pub fn abandon(&self) {
        self.close();
        let mut queue = self.queue.lock();
        let left = (std::mem::take(&mut queue.items), std::mem::take(&mut queue.commands));
        drop(queue);
        drop(left);
    }

    pub fn pushed(&self) -> u64 {
        self.queue.lock().pushed
    }

    /// The items that wait for the runner, here or in its run.
    pub fn depth(&self) -> usize {
        self.queue.lock().items.len() + self.in_run.0.load(Relaxed)
    }

    pub(super) fn command(&self, command: Command) {
        let mut queue = self.queue.lock();
        if !queue.closed {
            queue.commands.push_back(command);
            self.commanded.store(true, SeqCst);
            self.filled.notify_all();
        }
    }

    #[inline]
    pub(super) fn has_commands(&self) -> bool {
        self.commanded.load(SeqCst)
    }

    /// If told to `wait`, it gives none only once it is closed.
    pub(super) fn next_command(&self, wait: bool) -> Option<Command> {
        if !wait && !self.has_commands() {
            return None;
        }
        let mut queue = self.queue.lock();
        self.filled
            .wait_while(&mut queue, |queue| wait && queue.commands.is_empty() && !queue.closed);
        self.commanded.store(queue.commands.len() > 1, SeqCst);
        queue.commands.pop_front()
    }

    /// Ends one wait of the runner, so that it sees a halt, or news from its crew.
    pub fn nudge(&self) {
        self.queue.lock().nudged = true;
        self.filled.notify_all();
    }

    /// What is queued, here and in `run`, keeps its order.
    pub(super) fn set_priority(&self, priority: Priority, run: &mut Levels<Item>) {
        let mut queue = self.queue.lock();
        if std::mem::replace(&mut queue.priority, priority) == priority {
            return;
        }
        let sort = |items: &mut Levels<Item>| {
            let (mut unsorted, mut bytes) = (std::mem::take(items), [0; 4]);
            while let Some(item) = unsorted.pop() {
                let priority = item.message.priority().unwrap_or(priority);
                bytes[priority as usize] += item.message.weight();
                items.push(priority, item);
            }
            bytes
        };
        sort(run);
        queue.bytes = sort(&mut queue.items);
        self.levels.store(queue.items.filled(), SeqCst);
    }

    /// Waits for a command, a nudge or an item of a `wanted` priority, but not past `until`.
    pub(super) fn doze(&self, wanted: Mask, until: Option<Instant>) {
        drop(self.wait(wanted, until));
    }

    /// Moves all that is queued to `run`, which is empty. It waits for a first item, but not
    /// past `until`, and never to fill a run.
    pub fn take(&self, run: &mut Levels<Item>, until: Option<Instant>) -> Result<(), Closed> {
        let queue = self.wait(Mask::MAX, until);
        if queue.items.is_empty() && queue.closed {
            return Err(Closed);
        }
        self.hand_out(queue, run);
        Ok(())
    }

    /// Adds what is queued at the priorities that `run` lacks, unless a command comes first.
    #[inline]
    pub(super) fn top_up(&self, run: &mut Levels<Item>) {
        if self.levels.load(SeqCst) & !run.filled() != 0 {
            let queue = self.queue.lock();
            if queue.commands.is_empty() {
                self.hand_out(queue, run);
            }
        }
    }

    fn wait(&self, wanted: Mask, until: Option<Instant>) -> MutexGuard<'_, Queue> {
        let mut queue = self.queue.lock();
        let idle = |queue: &mut Queue| {
            queue.items.filled() & wanted == 0
                && queue.commands.is_empty()
                && !queue.closed
                && !queue.nudged
        };
        match until {
            Some(until) => drop(self.filled.wait_while_until(&mut queue, idle, until)),
            None => self.filled.wait_while(&mut queue, idle),
        }
        queue.nudged = false;
        queue
    }

    fn hand_out(&self, mut queue: MutexGuard<'_, Queue>, run: &mut Levels<Item>) {
        let was_full = Priority::ALL.into_iter().any(|priority| queue.is_full(Some(priority)));
        let moved = run.take_from(&mut queue.items);
        self.in_run.set(run.len());
        for priority in Priority::ALL.into_iter().filter(|&priority| moved & bit(priority) != 0) {
            queue.bytes[priority as usize] = 0;
        }
        self.levels.store(queue.items.filled(), SeqCst);
        drop(queue);
        if was_full {
            self.announce_room();
        }
    }

    fn announce_room(&self) {
        self.room_for_threads.notify_all();
        self.room_for_tasks.notify_waiters();
    }
}
