//! A stage alone, or the stages of a pipeline, with no node.

mod acting;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;

use super::record::{Outlet, Record, Role};
use super::trip::Trip;
use super::walk::Walk;
use super::{
    Context, Env, Failure, Form, Intake, Key, Outcome, Reader, Reason, Seat, Slot, Space, Stage,
    StorageResult, Ticket, Verdict,
};
use crate::message::{Clock, Message};
use crate::settings::Size;

/// The default of `max-message`.
pub(crate) const MAX_MESSAGE: Size = Size::mib(16);
/// A node sends children on as they are flushed, and a harness has to hold them all.
const MAX_CHILDREN: Size = Size::mib(1024);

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
    has_written: bool,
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

/// What one input, or one round of ticks, came to in all the stages.
pub(crate) struct Passage {
    pub outcome: Outcome,
    pub children: Vec<Outcome>,
    /// The copies for destinations, each after the number of its destination.
    pub sent: Vec<(usize, Message)>,
}

impl Harness {
    /// A node named `test`, on which `stage` is all there is.
    pub fn new(stage: impl Stage) -> Self {
        let seat = Seat { name: "stage".into(), ..Seat::default() };
        Self::of(vec![Slot { seat, stage: Box::new(stage) }], Env::alone())
    }

    pub(crate) fn of(slots: Vec<Slot>, env: Env) -> Self {
        let (outlet, records) = Collector::new();
        let walk = Walk::new(env, Box::new(Nothing), Box::new(outlet));
        Self { walk, slots, records, has_written: false }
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
        let Passage { outcome, children, .. } = self.passage();
        Trial {
            verdict: outcome.verdict,
            message: outcome.message,
            children: children.into_iter().map(|child| child.message).collect(),
            warnings: outcome.warnings,
        }
    }
}

/// For the stages of a whole pipeline.
impl Harness {
    pub(crate) fn env(&self) -> &Env {
        &self.walk.env
    }

    /// Whether any stage has written state or marks.
    pub(crate) fn has_written(&self) -> bool {
        self.has_written
    }

    /// Takes an input as a pipeline with this `intake` does, and carries it from the slot `first`.
    pub(crate) fn admit(
        &mut self,
        intake: &Intake,
        mut message: Message,
        form: &Form,
        first: usize,
    ) -> Passage {
        let stopped = intake.admit(&mut message, form, &self.walk.env);
        self.walk.root(&mut self.slots[first..], message, Ticket::default(), stopped);
        self.passage()
    }

    /// Each slot that has a `tick` interval.
    pub(crate) fn intervals(&self) -> impl Iterator<Item = (usize, Duration)> {
        self.slots.iter().enumerate().filter_map(|(at, slot)| Some((at, slot.stage.interval()?)))
    }

    /// What no tick at all comes to.
    pub(crate) fn idle(&mut self, intake: &Intake) -> Passage {
        self.walk.root(&mut [], intake.blank(), Ticket::default(), None);
        self.passage()
    }

    /// Ticks each stage from the slot `first`, in order, so that what one lets go reaches the
    /// next before its tick.
    pub(crate) fn tick_all(&mut self, intake: &Intake, closing: bool, first: usize) -> Passage {
        let mut all = self.idle(intake);
        (first..self.slots.len()).for_each(|slot| self.tick_one(intake, closing, slot, &mut all));
        all
    }

    /// Adds what it comes to to `all`, whose outcome is that of the first tick that fails.
    pub(crate) fn tick_one(
        &mut self,
        intake: &Intake,
        closing: bool,
        slot: usize,
        all: &mut Passage,
    ) {
        if self.slots[slot].seat.duty.is_some() {
            return;
        }
        self.walk.tick(&mut self.slots[slot..], intake.blank(), closing);
        let Passage { outcome, children, sent } = self.passage();
        all.children.extend(children);
        all.sent.extend(sent);
        all.outcome.warnings.extend(outcome.warnings);
        if all.outcome.verdict == Verdict::Continue && outcome.verdict != Verdict::Continue {
            (all.outcome.stage, all.outcome.verdict) = (outcome.stage, outcome.verdict);
        }
    }

    /// All the state of the stage with this name.
    pub(crate) fn state_of(&mut self, stage: &str) -> Vec<(Key, Bytes)> {
        let Some(slot) = self.slots.iter().find(|slot| slot.seat.name == stage) else {
            return Vec::new();
        };
        let (journal, space) = (&mut self.walk.journal, slot.seat.state);
        let now = self.walk.env.clock.now();
        let keys = journal.keys(space, &[], None, usize::MAX, now).unwrap_or_default();
        let entry = |key: Key| journal.get(space, &key, now).ok()?.map(|value| (key, value));
        keys.into_iter().filter_map(entry).collect()
    }

    fn passage(&mut self) -> Passage {
        let (mut root, mut children, mut sent) = (None, Vec::new(), Vec::new());
        for record in self.records.try_iter() {
            self.has_written |= !record.writes().is_empty();
            let Record { outcome, role, effects, .. } = record;
            sent.extend(effects.sends.into_iter().map(|copy| (copy.lane, copy.message)));
            match role {
                Role::Root(..) | Role::Tick(_) => root = Some(outcome),
                Role::Child => children.push(outcome),
                Role::Midway(_) => {}
            }
        }
        Passage { outcome: root.expect("every call ends in a record"), children, sent }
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
            lineage: None,
            bus: Arc::default(),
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
        let mut walk = Walk::new(self.clone(), reader, Box::new(Collector::new().0));
        let mut trip = Trip::new(Message::new(&self.pipeline, []));
        work(&mut Context::new(&mut walk, seat, &mut [], &mut trip))
    }
}

/// Takes every copy as confirmed. Nothing ever settles, so the journal holds all state.
struct Collector {
    records: mpsc::Sender<Record>,
    /// The weight of the children of the tree in hand.
    held: usize,
}

impl Collector {
    fn new() -> (Self, mpsc::Receiver<Record>) {
        let (records, receiver) = mpsc::channel();
        (Self { records, held: 0 }, receiver)
    }
}

impl Outlet for Collector {
    fn put(&mut self, mut record: Record) -> bool {
        if let Role::Midway(reply) = &record.role {
            let _ = reply.send(Ok(()));
        }
        if !record.ends_tree() {
            self.held += record.weight();
        } else if std::mem::take(&mut self.held) > MAX_CHILDREN.bytes() {
            let detail = format_args!("a test holds at most {MAX_CHILDREN} of children");
            record.outcome.verdict = Failure::new(Reason::TooLarge, detail).into();
        }
        if self.held <= MAX_CHILDREN.bytes() {
            let _ = self.records.send(record);
        }
        false
    }

    fn wait_for_room(&mut self) {}

    fn hurry(&mut self) {}

    fn settled(&self, _: u64) -> u64 {
        0
    }

    fn wait_for(&mut self, _: u64) {}

    fn wait_for_all(&mut self) {}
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
