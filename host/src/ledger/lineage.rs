//! Writes lineage. It never costs a message: it is left out of a commit that fails with it, and
//! it prunes itself to stay under the size limit.

mod prune;
mod read;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rusqlite::{Connection, Result};

pub(crate) use read::{Stop, Tree, Visit};

use super::writer::execute;
use super::{Ledger, column_time};
use crate::message::{Message, Standing, State, Trace, Way};
use crate::pipeline::{Failure, Note, StorageResult};

/// Held from before trips are gathered until they are marked, so that none that has ended is
/// written as pending again.
#[derive(Default)]
pub(super) struct Arrears {
    /// The tree, the number and the end of trips that the ledger still shows as pending.
    ends: Vec<(i64, i64, State)>,
    failing: bool,
}

/// By tree and number, so each tree's first trip comes first.
type Trips = BTreeMap<(i64, i64), (Arc<Trace>, Way)>;

impl Ledger {
    /// Runs `work` in a transaction, with `notes` if it can.
    pub(super) fn write_noting<T>(
        &self,
        notes: &[Note],
        work: impl Fn(&Connection) -> Result<T>,
    ) -> StorageResult<T> {
        if notes.is_empty() {
            return self.write(work);
        }
        let mut arrears = self.arrears.lock();
        let (trips, now) = (gather(notes), column_time(self.clock.now()));
        let whole = self.write(|db| {
            let answer = work(db)?;
            write(db, &trips, notes, now)?;
            self.keep_lineage_within_limit(db, trips.len())?;
            Ok(answer)
        });
        let (answer, lost) = match whole {
            Ok(answer) => (answer, None),
            Err(error) => (self.write(work)?, Some(error)),
        };
        if let Some(error) = lost.as_ref().filter(|_| !arrears.failing) {
            tracing::warn!("lineage is left out until it can be written: {error}");
        }
        arrears.failing = lost.is_some();
        for (trace, way) in trips.into_values() {
            let flag = if lost.is_some() { &trace.has_gaps } else { &trace.is_written };
            flag.store(true, Relaxed);
            if way.standing.state != State::Pending {
                *trace.open.lock() = None;
                if lost.is_some() && trace.is_written.load(Relaxed) {
                    arrears.ends.push((trace.tree, trace.trip, way.standing.state));
                }
            }
        }
        Ok(answer)
    }

    /// What is pending when the ledger is opened was cut off with the process before.
    pub(super) fn cut_off_lineage(&self) -> StorageResult<()> {
        let sql = "SELECT tree, trip FROM lineage_trips INDEXED BY lineage_pending
                   WHERE state = 'pending'";
        let cut = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get(1)?, State::CutOff));
        let ends = self.read(|db| db.prepare(sql)?.query_map([], cut)?.collect())?;
        self.arrears.lock().ends = ends;
        self.make_up_arrears()
    }

    fn make_up_arrears(&self) -> StorageResult<()> {
        let ends = &mut self.arrears.lock().ends;
        let end = |db: &Connection, &(tree, trip, state): &(i64, i64, State)| {
            let sql = "UPDATE lineage_trips SET state = ?3 WHERE tree = ?1 AND trip = ?2";
            execute(db, sql, (tree, trip, state.as_str()))?;
            if state == State::CutOff { Ok(()) } else { mark_partial(db, tree) }
        };
        if !ends.is_empty() {
            self.write(|db| ends.iter().try_for_each(|it| end(db, it)))?;
        }
        ends.clear();
        Ok(())
    }
}

/// The tree and the trip that a row of the outbox or a dead letter belongs to.
pub(super) fn place_of(message: &Message) -> (Option<i64>, Option<i64>) {
    message.trace().map(|trace| (trace.tree, trace.trip)).unzip()
}

/// The trips that have ended, and all those under way that the notes hang from.
fn gather(notes: &[Note]) -> Trips {
    let mut trips = Trips::new();
    let mut above = Vec::new();
    for note in notes {
        match note {
            Note::Ended(trace, way) => {
                trips.insert((trace.tree, trace.trip), (trace.clone(), (**way).clone()));
                above.extend(trace.open.lock().as_ref().and_then(|open| open.parent.clone()));
            }
            Note::UnderWay(trace) | Note::Copy { of: trace, .. } => above.push(trace.clone()),
        }
    }
    while let Some(trace) = above.pop() {
        let key = (trace.tree, trace.trip);
        if let Some(open) = trace.open.lock().as_ref().filter(|_| !trips.contains_key(&key)) {
            trips.insert(key, (trace.clone(), open.way.clone()));
            above.extend(open.parent.clone());
        }
    }
    trips
}

fn write(db: &Connection, trips: &Trips, notes: &[Note], now: i64) -> Result<()> {
    let mut last = None;
    for (trace, way) in trips.values() {
        let keep = column_time(way.keep.unwrap_or(0));
        if last.replace((trace.tree, keep)) != Some((trace.tree, keep)) {
            // If the tree has no row and this is not its start, it has been pruned meanwhile.
            let is_start = trace.trip == trace.tree && !trace.is_written.load(Relaxed);
            let sql = "INSERT INTO lineage_trees VALUES (?1, ?2, ?2 + ?3, ?4) ON CONFLICT
                       DO UPDATE SET keep = max(keep, ?2), expires = max(keep, ?2) + ?3";
            execute(db, sql, (trace.tree, keep, now, !is_start))?;
        }
        if trace.has_gaps.load(Relaxed) {
            mark_partial(db, trace.tree)?;
        }
        write_trip(db, trace, way)?;
    }
    for note in notes {
        let Note::Copy { of, stage, destination, standing } = note else { continue };
        let sql =
            "INSERT OR REPLACE INTO lineage (tree, trip, stage, destination, state, reason, detail)
                   SELECT tree, trip, ?3, ?4, ?5, ?6, ?7 FROM lineage_trips
                   WHERE tree = ?1 AND trip = ?2 AND traced";
        let (state, reason, detail) = columns(standing);
        execute(db, sql, (of.tree, of.trip, &**stage, &**destination, state, reason, detail))?;
        if !trips.contains_key(&(of.tree, of.trip)) {
            let sql = "UPDATE lineage_trees SET expires = keep + ?2 WHERE tree = ?1";
            execute(db, sql, (of.tree, now))?;
        }
    }
    Ok(())
}

fn write_trip(db: &Connection, trace: &Trace, way: &Way) -> Result<()> {
    let (tree, trip) = (trace.tree, trace.trip);
    if trace.is_written.load(Relaxed) {
        let sql = "DELETE FROM lineage WHERE tree = ?1 AND trip = ?2 AND destination = ''";
        execute(db, sql, (tree, trip))?;
    }
    let sql =
        "INSERT OR REPLACE INTO lineage_trips VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)";
    let (state, reason, detail) = columns(&way.standing);
    let Way { parent, pipeline, via, id, keep, .. } = way;
    let row = (tree, trip, parent, &**pipeline, via, keep.is_some(), id.0, state, reason, detail);
    execute(db, sql, row)?;
    let mut insert = db.prepare_cached(
        "INSERT OR REPLACE INTO lineage VALUES (?1, ?2, ?3, '', ?4, ?5, ?6, ?7, ?8, ?9, ?10)",
    )?;
    for (place, step) in (0..).zip(&way.steps) {
        let (state, reason, detail) = columns(&step.standing);
        let (stage, id) = (&*step.stage, step.id.map(|id| id.0));
        insert.execute((
            tree, trip, stage, place, step.input, step.file, id, state, reason, detail,
        ))?;
    }
    Ok(())
}

/// For a row of the outbox that is about to become a dead letter.
pub(super) fn fail_copy(db: &Connection, row: i64, failure: &Failure) -> Result<()> {
    let sql =
        "INSERT OR REPLACE INTO lineage (tree, trip, stage, destination, state, reason, detail)
               SELECT tree, trip, stage, destination, 'failed', ?2, ?3
               FROM outbox JOIN lineage_trips USING (tree, trip)
               WHERE number = ?1 AND traced AND destination != '@' || stage";
    execute(db, sql, (row, failure.reason().as_str(), failure.detail())).map(drop)
}

fn mark_partial(db: &Connection, tree: i64) -> Result<()> {
    execute(db, "UPDATE lineage_trees SET partial = 1 WHERE tree = ?1", [tree]).map(drop)
}

fn columns(standing: &Standing) -> (&'static str, Option<&str>, Option<&str>) {
    (standing.state.as_str(), standing.reason.as_deref(), standing.detail.as_deref())
}
