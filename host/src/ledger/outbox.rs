//! Copies that wait for a destination, and messages that wait for a stage.

use rusqlite::{Connection, OptionalExtension, Result, Row};
use smol_str::SmolStr;

use super::writer::{BATCH_BYTES, BATCH_ROWS, execute, integer};
use super::{Ledger, column_time, dead_letters, lineage};
use crate::message::{Priority, Stored};
use crate::pipeline::{
    Failure, Finished, Outcome, PATIENCE, Reason, StorageResult, Waiting, parked_for,
};

/// A row as it is read. Its message is decoded once the connection is free again.
struct Encoded {
    stage: SmolStr,
    family: Option<i64>,
    counted: bool,
    attempts: u32,
    stored: Stored,
}

impl Encoded {
    fn read(row: &Row<'_>) -> Result<Self> {
        Ok(Self {
            stage: row.get_ref(2)?.as_str()?.into(),
            family: row.get(3)?,
            counted: row.get(4)?,
            attempts: row.get(5)?,
            stored: Stored { local: row.get(6)?, envelope: row.get(7)? },
        })
    }

    fn decode(self, row: i64, destination: &SmolStr) -> Result<Waiting, String> {
        let Self { stage, family, counted, attempts, stored } = self;
        let (message, destination) = (stored.restore()?, destination.clone());
        Ok(Waiting { row, stage, destination, message, family, counted, attempts })
    }
}

impl Ledger {
    /// Turns the waiting rows of every destination that is not `live` into dead letters.
    /// Answers each such pipeline and destination, with its count of rows.
    pub fn remove_destinations_except(
        &self,
        live: &[(String, String)],
        ended: &mut dyn FnMut(&Outcome),
    ) -> StorageResult<Vec<(String, String, u64)>> {
        let mut moved = Vec::new();
        for place in self.read(destinations)? {
            if !live.contains(&place) {
                let count = self.abandon(&place.0, &place.1, ended)?;
                moved.push((place.0, place.1, count));
            }
        }
        Ok(moved)
    }

    fn abandon(
        &self,
        pipeline: &str,
        destination: &str,
        ended: &mut dyn FnMut(&Outcome),
    ) -> StorageResult<u64> {
        let (reason, what, name) = match parked_for(destination) {
            Some(stage) => (Reason::StageError, "stage", stage),
            None => (Reason::Unreachable, "destination", destination),
        };
        let failure =
            Failure::new(reason, format_args!("the {what} `{name}` was removed from the config"));
        let mut count = 0;
        loop {
            let rows = self.oldest_waiting(pipeline, destination, BATCH_ROWS, BATCH_BYTES)?;
            if rows.is_empty() {
                return Ok(count);
            }
            count += rows.len() as u64;
            let decides: Vec<_> = self
                .write(|db| rows.iter().map(|copy| self.bury(db, copy.row, &failure)).collect())?;
            for (copy, _) in rows.into_iter().zip(decides).filter(|(_, decides)| *decides) {
                ended(&Outcome::failed(
                    pipeline.into(),
                    copy.stage,
                    copy.message,
                    failure.clone(),
                    true,
                ));
            }
        }
    }

    /// A row that cannot be decoded becomes a dead letter, and those behind it go on.
    pub(super) fn oldest_waiting(
        &self,
        pipeline: &str,
        destination: &str,
        count: usize,
        bytes: usize,
    ) -> StorageResult<Vec<Waiting>> {
        let name = SmolStr::new(destination);
        loop {
            let rows =
                self.read(|db| first_rows(db, pipeline, destination, count, bytes, Encoded::read))?;
            let (mut waiting, mut damaged) = (Vec::with_capacity(rows.len()), Vec::new());
            for (row, encoded) in rows {
                match encoded.map_err(|e| e.to_string()).and_then(|it| it.decode(row, &name)) {
                    Ok(copy) => waiting.push(copy),
                    Err(why) => {
                        let detail = format_args!("its row in the outbox was damaged: {why}");
                        damaged.push((row, Failure::stage_error(detail)));
                    }
                }
            }
            if damaged.is_empty() {
                return Ok(waiting);
            }
            self.write(|db| {
                damaged.iter().try_for_each(|(row, why)| self.bury(db, *row, why).map(drop))
            })?;
            tracing::warn!(
                pipeline,
                destination,
                count = damaged.len(),
                "damaged rows of the outbox became dead letters"
            );
            if !waiting.is_empty() {
                return Ok(waiting);
            }
        }
    }

    fn bury(&self, db: &Connection, row: i64, failure: &Failure) -> Result<bool> {
        lineage::fail_copy(db, row, failure)?;
        dead_letters::copy_from_outbox(db, row, column_time(self.clock.now()), failure)?;
        finish(db, &Finished { row, failed: true })
    }
}

pub(super) fn insert(
    db: &Connection,
    pipeline: &str,
    time: i64,
    copies: &[(&Waiting, Stored)],
) -> Result<()> {
    let sql = "INSERT INTO outbox (number, pipeline, destination, stage, family, counted, attempts,
                   priority, time, id, kind, local, envelope, tree, trip)
               VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15)";
    for (copy, Stored { envelope, local }) in copies {
        let (tree, trip) = lineage::place_of(&copy.message);
        let row = (
            copy.row,
            pipeline,
            copy.destination.as_str(),
            copy.stage.as_str(),
            copy.family,
            copy.counted,
            copy.attempts,
            copy.message.priority().unwrap_or_default() as u8,
            time,
            copy.message.id().0,
            copy.message.kind(),
            local,
            envelope,
            tree,
            trip,
        );
        execute(db, sql, row)?;
    }
    Ok(())
}

pub(super) fn set_attempts(db: &Connection, row: i64, attempts: u32) -> Result<()> {
    execute(db, "UPDATE outbox SET attempts = ?2 WHERE number = ?1", (row, attempts)).map(drop)
}

/// Removes the row, and answers whether it decides its message's outcome.
pub(super) fn finish(db: &Connection, &Finished { row, failed }: &Finished) -> Result<bool> {
    let found: Option<(Option<i64>, bool)> = db
        .prepare_cached("SELECT family, counted FROM outbox WHERE number = ?1")?
        .query_row([row], |row| row.try_into())
        .optional()?;
    execute(db, "DELETE FROM outbox WHERE number = ?1", [row])?;
    Ok(match found {
        None | Some((_, true)) => false,
        Some((None, false)) => true,
        Some((Some(family), false)) if failed => {
            execute(db, "UPDATE outbox SET counted = 1 WHERE family = ?1", [family])?;
            true
        }
        Some((Some(family), false)) => {
            !db.prepare_cached("SELECT 1 FROM outbox WHERE family = ?1")?.exists([family])?
        }
    })
}

pub(super) fn backlog(db: &Connection, pipeline: &str, destination: &str) -> Result<u64> {
    let sql = "SELECT count(*) FROM outbox WHERE pipeline = ?1 AND destination = ?2";
    Ok(integer(db, sql, [pipeline, destination])?.cast_unsigned())
}

/// Families take their numbers from the same series as rows, and may outlive the row.
pub(super) fn first_free_row(db: &Connection) -> Result<i64> {
    let sql = "SELECT 1 + max(
                   (SELECT coalesce(max(number), 0) FROM outbox),
                   (SELECT coalesce(max(family), 0) FROM outbox WHERE family IS NOT NULL))";
    integer(db, sql, [])
}

/// The numbers of a destination's next rows, each with what `read` makes of the row: the oldest
/// of the highest priority, and after them a small share of each lower one.
fn first_rows<T>(
    db: &Connection,
    pipeline: &str,
    destination: &str,
    count: usize,
    bytes: usize,
    read: impl Fn(&Row<'_>) -> T,
) -> Result<Vec<(i64, T)>> {
    let mut select = db.prepare_cached(
        "SELECT number, octet_length(local) + length(envelope),
             stage, family, counted, attempts, local, envelope
         FROM outbox WHERE pipeline = ?1 AND destination = ?2 AND priority = ?3 ORDER BY number",
    )?;
    let (mut found, mut held) = (Vec::new(), 0);
    for priority in Priority::ALL.into_iter().rev() {
        let share = |whole: usize, used| {
            whole.saturating_sub(used).max(whole / (usize::from(PATIENCE) + 1))
        };
        let (count, bytes) = (found.len() + share(count, found.len()), held + share(bytes, held));
        let mut rows = select.query((pipeline, destination, priority as u8))?;
        while found.len() < count
            && (held < bytes || found.is_empty())
            && let Some(row) = rows.next()?
        {
            held += row.get::<_, u32>(1).unwrap_or(0) as usize;
            found.push((row.get(0)?, read(row)));
        }
    }
    Ok(found)
}

/// Every pipeline and destination with a waiting row. SQLite skips from one to the next in
/// the index only if it has statistics, so this does the skipping.
pub(super) fn destinations(db: &Connection) -> Result<Vec<(String, String)>> {
    let mut next = db.prepare_cached(
        "SELECT pipeline, destination FROM outbox WHERE pipeline = ?1 AND destination > ?2
         UNION ALL
         SELECT pipeline, destination FROM outbox WHERE pipeline > ?1
         ORDER BY 1, 2 LIMIT 1",
    )?;
    let mut found: Vec<(String, String)> = Vec::new();
    loop {
        let after = found.last().map_or(("", ""), |(pipeline, name)| (pipeline, name));
        match next.query_row(after, |row| row.try_into()).optional()? {
            Some(place) => found.push(place),
            None => return Ok(found),
        }
    }
}
