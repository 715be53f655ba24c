//! A stage alone, with no node.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;

use super::record::{Outlet, Record, Role};
use super::walk::{Trip, Walk};
use super::{Context, Env, Key, Reader, Seat, Slot, Space, Stage, StorageResult, Ticket, Verdict};
use crate::message::{Clock, Message};

/// The default of `max-message`.
pub(crate) const MAX_MESSAGE: crate::settings::Size = crate::settings::Size::mib(16);

/// Runs one stage under the same rules as a node, with state in memory and a clock that
/// moves only when told to.
///
/// ```
/// use stagehost::{Context, Harness, Message, Verdict};
///
/// let mut stage = Harness::new(|cx: &mut Context| match cx.payload() {
///     b"" => Verdict::drop("empty"),
///     _ => Verdict::Continue,
/// });
/// assert_eq!(stage.process(Message::new("note", "")).verdict, Verdict::drop("empty"));
/// ```
pub struct Harness {
    walk: Walk,
    slots: Vec<Slot>,
    records: mpsc::Receiver<Record>,
}

/// What one call of a stage came to.
#[derive(Debug)]
#[non_exhaustive]
pub struct Trial {
    /// The stage's answer, or the failure that it caused.
    pub verdict: Verdict,
    /// The message as it then stood.
    pub message: Message,
    /// The children that stand.
    pub children: Vec<Message>,
    /// What the stage warned of.
    pub warnings: Vec<String>,
}

impl Harness {
    /// A node named `test`, on which `stage` is all there is.
    pub fn new(stage: impl Stage) -> Self {
        let seat = Seat { name: "stage".into(), ..Seat::default() };
        Self::of(vec![Slot { seat, stage: Box::new(stage) }], Env::alone())
    }

    pub(crate) fn of(slots: Vec<Slot>, env: Env) -> Self {
        let (outlet, records) = mpsc::channel();
        Self { walk: Walk::new(env, Box::new(Nothing), Box::new(outlet)), slots, records }
    }

    /// Sets a trait of the node's personality.
    #[must_use]
    pub fn with_personality(mut self, name: &str, value: u8) -> Self {
        Arc::make_mut(&mut self.walk.env.personality).insert(name.into(), value);
        self
    }

    /// Gives the stage a message. One that has no sender yet gets this node's name and time.
    pub fn process(&mut self, mut message: Message) -> Trial {
        if message.from_id().is_empty() {
            message.arrive(&self.walk.env.node, self.walk.env.clock.stamp());
        }
        self.walk.root(&mut self.slots, message, Ticket::default(), None);
        self.trial()
    }

    /// Runs the stage's `tick`.
    pub fn tick(&mut self, closing: bool) -> Trial {
        self.walk.tick(&mut self.slots, Message::new(&self.walk.env.pipeline.clone(), []), closing);
        self.trial()
    }

    /// Moves the clock on.
    pub fn advance(&mut self, time: Duration) {
        self.walk.env.clock.advance(time);
    }

    /// One key of the stage's state.
    pub fn state(&mut self, key: &str) -> Option<Vec<u8>> {
        let (space, now) = (self.slots[0].seat.state, self.walk.env.clock.now());
        self.walk.journal.get(space, key.as_bytes(), now).ok().flatten().map(Vec::from)
    }

    fn trial(&mut self) -> Trial {
        let (children, mut root): (Vec<_>, Vec<_>) =
            self.records.try_iter().partition(|record| matches!(record.role, Role::Child));
        let outcome = root.pop().expect("every call ends in a record").outcome;
        Trial {
            verdict: outcome.verdict,
            message: outcome.message,
            children: children.into_iter().map(|child| child.outcome.message).collect(),
            warnings: outcome.warnings,
        }
    }
}

impl Env {
    /// No node: default limits, and a clock that stands at the present.
    pub fn alone() -> Self {
        Self {
            node: "test".into(),
            pipeline: "test".into(),
            max_message: MAX_MESSAGE.bytes(),
            personality: Arc::default(),
            clock: Arc::new(Clock::paused(Clock::default().now())),
            control: Arc::default(),
        }
    }

    /// Lends a context that belongs to no run, as for a stage's `init`. It reads state
    /// through `reader`, if there is one, and nothing done in it has any effect.
    pub fn aside<T>(
        &self,
        seat: &Seat,
        reader: Option<Box<dyn Reader>>,
        work: impl FnOnce(&mut Context<'_>) -> T,
    ) -> T {
        let reader = reader.unwrap_or_else(|| Box::new(Nothing));
        let mut walk = Walk::new(self.clone(), reader, Box::new(mpsc::channel().0));
        let mut trip = Trip::new(Message::new(&self.pipeline, []));
        work(&mut Context::new(&mut walk, seat, &mut [], &mut trip))
    }
}

/// Nothing ever settles, so the journal holds all state.
impl Outlet for mpsc::Sender<Record> {
    fn put(&mut self, record: Record) -> bool {
        let _ = self.send(record);
        false
    }

    fn wait_for_room(&mut self) {}

    fn hurry(&mut self) {}

    fn settled(&self) -> u64 {
        0
    }

    fn wait_for(&mut self, _: u64) {}
}

/// An empty ledger.
struct Nothing;

impl Reader for Nothing {
    fn get(&mut self, _: Space, _: &[u8], _: u64) -> StorageResult<Option<Bytes>> {
        Ok(None)
    }

    fn keys(
        &mut self,
        _: Space,
        _: &[u8],
        _: Option<&[u8]>,
        _: usize,
        _: u64,
    ) -> StorageResult<Vec<Key>> {
        Ok(Vec::new())
    }

    fn release(&mut self) {}
}
