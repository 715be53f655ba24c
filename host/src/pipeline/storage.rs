//! What the runner needs of the ledger.

use std::sync::Arc;

use bytes::Bytes;
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::invocation::Saved;
use super::{Failure, Note};
use crate::message::{Id, Message};

/// One set of keys, such as a stage's state or a pipeline's dedupe marks.
/// The ledger gives these out by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Space(pub i64);

/// A dedupe mark needs no allocation.
pub(crate) type Key = SmallVec<[u8; 24]>;

#[derive(Clone)]
pub(crate) struct Write {
    pub space: Space,
    pub key: Key,
    /// `None` deletes the key.
    pub value: Option<Bytes>,
    /// From this time on, in nanoseconds since the epoch, the key counts as absent.
    pub expires: Option<u64>,
}

/// A message that `store` keeps.
#[derive(Clone)]
pub(crate) struct Keep {
    pub message: Message,
    pub priority: u8,
    /// The stage's space, if it keeps one message per content key. Reading that space
    /// tells whether such a message is held; writes to it are not stored.
    pub once: Option<Space>,
}

pub(crate) struct DeadLetter {
    /// As it entered the stage.
    pub message: Message,
    pub stage: SmolStr,
    /// Set if only the copy for this destination is left to send.
    pub destination: Option<SmolStr>,
    pub failure: Failure,
    /// It counts against the quota for failures that a stranger can cause.
    pub stranger: bool,
}

/// A copy in the outbox.
#[derive(Clone)]
pub(crate) struct Waiting {
    /// Rises in the order of sending; see [`Storage::next_row`].
    pub row: i64,
    pub stage: SmolStr,
    pub destination: SmolStr,
    pub message: Message,
    /// Shared by the copies of one message, if it has several waiting.
    pub family: Option<i64>,
    /// The message's outcome is already counted.
    pub counted: bool,
    /// How often it has failed.
    pub attempts: u32,
}

/// A copy that leaves the outbox.
pub(crate) struct Finished {
    pub row: i64,
    pub failed: bool,
}

/// One transaction of one pipeline.
#[derive(Default)]
pub(crate) struct Changes {
    /// In order: a later write to a key wins.
    pub writes: Vec<Write>,
    pub keeps: Vec<Keep>,
    /// Signed messages for the node's peers.
    pub gossip: Vec<Message>,
    /// Dead letters to remove, by stage and id, before new ones are written.
    pub revived: Vec<(SmolStr, Id)>,
    pub dead_letters: Vec<DeadLetter>,
    pub waiting: Vec<Waiting>,
    /// Rows that stay in the outbox, each with its new count of attempts.
    pub attempted: Vec<(i64, u32)>,
    pub finished: Vec<Finished>,
    pub invocations: Vec<Arc<Saved>>,
    /// Left out if the rest can only be written without it.
    pub lineage: Vec<Note>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
            && self.keeps.is_empty()
            && self.gossip.is_empty()
            && self.revived.is_empty()
            && self.dead_letters.is_empty()
            && self.waiting.is_empty()
            && self.attempted.is_empty()
            && self.finished.is_empty()
            && self.invocations.is_empty()
            && self.lineage.is_empty()
    }
}

/// The ledger could not be read or written, as when the disk is full.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct StorageError(pub String);

pub(crate) type StorageResult<T> = Result<T, StorageError>;

pub(crate) trait Storage: Send + Sync {
    /// It opens no connection until its first read.
    fn reader(&self) -> Box<dyn Reader>;

    /// The bytes left under the size limit, after pruning if that was less than `wanted`.
    fn make_room(&self, wanted: u64) -> StorageResult<u64>;

    /// Makes all of `changes` durable, or none. It does not check the size limit.
    ///
    /// For each of `changes.finished`, the answer says whether that copy decides its
    /// message's outcome: none is counted yet, and it failed or was the last of its family.
    fn commit(&self, pipeline: &str, changes: &Changes) -> StorageResult<Vec<bool>>;

    /// A number above that of every row in the outbox.
    fn next_row(&self) -> i64;

    /// How many copies wait for a destination.
    fn backlog(&self, pipeline: &str, destination: &str) -> StorageResult<u64>;

    /// The next of them, by priority and age: about `count`, or as many as hold `bytes`.
    fn oldest(
        &self,
        pipeline: &str,
        destination: &str,
        count: usize,
        bytes: usize,
    ) -> StorageResult<Vec<Waiting>>;

    /// The count and the bytes of the pipeline's dead letters that strangers caused.
    fn strangers(&self, pipeline: &str) -> StorageResult<(u64, u64)>;
}

/// Reads keys that have not expired at `now`. From its first read until `release`,
/// it may keep to one snapshot.
pub(crate) trait Reader: Send {
    fn get(&mut self, space: Space, key: &[u8], now: u64) -> StorageResult<Option<Bytes>>;

    /// Up to `limit` keys with `prefix`, in byte order, starting past `after`.
    fn keys(
        &mut self,
        space: Space,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> StorageResult<Vec<Key>>;

    /// Ends the snapshot: the next read sees every commit so far. Cheap if there is none.
    fn release(&mut self);
}
