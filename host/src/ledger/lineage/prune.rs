//! Prunes lineage a tree at a time: by age, and for room.

use std::sync::atomic::Ordering::Relaxed;

use rusqlite::{Connection, OptionalExtension, Result};

use super::mark_partial;
use crate::ledger::room::{bytes_in_use, slack};
use crate::ledger::writer::{BATCH_ROWS, execute};
use crate::ledger::{Ledger, column_time};
use crate::pipeline::StorageResult;

/// The most trips of one tree that go in one step.
const STEP: usize = 100;

impl Ledger {
    pub(in crate::ledger) fn tidy_lineage(&self) -> StorageResult<()> {
        self.make_up_arrears()?;
        let now = column_time(self.clock.now());
        while self.write(|db| expire(db, now))? {}
        Ok(())
    }

    /// Prunes until the ledger is down to `goal` bytes, or holds no lineage.
    pub(in crate::ledger) fn prune_lineage(&self, goal: u64) -> StorageResult<()> {
        while self.write(|db| prune(db, goal, BATCH_ROWS))? {}
        Ok(())
    }

    /// In the transaction that has added `trips`, so that no input finds the ledger full of them.
    pub(super) fn keep_lineage_within_limit(&self, db: &Connection, trips: usize) -> Result<()> {
        let limit = self.limit.load(Relaxed);
        if bytes_in_use(db)? >= limit {
            prune(db, limit - slack(limit), 2 * trips + BATCH_ROWS)?;
        }
        Ok(())
    }
}

/// Takes about `most` trips, oldest tree first. Answers whether there is more to do.
fn prune(db: &Connection, goal: u64, most: usize) -> Result<bool> {
    let mut oldest = db.prepare_cached("SELECT min(tree) FROM lineage_trees")?;
    let mut gone = 0;
    while bytes_in_use(db)? > goal
        && let Some(tree) = oldest.query_row([], |row| row.get(0))?
    {
        gone += cut_back(db, tree)?;
        if gone >= most {
            return Ok(true);
        }
    }
    Ok(false)
}

/// One batch. A tree whose work goes on is kept for another term.
fn expire(db: &Connection, now: i64) -> Result<bool> {
    let mut due = db.prepare_cached(
        "SELECT tree, EXISTS (SELECT 1 FROM outbox WHERE tree = it.tree)
             OR EXISTS (SELECT 1 FROM lineage_trips INDEXED BY lineage_pending
                        WHERE tree = it.tree AND state = 'pending')
         FROM lineage_trees AS it WHERE expires < ?1 ORDER BY expires LIMIT 1",
    )?;
    let mut done = 0;
    while done < BATCH_ROWS {
        let extend = "UPDATE lineage_trees SET expires = keep + ?2 WHERE tree = ?1";
        done += match due.query_row([now], |row| row.try_into()).optional()? {
            Some((tree, true)) => execute(db, extend, (tree, now))?,
            Some((tree, false)) => cut_back(db, tree)?,
            None => return Ok(false),
        };
    }
    Ok(true)
}

/// Deletes a tree, or a step's worth of a large one, and counts at least one trip. The first trip
/// goes last, since it tells how the tree has ended.
fn cut_back(db: &Connection, tree: i64) -> Result<usize> {
    let sql = "SELECT trip FROM lineage_trips WHERE tree = ?1 AND trip != ?1
               ORDER BY trip LIMIT 1 OFFSET ?2";
    let stays: Option<i64> =
        db.prepare_cached(sql)?.query_row((tree, STEP as i64), |row| row.get(0)).optional()?;
    match stays {
        Some(_) => mark_partial(db, tree)?,
        None => drop(execute(db, "DELETE FROM lineage_trees WHERE tree = ?1", [tree])?),
    }
    let range = (tree, stays.unwrap_or(i64::MAX), stays.map(|_| tree));
    execute(db, "DELETE FROM lineage WHERE tree = ?1 AND trip < ?2 AND trip IS NOT ?3", range)?;
    let sql = "DELETE FROM lineage_trips WHERE tree = ?1 AND trip < ?2 AND trip IS NOT ?3";
    Ok(execute(db, sql, range)?.max(1))
}
