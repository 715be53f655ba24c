//! Reads a ledger from outside, whether or not its node runs.

use std::ops::RangeInclusive;
use std::path::Path;

use rusqlite::{Connection, ErrorCode, OptionalExtension};

use super::rows::{Entry, Head, Shelf};
use super::writer::integer;
use super::{DataFolder, FILE, Ledger, LedgerError, schema, spaces};
use crate::message::PublicKey;
use crate::pipeline::StorageResult;

/// Each call is one short read, so a slow consumer never keeps the log from starting over.
pub(crate) struct Browser {
    pub(super) db: Connection,
    folder: DataFolder,
}

impl Ledger {
    /// For reads that must not hold up the writer.
    pub fn browser(&self) -> Result<Browser, LedgerError> {
        Browser::open(self.path.parent().unwrap_or(Path::new(".")))
    }
}

impl Browser {
    pub fn open(data: &Path) -> Result<Self, LedgerError> {
        let folder = DataFolder::existing(data)?;
        Ok(Self { db: schema::open_to_read(&data.join(FILE))?, folder })
    }

    pub fn folder(&self) -> &DataFolder {
        &self.folder
    }

    /// The number of the newest row, or 0.
    pub fn last(&self, shelf: Shelf) -> StorageResult<i64> {
        let sql = format!("SELECT coalesce(max(number), 0) FROM {}", shelf.table());
        Ok(integer(&self.db, &sql, [])?)
    }

    /// The first batch of the rows with these numbers.
    pub fn heads(&self, shelf: Shelf, numbers: RangeInclusive<i64>) -> StorageResult<Vec<Head>> {
        Ok(shelf.heads(&self.db, numbers)?)
    }

    /// The last `limit` dead letters before this number, newest first, each with the start of
    /// its detail.
    pub fn newest_dead_letters(
        &self,
        before: i64,
        pipeline: Option<&str>,
        limit: u32,
    ) -> StorageResult<Vec<(Head, String)>> {
        let sql = "SELECT substr(detail, 1, 200) FROM dead_letters WHERE number = ?1";
        let mut detail = self.db.prepare_cached(sql)?;
        let heads = Shelf::DeadLetters.newest(&self.db, before, pipeline, limit)?;
        // A letter that is damaged, or has just gone, must not hide the others.
        let with_detail = |head: Head| {
            let start = detail.query_row([head.number], |row| row.get(0)).unwrap_or_default();
            (head, start)
        };
        Ok(heads.into_iter().map(with_detail).collect())
    }

    /// `None` if the row has gone since its head was read.
    pub fn entry(&self, shelf: Shelf, head: Head) -> StorageResult<Option<Entry>> {
        match shelf.entry(&self.db, head.number) {
            // Long values have pages of their own, so the rows behind may well be sound.
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseCorrupt) => {
                Ok(Some(Entry { head, detail: String::new(), stored: Err(error.to_string()) }))
            }
            // The number of a pruned message may be given out again.
            entry => Ok(entry?.filter(|entry| entry.head.id == head.id)),
        }
    }

    /// The key that a pipeline has pinned for a sender.
    pub fn pinned(&self, pipeline: &str, sender: &str) -> StorageResult<Option<PublicKey>> {
        let sql = "SELECT value FROM spaces JOIN keys USING (space)
                   WHERE kind = ?1 AND pipeline = ?2 AND key = ?3";
        let place = (spaces::PINS, pipeline, sender.as_bytes());
        let key: Option<Vec<u8>> =
            self.db.prepare_cached(sql)?.query_row(place, |row| row.get(0)).optional()?;
        Ok(key.and_then(|key| PublicKey::from_bytes(&key).ok()))
    }
}
