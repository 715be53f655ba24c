//! Transactions on the one connection that writes, and the bound on their log.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;
use rusqlite::{Connection, Params, Result};

use super::spaces::Unsaved;
use super::{Ledger, room, schema};
use crate::pipeline::StorageResult;

/// The write-ahead log starts over after the commit that takes it past this size.
pub(super) const MAX_LOG: u64 = 16 << 20;

/// The most rows, and the bytes past which no more are taken, in one transaction of upkeep.
pub(super) const BATCH_ROWS: usize = 2000;
pub(super) const BATCH_BYTES: usize = 8 << 20;

pub(super) struct Writer {
    pub db: Connection,
    pub unsaved: Unsaved,
    pub saved_stamp: u64,
    log: PathBuf,
}

impl Writer {
    pub fn new(db: Connection, path: &Path) -> Result<Self> {
        let saved_stamp = integer(&db, "SELECT last_stamp FROM node", [])?.cast_unsigned();
        // SQLite puts the log beside the target of a symbolic link.
        let log = schema::log_of(&path.canonicalize().unwrap_or_else(|_| path.into()));
        Ok(Self { unsaved: Unsaved::after(&db)?, db, saved_stamp, log })
    }

    /// Some errors end the transaction themselves, and some leave it open.
    fn roll_back(&self) -> Result<()> {
        if self.db.is_autocommit() { Ok(()) } else { self.db.execute_batch("ROLLBACK") }
    }
}

impl Ledger {
    /// Runs `work` in a transaction. If that changes no row, nothing is written.
    pub(super) fn write<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> StorageResult<T> {
        let mut writer = self.writer.lock();
        let result = self.transact(&mut writer, work);
        if result.is_err() {
            // If this fails too, the next transaction starts by trying again.
            let _ = writer.roll_back();
        }
        // On a full disk, a log that starts over has room that it could not grow into.
        if result.is_err() || writer.log.metadata().is_ok_and(|log| log.len() > MAX_LOG) {
            self.checkpoint(&writer.db);
        }
        // Upkeep writes in a loop, and must not keep a pipeline waiting for all of it.
        MutexGuard::unlock_fair(writer);
        Ok(result?)
    }

    /// Runs `work` on what is committed, between two transactions.
    pub(super) fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> StorageResult<T> {
        let writer = self.writer.lock();
        writer.roll_back()?;
        Ok(work(&writer.db)?)
    }

    fn transact<T>(
        &self,
        writer: &mut Writer,
        work: impl FnOnce(&Connection) -> Result<T>,
    ) -> Result<T> {
        writer.roll_back()?;
        let db = &writer.db;
        let before = db.total_changes();
        execute(db, "BEGIN IMMEDIATE", [])?;
        let answer = work(db)?;
        let changed = db.total_changes() != before;
        let stamp = self.clock.last_stamp();
        if changed {
            writer.unsaved.save(db)?;
            if stamp != writer.saved_stamp {
                execute(db, "UPDATE node SET last_stamp = ?1", [stamp.cast_signed()])?;
            }
        }
        let used = room::bytes_in_use(db)?;
        execute(db, "COMMIT", [])?;
        self.used.store(used, Relaxed);
        if changed {
            writer.unsaved.clear();
            writer.saved_stamp = stamp;
        }
        Ok(answer)
    }

    /// Copies the log into the main file, so that the next commit starts it over.
    ///
    /// A busy pipeline always holds some snapshot, which would prevent that for ever. One from
    /// before the last commit holds the copy back, and one from before the copy's end holds the
    /// log; so snapshots are ended on both sides of it.
    fn checkpoint(&self, db: &Connection) {
        self.snapshots.end_all();
        if let Err(error) = db.query_one("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(())) {
            // Nothing is lost: the log stays, and the next commit tries again.
            tracing::debug!("cannot copy the ledger's log into its main file: {error}");
        }
        self.snapshots.end_all();
    }
}

/// Answers how many rows the statement changed.
pub(super) fn execute(db: &Connection, sql: &str, params: impl Params) -> Result<usize> {
    db.prepare_cached(sql)?.execute(params)
}

/// The answer to a query for one integer.
pub(super) fn integer(db: &Connection, sql: &str, params: impl Params) -> Result<i64> {
    db.prepare_cached(sql)?.query_row(params, |row| row.get(0))
}
