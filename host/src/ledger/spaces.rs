//! Gives out spaces by name.

use foldhash::HashMap;
use rusqlite::{Connection, OptionalExtension, Result};

use super::Ledger;
use super::writer::{execute, integer};
use crate::pipeline::{Space, StorageResult};

/// Where a space's keys are. It is the last digit of the space's number, so that no read or
/// write has to look it up.
#[derive(Clone, Copy)]
pub(super) enum Table {
    Keys = 0,
    Ids = 1,
    Messages = 2,
}

const TABLE_DIGIT: i64 = 10;

pub(super) const PINS: &str = "pins";

impl Table {
    pub fn of(space: Space) -> Self {
        match space.0 % TABLE_DIGIT {
            1 => Self::Ids,
            2 => Self::Messages,
            _ => Self::Keys,
        }
    }
}

/// New spaces wait here for the next transaction that writes, so that asking for one costs
/// no write.
pub(super) struct Unsaved {
    spaces: HashMap<(&'static str, String, String), Space>,
    serial: i64,
}

impl Unsaved {
    pub fn after(db: &Connection) -> Result<Self> {
        let last = integer(db, "SELECT coalesce(max(space), 0) FROM spaces", [])?;
        Ok(Self { spaces: HashMap::default(), serial: last / TABLE_DIGIT })
    }

    pub fn save(&self, db: &Connection) -> Result<()> {
        let sql = "INSERT INTO spaces (kind, pipeline, name, space) VALUES (?1, ?2, ?3, ?4)";
        for ((kind, pipeline, name), space) in &self.spaces {
            execute(db, sql, (kind, pipeline, name, space.0))?;
        }
        Ok(())
    }

    pub fn clear(&mut self) {
        self.spaces.clear();
    }
}

impl Ledger {
    /// A stage's private state.
    pub fn state_space(&self, pipeline: &str, stage: &str) -> StorageResult<Space> {
        self.space(Table::Keys, "state", pipeline, stage)
    }

    /// State that stages of any pipeline share under a name.
    pub fn shared_state_space(&self, name: &str) -> StorageResult<Space> {
        self.space(Table::Keys, "shared-state", "", name)
    }

    /// The pipeline, name and count of keys of each state that has any, and is not `in_use`.
    /// Shared state has no pipeline.
    pub fn unused_state(
        &self,
        in_use: impl Fn(&str, &str) -> bool,
    ) -> StorageResult<Vec<(String, String, u64)>> {
        self.read(|db| {
            let sql =
                "SELECT pipeline, name, space FROM spaces WHERE kind IN ('state', 'shared-state')";
            let mut select = db.prepare_cached(sql)?;
            let mut unused = Vec::new();
            for row in select.query_map([], |row| <(String, String, i64)>::try_from(row))? {
                let (pipeline, name, space) = row?;
                if !in_use(&pipeline, &name)
                    && let keys @ 1.. =
                        integer(db, "SELECT count(*) FROM keys WHERE space = ?1", [space])?
                {
                    unused.push((pipeline, name, keys.cast_unsigned()));
                }
            }
            Ok(unused)
        })
    }

    /// The content keys that a `dedupe` stage has seen.
    pub fn content_key_space(&self, pipeline: &str, stage: &str) -> StorageResult<Space> {
        self.space(Table::Keys, "content-keys", pipeline, stage)
    }

    /// The self-attested keys that a `verify` stage has pinned.
    pub fn pin_space(&self, pipeline: &str, stage: &str) -> StorageResult<Space> {
        self.space(Table::Keys, PINS, pipeline, stage)
    }

    /// The content keys of the messages that a `store` stage holds, each with an empty value.
    pub fn stored_space(&self, pipeline: &str, stage: &str) -> StorageResult<Space> {
        self.space(Table::Messages, "stored", pipeline, stage)
    }

    /// The entities of a state machine, each with its state.
    pub fn machine_space(&self, machine: &str) -> StorageResult<Space> {
        self.space(Table::Keys, "machine", "", machine)
    }

    /// The idempotency keys of an action.
    pub fn idempotency_space(&self, action: &str) -> StorageResult<Space> {
        self.space(Table::Keys, "idempotency", "", action)
    }

    pub(super) fn space(
        &self,
        table: Table,
        kind: &'static str,
        pipeline: &str,
        name: &str,
    ) -> StorageResult<Space> {
        let writer = &mut *self.writer.lock();
        let sql = "SELECT space FROM spaces WHERE kind = ?1 AND pipeline = ?2 AND name = ?3";
        let mut select = writer.db.prepare_cached(sql)?;
        let saved = select.query_row((kind, pipeline, name), |row| row.get(0)).optional()?;
        let Unsaved { spaces, serial } = &mut writer.unsaved;
        Ok(saved.map(Space).unwrap_or_else(|| {
            *spaces.entry((kind, pipeline.into(), name.into())).or_insert_with(|| {
                *serial += 1;
                Space(*serial * TABLE_DIGIT + table as i64)
            })
        }))
    }
}
