//! What the stages decided for one message, with its effects still to be carried out.

use std::sync::{Arc, mpsc::SyncSender};

use smallvec::SmallVec;
use smol_str::SmolStr;
use tokio_util::sync::CancellationToken;

use super::invocation::{Leg, Saved};
use super::parking::Parking;
use super::pledge::Pledges;
use super::{Failure, Keep, Outcome, Ticket, Write};
use crate::message::{Id, Message, Trace};

/// An input and all its descendants form a tree. Its records come in the order in which they
/// ended, so the root's is last.
pub(crate) struct Record {
    pub outcome: Outcome,
    pub role: Role,
    /// Rises with each tree of one thread.
    pub tree: u64,
    pub refusable: bool,
    pub prepaid: bool,
    /// If it is not taken, it comes again: its input still has it, or it is a tick.
    pub returnable: bool,
    pub cancel: Option<CancellationToken>,
    /// It stopped where a stranger can bring a message.
    pub exposed: bool,
    pub effects: Effects,
}

pub(crate) enum Role {
    /// It carries the writes of its whole tree.
    Root(Ticket, Vec<Write>),
    /// The blank message of a tick. It is a root too, but has no outcome to count.
    Tick(Vec<Write>),
    Child,
    /// The message is still under way, and waits to hear that its copies are safe.
    Midway(SyncSender<Result<(), (SmolStr, Failure)>>),
}

#[derive(Default)]
pub(crate) struct Effects {
    /// The stage that fails if the ledger has no room for them.
    pub writer: SmolStr,
    /// The stage and id of a dead letter that this message takes the place of.
    pub revives: Option<Box<(SmolStr, Id)>>,
    pub parking: Parking,
    pub leg: Option<Box<Leg>>,
    pub trace: Option<Arc<Trace>>,
    /// As it was signed, if it is to be gossiped.
    pub spreads: Option<Message>,
    pub sends: SmallVec<[Outgoing; 1]>,
    pub keeps: SmallVec<[Keep; 1]>,
    /// Once it is filed, a root has those of its whole tree.
    pub pledges: Pledges,
}

/// A copy for a destination, as the message stood at the sending stage.
pub(crate) struct Outgoing {
    /// An index into the pipeline's destinations.
    pub lane: usize,
    pub message: Message,
    pub fate: Fate,
}

pub(crate) enum Fate {
    /// Not yet sent, and never to be if an earlier stage's copy has failed.
    Due,
    Confirmed,
    /// It goes to the outbox as this row, because of a failure or to keep its order.
    Waits {
        row: i64,
        why: Option<Box<Failure>>,
        attempts: u32,
    },
    Failed(Box<Failure>),
}

impl Fate {
    pub fn needs_a_row(&self) -> bool {
        matches!(self, Self::Waits { .. } | Self::Failed(_))
    }
}

impl Record {
    pub fn writes(&self) -> &[Write] {
        match &self.role {
            Role::Root(_, writes) | Role::Tick(writes) => writes,
            Role::Child | Role::Midway(_) => &[],
        }
    }

    /// Whether it waits in the outbox for a stage.
    pub fn is_parked(&self) -> bool {
        self.effects.parking.failures.is_some()
    }

    pub fn saved(&self) -> Option<&Arc<Saved>> {
        self.effects.leg.as_ref()?.saved.as_ref()
    }

    /// Its caller has been turned away meanwhile.
    pub fn is_withdrawn(&self) -> bool {
        matches!(&self.role, Role::Root(Ticket { ack: Some(ack), .. }, _) if ack.is_withdrawn())
    }

    pub fn ends_tree(&self) -> bool {
        matches!(self.role, Role::Root(..) | Role::Tick(_))
    }

    /// Roughly the memory that it holds.
    pub fn weight(&self) -> usize {
        let writes: usize = self.writes().iter().map(Write::weight).sum();
        let last = &self.outcome.message;
        let Effects { sends, keeps, spreads, .. } = &self.effects;
        let copies = sends
            .iter()
            .map(|copy| &copy.message)
            .chain(keeps.iter().map(|keep| &keep.message))
            .chain(spreads);
        let earlier: usize = copies.filter(|copy| !copy.is(last)).map(Message::weight).sum();
        size_of::<Self>()
            + last.weight()
            + earlier
            + writes
            + self.saved().map_or(0, |it| it.weight())
    }
}

impl Write {
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.key.len() + self.value.as_ref().map_or(0, |value| value.len())
    }
}

/// Where the runner leaves its records.
pub(crate) trait Outlet: Send {
    /// Answers whether so much is unsettled that the runner must `wait_for_room`.
    fn put(&mut self, record: Record) -> bool;

    /// The same, for a record that no other is about to follow.
    fn put_last(&mut self, record: Record) -> bool {
        self.put(record)
    }

    fn wait_for_room(&mut self);

    /// No more is coming just now, so what was put should not wait for company.
    fn hurry(&mut self);

    /// The last that is committed or refused of the trees of the same thread as `tree`.
    fn settled(&self, tree: u64) -> u64;

    /// Waits until `tree` is settled, or the node halts.
    fn wait_for(&mut self, tree: u64);

    /// The same, for every tree of any thread that has ended so far.
    fn wait_for_all(&mut self);
}
