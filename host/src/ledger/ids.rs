//! The ids that `dedupe` has seen, in order of their timestamps.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension, Params, Result};

use super::Ledger;
use super::spaces::Table;
use super::writer::{execute, integer};
use crate::message::Message;
use crate::pipeline::{Space, StorageResult, Write};

const KIND: &str = "ids";

/// Starting a statement costs more than adding a mark, so one statement adds this many.
const PER_INSERT: usize = 32;

/// The most marks that one transaction prunes.
pub(super) const PER_PRUNE: i64 = 20_000;

/// A `dedupe` stage's marks. A key is the message's timestamp, big-endian, and then its id.
///
/// Marks are pruned by the longest window among the handles that are alive, and not at all
/// while there is none. So a handle made for a config that is then refused harms nothing.
#[derive(Clone)]
pub(crate) struct IdMarks {
    pub space: Space,
    window: Arc<u64>,
    span: Arc<Span>,
}

impl IdMarks {
    /// A message from before this time cannot be checked.
    ///
    /// Ask after finding its mark absent, and not only before: pruning may run in between.
    pub fn horizon(&self, now: u64) -> u64 {
        self.span.horizon.load(Acquire).max(now.saturating_sub(*self.window))
    }
}

/// The times between which a space has its marks. Each rises before the commit that it covers.
pub(super) struct Span {
    /// No mark from this time on has been pruned.
    horizon: AtomicU64,
    /// No mark is later than this.
    newest: AtomicU64,
}

impl Span {
    /// Most messages are newer than every mark, and so need no search.
    pub fn may_hold(&self, key: &[u8]) -> bool {
        timestamp(key) <= self.newest.load(Acquire)
    }
}

/// The spaces that have been asked for since the ledger was opened.
#[derive(Default)]
pub(super) struct IdSpaces(Mutex<HashMap<Space, IdSpace>>);

struct IdSpace {
    span: Arc<Span>,
    windows: Vec<Weak<u64>>,
}

impl IdSpaces {
    pub fn span(&self, space: Space) -> Option<Arc<Span>> {
        self.0.lock().get(&space).map(|known| known.span.clone())
    }

    /// Each space in use, with the time before which its marks are due.
    fn cutoffs(&self, now: u64) -> Vec<(Space, Arc<Span>, u64)> {
        let spaces = self.0.lock();
        let cutoffs = spaces.iter().filter_map(|(&space, IdSpace { span, windows })| {
            let longest = windows.iter().filter_map(Weak::upgrade).max()?;
            Some((space, span.clone(), now.saturating_sub(*longest)))
        });
        cutoffs.collect()
    }

    /// Applies `writes`, which are of one space and in order of their keys.
    pub fn write(&self, db: &Connection, space: Space, writes: &[&Write]) -> Result<()> {
        static INSERT_MANY: LazyLock<String> = LazyLock::new(|| {
            format!("INSERT OR IGNORE INTO ids VALUES {}", ["(?1, ?)"; PER_INSERT].join(", "))
        });
        if let (Some(span), Some(last)) = (self.span(space), writes.last()) {
            span.newest.fetch_max(timestamp(&last.key), Release);
        }
        for chunk in writes.chunks(PER_INSERT) {
            if chunk.len() == PER_INSERT && chunk.iter().all(|write| write.value.is_some()) {
                let mut insert = db.prepare_cached(&INSERT_MANY)?;
                insert.raw_bind_parameter(1, space.0)?;
                for (index, write) in chunk.iter().enumerate() {
                    insert.raw_bind_parameter(index + 2, &write.key[..])?;
                }
                insert.raw_execute()?;
                continue;
            }
            for write in chunk {
                let sql = match write.value {
                    Some(_) => "INSERT OR IGNORE INTO ids VALUES (?1, ?2)",
                    None => "DELETE FROM ids WHERE space = ?1 AND key = ?2",
                };
                execute(db, sql, (space.0, &write.key[..]))?;
            }
        }
        Ok(())
    }
}

impl Ledger {
    pub fn id_marks(
        &self,
        pipeline: &str,
        stage: &str,
        window: Duration,
    ) -> StorageResult<IdMarks> {
        let space = self.space(Table::Ids, KIND, pipeline, stage)?;
        let window = Arc::new(u64::try_from(window.as_nanos()).unwrap_or(u64::MAX));
        self.read(|db| {
            let sql = "SELECT coalesce(max(horizon), 0) FROM spaces
                       WHERE kind = ?1 AND pipeline = ?2 AND name = ?3";
            let horizon = integer(db, sql, (KIND, pipeline, stage))?.cast_unsigned().into();
            let sql = "SELECT key FROM ids WHERE space = ?1 ORDER BY key DESC LIMIT 1";
            let newest = find_key(db, sql, [space.0])?.map_or(0, |key| timestamp(&key)).into();

            let mut spaces = self.id_spaces.0.lock();
            let known = spaces.entry(space).or_insert_with(|| IdSpace {
                span: Arc::new(Span { horizon, newest }),
                windows: Vec::new(),
            });
            known.windows.retain(|window| window.strong_count() > 0);
            known.windows.push(Arc::downgrade(&window));
            Ok(IdMarks { space, window, span: known.span.clone() })
        })
    }

    /// Whether a `dedupe` stage has the id of this message.
    pub fn has_seen(&self, pipeline: &str, stage: &str, message: &Message) -> StorageResult<bool> {
        let sql = "SELECT 1 FROM spaces JOIN ids USING (space)
                   WHERE kind = ?1 AND pipeline = ?2 AND name = ?3 AND key = ?4";
        let key = [&message.timestamp().to_be_bytes()[..], &message.id().0].concat();
        self.read(|db| db.prepare_cached(sql)?.exists((KIND, pipeline, stage, key)))
    }

    pub(super) fn prune_ids(&self, now: u64) -> StorageResult<()> {
        for (space, span, cutoff) in self.id_spaces.cutoffs(now) {
            while self.read(|db| last_due(db, space, cutoff))?.is_some() {
                self.write(|db| prune(db, space, &span, cutoff))?;
            }
        }
        Ok(())
    }
}

/// The horizon rises only to the last mark that goes, and not to `cutoff`. A clock that jumps
/// years ahead and comes back thus leaves it in the past.
fn prune(db: &Connection, space: Space, span: &Span, cutoff: u64) -> Result<()> {
    let sql = "SELECT key FROM ids WHERE space = ?1 AND key < ?2 ORDER BY key LIMIT 1 OFFSET ?3";
    let end_of_batch = find_key(db, sql, (space.0, cutoff.to_be_bytes(), PER_PRUNE - 1))?;
    let Some(last) = end_of_batch.or(last_due(db, space, cutoff)?) else { return Ok(()) };
    let past_last = timestamp(&last).saturating_add(1);
    let horizon = span.horizon.fetch_max(past_last, Release).max(past_last);
    let sql = "UPDATE spaces SET horizon = ?3 WHERE kind = ?1 AND space = ?2";
    execute(db, sql, (KIND, space.0, horizon.cast_signed()))?;
    execute(db, "DELETE FROM ids WHERE space = ?1 AND key <= ?2", (space.0, last))?;
    Ok(())
}

fn last_due(db: &Connection, space: Space, cutoff: u64) -> Result<Option<Vec<u8>>> {
    let sql = "SELECT key FROM ids WHERE space = ?1 AND key < ?2 ORDER BY key DESC LIMIT 1";
    find_key(db, sql, (space.0, cutoff.to_be_bytes()))
}

fn find_key(db: &Connection, sql: &str, params: impl Params) -> Result<Option<Vec<u8>>> {
    db.prepare_cached(sql)?.query_row(params, |row| row.get(0)).optional()
}

fn timestamp(key: &[u8]) -> u64 {
    key.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}
