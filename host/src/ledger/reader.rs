//! Reads keys beside the writer, on a connection of its own.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Result};

use super::ids::Span;
use super::spaces::Table;
use super::writer::execute;
use super::{Ledger, column_time, schema};
use crate::pipeline::{Key, Reader, Space, StorageResult};

/// It keeps one snapshot until it is released, or until the writer starts the log over.
pub(super) struct LedgerReader {
    /// Only a checkpoint contends for this lock.
    db: Option<Arc<Mutex<Connection>>>,
    has_read: bool,
    spans: Vec<(Space, Arc<Span>)>,
    /// Last, because the writer must close last to fold the log into the main file.
    ledger: Arc<Ledger>,
}

/// The connections of all readers.
#[derive(Default)]
pub(super) struct Snapshots(Mutex<Vec<Weak<Mutex<Connection>>>>);

impl Snapshots {
    fn add(&self, db: Connection) -> Arc<Mutex<Connection>> {
        let db = Arc::new(Mutex::new(db));
        let mut all = self.0.lock();
        all.retain(|db| db.strong_count() > 0);
        all.push(Arc::downgrade(&db));
        db
    }

    pub fn end_all(&self) {
        for db in self.0.lock().iter().filter_map(Weak::upgrade) {
            let _ = end_snapshot(&db.lock());
        }
    }
}

impl LedgerReader {
    pub fn new(ledger: Arc<Ledger>) -> Self {
        Self { db: None, has_read: false, spans: Vec::new(), ledger }
    }

    fn read<T>(&mut self, work: impl FnOnce(&Connection) -> Result<T>) -> StorageResult<T> {
        let db = match &mut self.db {
            Some(db) => db,
            none => {
                let db = schema::connect(&self.ledger.path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
                none.insert(self.ledger.snapshots.add(db))
            }
        };
        let db = db.lock();
        self.has_read = true;
        if db.is_autocommit() {
            execute(&db, "BEGIN", [])?;
        }
        Ok(work(&db)?)
    }

    fn may_hold_id(&mut self, space: Space, key: &[u8]) -> bool {
        if let Some((_, span)) = self.spans.iter().find(|(known, _)| *known == space) {
            return span.may_hold(key);
        }
        let Some(span) = self.ledger.id_spaces.span(space) else { return true };
        let may_hold = span.may_hold(key);
        self.spans.push((space, span));
        may_hold
    }
}

impl Reader for LedgerReader {
    fn get(&mut self, space: Space, key: &[u8], now: u64) -> StorageResult<Option<Bytes>> {
        let sql = match Table::of(space) {
            Table::Keys => return self.read(|db| value(db, space, key, now)),
            Table::Ids if !self.may_hold_id(space, key) => return Ok(None),
            Table::Ids => "SELECT 1 FROM ids WHERE space = ?1 AND key = ?2",
            Table::Messages => {
                "SELECT 1 FROM messages WHERE once = ?1 AND content_key = CAST(?2 AS TEXT)"
            }
        };
        self.read(|db| Ok(db.prepare_cached(sql)?.exists((space.0, key))?.then(Bytes::new)))
    }

    fn keys(
        &mut self,
        space: Space,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> StorageResult<Vec<Key>> {
        let sql = match Table::of(space) {
            Table::Keys => {
                "SELECT key, expires FROM keys WHERE space = ?1 AND key >= ?2 ORDER BY key"
            }
            Table::Ids => "SELECT key, NULL FROM ids WHERE space = ?1 AND key >= ?2 ORDER BY key",
            Table::Messages => {
                "SELECT content_key, NULL FROM messages
                 WHERE once = ?1 AND content_key >= CAST(?2 AS TEXT) ORDER BY content_key"
            }
        };
        let start = after.map_or(prefix, |after| after.max(prefix));
        self.read(|db| {
            let mut select = db.prepare_cached(sql)?;
            let mut rows = select.query((space.0, start))?;
            let mut keys = Vec::new();
            while keys.len() < limit
                && let Some(row) = rows.next()?
            {
                let (key, expires) = (row.get_ref(0)?.as_bytes()?, row.get::<_, Option<i64>>(1)?);
                if !key.starts_with(prefix) {
                    break;
                }
                if Some(key) != after && expires.is_none_or(|time| column_time(now) < time) {
                    keys.push(Key::from_slice(key));
                }
            }
            Ok(keys)
        })
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.has_read) {
            // A snapshot that will not end goes with its connection.
            self.db.take_if(|db| end_snapshot(&db.lock()).is_err());
        }
    }
}

fn value(db: &Connection, space: Space, key: &[u8], now: u64) -> Result<Option<Bytes>> {
    let sql = "SELECT value FROM keys
               WHERE space = ?1 AND key = ?2 AND (expires IS NULL OR expires > ?3)";
    db.prepare_cached(sql)?
        .query_row((space.0, key, column_time(now)), |row| {
            row.get::<_, Vec<u8>>(0).map(Bytes::from)
        })
        .optional()
}

fn end_snapshot(db: &Connection) -> Result<()> {
    if db.is_autocommit() { Ok(()) } else { execute(db, "ROLLBACK", []).map(drop) }
}
