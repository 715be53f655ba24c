//! Messages that failed.

use rusqlite::{Connection, Result};

use super::writer::{execute, integer};
use super::{Ledger, lineage};
use crate::message::{Id, Stored};
use crate::pipeline::{DeadLetter, Failure, StorageResult};

impl Ledger {
    /// The number of the newest dead letter, or 0.
    pub fn last_dead_letter(&self) -> StorageResult<i64> {
        self.read(|db| integer(db, "SELECT coalesce(max(number), 0) FROM dead_letters", []))
    }

    /// How many of those after `number` are still there.
    pub fn dead_letters_after(&self, number: i64) -> StorageResult<u64> {
        let sql = "SELECT count(*) FROM dead_letters WHERE number > ?1";
        Ok(self.read(|db| integer(db, sql, [number]))?.cast_unsigned())
    }
}

pub(super) fn insert(
    db: &Connection,
    pipeline: &str,
    time: i64,
    letters: &[(&DeadLetter, Stored)],
) -> Result<()> {
    let sql = "INSERT INTO dead_letters (pipeline, stage, destination, reason, stranger_bytes,
                   time, id, kind, detail, local, envelope, tree, trip)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13)";
    for (letter, Stored { envelope, local }) in letters {
        let DeadLetter { message, stage, destination, failure, stranger } = letter;
        let size = message.kind().len() + failure.detail().len() + local.len() + envelope.len();
        let (tree, trip) = lineage::place_of(message);
        let row = (
            pipeline,
            stage.as_str(),
            destination.as_deref(),
            failure.reason().as_str(),
            stranger.then_some(size as i64),
            time,
            message.id().0,
            message.kind(),
            failure.detail(),
            local,
            envelope,
            tree,
            trip,
        );
        execute(db, sql, row)?;
    }
    Ok(())
}

/// From the newest back, which is where it is.
pub(super) fn remove(db: &Connection, pipeline: &str, stage: &str, id: Id) -> Result<()> {
    let sql = "DELETE FROM dead_letters WHERE number = (
                   SELECT number FROM dead_letters WHERE pipeline = ?1 AND stage = ?2 AND id = ?3
                   ORDER BY number DESC LIMIT 1)";
    execute(db, sql, (pipeline, stage, id.0)).map(drop)
}

/// Copies a row of the outbox as it is, so that it need not be readable.
pub(super) fn copy_from_outbox(
    db: &Connection,
    row: i64,
    time: i64,
    failure: &Failure,
) -> Result<()> {
    let sql = "INSERT INTO dead_letters
                   (pipeline, stage, destination, reason, time, id, kind, detail, local, envelope,
                    tree, trip)
               SELECT pipeline, stage, nullif(destination, '@' || stage),
                   ?2, ?3, id, kind, ?4, local, envelope, tree, trip
               FROM outbox WHERE number = ?1";
    execute(db, sql, (row, failure.reason().as_str(), time, failure.detail())).map(drop)
}

/// It reads only the index of strangers' letters, which their quota keeps short.
pub(super) fn of_strangers(db: &Connection, pipeline: &str) -> Result<(u64, u64)> {
    let sql = "SELECT count(*), coalesce(sum(stranger_bytes), 0) FROM dead_letters
               WHERE pipeline = ?1 AND stranger_bytes IS NOT NULL";
    db.prepare_cached(sql)?.query_row([pipeline], |row| {
        Ok((row.get::<_, i64>(0)?.cast_unsigned(), row.get::<_, i64>(1)?.cast_unsigned()))
    })
}
