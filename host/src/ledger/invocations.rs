//! Invocations, with their events and the sums of their cost.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use rusqlite::types::Type;
use rusqlite::{Connection, Error, OptionalExtension, Result, Row};
use smol_str::SmolStr;

use super::writer::{BATCH_ROWS, execute};
use super::{Ledger, column_time};
use crate::message::{Message, Stored};
use crate::pipeline::StorageResult;
use crate::pipeline::invocation::{Event, Invocation, Saved, Status, Ulid};

/// What `read` takes, in this order.
const COLUMNS: &str = "stamp, random, action, status, facts, parameters, result";

/// What needs no connection.
pub(super) struct Encoded<'s> {
    saved: &'s Saved,
    facts: String,
    message: Option<Stored>,
}

pub(super) fn encode(all: &[Arc<Saved>]) -> Vec<Encoded<'_>> {
    let encoded = all.iter().map(|saved| Encoded {
        saved,
        facts: serde_json::to_string(&saved.record.facts).expect("its keys are strings"),
        message: saved.resume.as_ref().map(|(_, message)| Stored::of(message)),
    });
    encoded.collect()
}

pub(super) fn write(db: &Connection, all: &[Encoded<'_>]) -> Result<()> {
    let mut costs = BTreeMap::<_, [u64; 4]>::new();
    for Encoded { saved, facts, message } in all {
        let Saved { record, appended, resume } = saved;
        let Some((id, actor)) = record.id.zip(record.facts.actor.as_ref()) else { continue };
        let (tenant, client) = (actor.tenant.as_str(), actor.client.as_str());
        let expires = record.facts.ended.zip(record.facts.keep);
        execute(
            db,
            "INSERT INTO invocations VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13)
             ON CONFLICT DO UPDATE SET status = ?6, expires = ?7, stage = ?8, facts = ?9,
                 result = ?11, local = ?12, envelope = ?13",
            (
                column_time(id.stamp()),
                id.random().cast_signed(),
                record.action.as_str(),
                tenant,
                client,
                record.status.as_str(),
                expires.map(|(ended, keep)| column_time(ended.saturating_add(keep))),
                resume.as_ref().map(|(stage, _)| stage.as_str()),
                facts,
                &record.parameters[..],
                record.result.as_deref(),
                message.as_ref().map(|it| &it.local),
                message.as_ref().map(|it| &it.envelope),
            ),
        )?;
        for Event { id: event, kind, payload } in &record.events[*appended..] {
            let (stamp, random) = (column_time(event.stamp()), event.random().cast_signed());
            let row = (column_time(id.stamp()), stamp, random, kind.as_str(), &payload[..]);
            execute(db, "INSERT INTO events VALUES (NULL, ?1, ?2, ?3, ?4, ?5)", row)?;
        }
        if let Some(price) = record.facts.price.filter(|_| resume.is_none()) {
            let sums = costs.entry((tenant, client, record.action.as_str())).or_default();
            let parts = [1, record.facts.fuel, record.facts.nanos, price];
            sums.iter_mut().zip(parts).for_each(|(sum, part)| *sum = sum.saturating_add(part));
        }
    }
    for ((tenant, client, action), sums) in costs {
        let [count, fuel, nanos, price] = sums.map(column_time);
        // A sum that overflows becomes a real, and the cast holds that at the largest integer.
        execute(
            db,
            "INSERT INTO costs VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
             ON CONFLICT DO UPDATE SET invocations = invocations + ?4,
                 fuel = CAST(fuel + ?5 AS INTEGER), nanos = CAST(nanos + ?6 AS INTEGER),
                 price = CAST(price + ?7 AS INTEGER)",
            (tenant, client, action, count, fuel, nanos, price),
        )?;
    }
    Ok(())
}

/// From a row that starts with `COLUMNS`.
fn read(db: &Connection, row: &Row<'_>) -> Result<Invocation> {
    let sql =
        "SELECT stamp, random, kind, payload FROM events WHERE invocation = ?1 ORDER BY number";
    let mut select = db.prepare_cached(sql)?;
    let events = select.query_map([row.get::<_, i64>(0)?], |row| {
        let (kind, payload): (String, Vec<u8>) = (row.get(2)?, row.get(3)?);
        Ok(Event { id: id(Ulid::EVENT, row, 0)?, kind: kind.into(), payload: payload.into() })
    })?;
    let status = row.get_ref(3)?.as_str()?;
    let status = Status::ALL.into_iter().find(|it| it.as_str() == status);
    Ok(Invocation {
        id: Some(id(Ulid::INVOCATION, row, 0)?),
        action: row.get_ref(2)?.as_str()?.into(),
        status: status.ok_or_else(|| damaged(3, "an unknown status"))?,
        facts: serde_json::from_str(row.get_ref(4)?.as_str()?).map_err(|why| damaged(4, why))?,
        parameters: row.get::<_, Vec<u8>>(5)?.into(),
        result: row.get::<_, Option<Vec<u8>>>(6)?.map(Bytes::from),
        events: events.collect::<Result<_>>()?,
        repeated: false,
    })
}

/// From the columns `stamp` and `random`, of which the first is `at`.
pub(super) fn id(prefix: [u8; 3], row: &Row<'_>, at: usize) -> Result<Ulid> {
    let (stamp, random): (i64, i64) = (row.get(at)?, row.get(at + 1)?);
    Ok(Ulid::from_parts(prefix, stamp.cast_unsigned(), random.cast_unsigned()))
}

pub(super) fn find(db: &Connection, id: Ulid) -> Result<Option<Invocation>> {
    let mut select =
        db.prepare_cached(&format!("SELECT {COLUMNS} FROM invocations WHERE stamp = ?1"))?;
    let found = select.query_row([column_time(id.stamp())], |row| read(db, row)).optional()?;
    Ok(found.filter(|found| found.id == Some(id)))
}

/// Deletes one batch of those that are past their time, and answers whether it found any.
pub(super) fn delete_expired(db: &Connection, now: u64) -> Result<bool> {
    let due = "SELECT stamp FROM invocations WHERE expires <= ?1 ORDER BY expires, stamp LIMIT ?2";
    let bounds = (column_time(now), BATCH_ROWS as i64);
    execute(db, &format!("DELETE FROM events WHERE invocation IN ({due})"), bounds)?;
    Ok(execute(db, &format!("DELETE FROM invocations WHERE stamp IN ({due})"), bounds)? > 0)
}

fn damaged(column: usize, why: impl ToString) -> Error {
    Error::FromSqlConversionFailure(column, Type::Text, why.to_string().into())
}

impl Ledger {
    pub fn invocation(&self, id: Ulid) -> StorageResult<Option<Invocation>> {
        self.read(|db| find(db, id))
    }

    /// The stamps of those that are pending, oldest first.
    pub fn pending_invocations(&self) -> StorageResult<Vec<i64>> {
        self.read(|db| {
            let sql = "SELECT stamp FROM invocations WHERE stage IS NOT NULL ORDER BY stamp";
            db.prepare_cached(sql)?.query_map([], |row| row.get(0))?.collect()
        })
    }

    /// One of those, with the stage where it goes on and its message.
    pub fn pending_invocation(&self, stamp: i64) -> StorageResult<(Invocation, SmolStr, Message)> {
        let sql =
            format!("SELECT {COLUMNS}, stage, local, envelope FROM invocations WHERE stamp = ?1");
        self.read(|db| {
            db.prepare_cached(&sql)?.query_row([stamp], |row| {
                let stored = Stored { local: row.get(8)?, envelope: row.get(9)? };
                let message = stored.restore().map_err(|why| damaged(9, why))?;
                Ok((read(db, row)?, row.get_ref(7)?.as_str()?.into(), message))
            })
        })
    }
}
