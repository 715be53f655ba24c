//! Lineage as the command sees it. What waits is read from the outbox itself, so no replay or
//! removal can leave it wrong.

use rusqlite::{Result, Row};

use crate::ledger::Browser;
use crate::message::Id;
use crate::pipeline::StorageResult;

const PAGE: i64 = 256;
const TRIP: &str = "SELECT trip, pipeline, via, traced, lower(hex(id)), state, reason, detail";

/// A tree's counts, all of one moment.
pub(crate) struct Tree {
    pub number: i64,
    /// The state of its first trip, unless that has been pruned.
    pub start: Option<String>,
    pub partial: bool,
    pub trips: u64,
    pub pending: u64,
    /// Its rows in the outbox.
    pub waiting: u64,
    pub dead_letters: u64,
    /// The pipelines that it reaches and that keep no lineage.
    pub untraced: Vec<String>,
}

/// One trip of a message through a pipeline.
pub(crate) struct Visit {
    /// Also the time when it began.
    pub trip: i64,
    pub pipeline: String,
    pub via: String,
    pub traced: bool,
    pub id: String,
    pub state: String,
    pub reason: Option<String>,
    pub detail: Option<String>,
}

/// A stage of a trip, or a stage's copy for a destination. Ids and hashes are in hex.
#[derive(Default)]
pub(crate) struct Stop {
    pub stage: String,
    pub destination: Option<String>,
    pub state: String,
    pub input: Option<String>,
    pub file: Option<String>,
    pub id: Option<String>,
    pub reason: Option<String>,
    pub detail: Option<String>,
}

impl Browser {
    /// The next tree past the number `after` in which a message has had this id.
    pub fn tree_with(&self, id: Id, after: i64) -> StorageResult<Option<Tree>> {
        let sql = "
            WITH found AS MATERIALIZED (SELECT min(tree) AS tree FROM (
                SELECT min(tree) AS tree FROM lineage_trips WHERE id = ?1 AND tree > ?2
                UNION ALL SELECT min(tree) FROM lineage WHERE id = ?1 AND tree > ?2))
            SELECT found.tree, max(iif(trip = found.tree, state, NULL)),
                (SELECT partial FROM lineage_trees WHERE tree = found.tree),
                count(*), sum(state = 'pending'),
                (SELECT count(*) FROM outbox WHERE tree = found.tree),
                (SELECT count(*) FROM dead_letters WHERE tree = found.tree),
                group_concat(DISTINCT iif(traced, NULL, pipeline))
            FROM found CROSS JOIN lineage_trips AS it ON it.tree = found.tree";
        let read = |row: &Row<'_>| {
            let Some(number) = row.get(0)? else { return Ok(None) };
            let count = |at| row.get(at).map(i64::cast_unsigned);
            let untraced: Option<String> = row.get(7)?;
            Ok(Some(Tree {
                number,
                start: row.get(1)?,
                partial: row.get::<_, Option<bool>>(2)?.unwrap_or(true),
                trips: count(3)?,
                pending: count(4)?,
                waiting: count(5)?,
                dead_letters: count(6)?,
                untraced: untraced.iter().flat_map(|all| all.split(',')).map(Into::into).collect(),
            }))
        };
        Ok(self.db.prepare_cached(sql)?.query_row((id.0, after), read)?)
    }

    /// The next batch past `after` of the trips below `parent`, or else of those that have no
    /// parent in the ledger.
    pub fn visits(
        &self,
        tree: &Tree,
        parent: Option<i64>,
        after: i64,
    ) -> StorageResult<Vec<Visit>> {
        let from = match parent {
            None if tree.partial => {
                "WHERE ?2 IS NULL AND NOT EXISTS
                     (SELECT 1 FROM lineage_trips WHERE tree = ?1 AND trip = it.parent)"
            }
            _ => "INDEXED BY lineage_by_parent WHERE parent IS ?2",
        };
        let sql = format!(
            "{TRIP} FROM lineage_trips AS it {from} AND tree = ?1 AND trip > ?3
             ORDER BY trip LIMIT {PAGE}"
        );
        let read = |row: &Row<'_>| {
            let (trip, pipeline, via, traced, id, state, reason, detail) = row.try_into()?;
            Ok(Visit { trip, pipeline, via, traced, id, state, reason, detail })
        };
        let mut select = self.db.prepare_cached(&sql)?;
        let visits: Result<_> = select.query_map((tree.number, parent, after), read)?.collect();
        Ok(visits?)
    }

    /// A trip's stages in order, then its copies, and last what it has in the outbox, as `waiting`.
    pub fn stops(&self, tree: &Tree, trip: i64) -> StorageResult<Vec<Stop>> {
        let sql = "
            SELECT stage, nullif(destination, ''), state, nullif(lower(hex(input)), ''),
                nullif(lower(hex(file)), ''), nullif(lower(hex(id)), ''), reason, detail,
                coalesce(place, 1000) AS rank
            FROM lineage WHERE tree = ?1 AND trip = ?2
            UNION ALL
            SELECT DISTINCT stage, nullif(destination, '@' || stage), 'waiting',
                NULL, NULL, NULL, NULL, NULL, 1001
            FROM outbox WHERE tree = ?1 AND trip = ?2
            ORDER BY rank";
        let read = |row: &Row<'_>| {
            let (stage, destination, state, input, file, id, reason, detail) = row.try_into()?;
            Ok(Stop { stage, destination, state, input, file, id, reason, detail })
        };
        let mut select = self.db.prepare_cached(sql)?;
        let stops: Result<_> = select.query_map((tree.number, trip), read)?.collect();
        Ok(stops?)
    }

    /// The numbers of a trip's first dead letters.
    pub fn dead_letters_of(&self, tree: &Tree, trip: i64) -> StorageResult<Vec<i64>> {
        let sql = "SELECT number FROM dead_letters WHERE tree = ?1 AND trip = ?2 LIMIT 10";
        let mut select = self.db.prepare_cached(sql)?;
        let numbers: Result<_> = select.query_map((tree.number, trip), |row| row.get(0))?.collect();
        Ok(numbers?)
    }
}
