//! The size limit.

use std::sync::atomic::Ordering::Relaxed;

use rusqlite::{Connection, Result};

use super::writer::integer;
use super::{Ledger, keys, messages};
use crate::pipeline::StorageResult;

/// Pruning frees this share of the limit beyond what is wanted, so that it runs seldom.
const SLACK_SHARE: u64 = 32;
const MAX_SLACK: u64 = 4 << 20;

/// Set when the file is created.
pub(super) const PAGE: u64 = 4096;

impl Ledger {
    pub(super) fn room_for(&self, wanted: u64) -> StorageResult<u64> {
        let limit = self.limit.load(Relaxed);
        let used = || self.used.load(Relaxed);
        let fits = || used().saturating_add(wanted) <= limit;

        // Even when it deletes nothing, this measures again: another process may have made room.
        while !fits() && self.write(|db| keys::delete_expired(db, self.clock.now()))? {}

        let goal = limit.saturating_sub(wanted).saturating_sub(slack(limit));
        if !fits() {
            self.prune_lineage(goal)?;
        }

        if !fits() && used().saturating_sub(self.read(messages::prunable)?) < limit {
            let prune = |db: &_| messages::prune(db, used().saturating_sub(goal));
            while used() > goal && self.write(prune)? {}
        }
        Ok(limit.saturating_sub(used()))
    }
}

pub(super) fn slack(limit: u64) -> u64 {
    (limit / SLACK_SHARE).min(MAX_SLACK)
}

/// The file's size without its free pages. SQLite keeps both counts in the file's header.
pub(super) fn bytes_in_use(db: &Connection) -> Result<u64> {
    let all = integer(db, "PRAGMA page_count", [])?.cast_unsigned() * PAGE;
    Ok(all.saturating_sub(bytes_free(db)?))
}

pub(super) fn bytes_free(db: &Connection) -> Result<u64> {
    Ok(integer(db, "PRAGMA freelist_count", [])?.cast_unsigned() * PAGE)
}
