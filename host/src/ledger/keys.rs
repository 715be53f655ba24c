//! Keys with a value and perhaps an expiry: state, content keys, pins, idempotency keys, and the
//! entities of state machines.

use rusqlite::{Connection, Result};

use super::column_time;
use super::writer::{BATCH_BYTES, BATCH_ROWS, execute};
use crate::pipeline::Write;

pub(super) fn write(db: &Connection, writes: &[&Write]) -> Result<()> {
    let mut set = db.prepare_cached(
        "INSERT INTO keys (space, key, expires, value) VALUES (?1, ?2, ?3, ?4)
         ON CONFLICT (space, key) DO UPDATE SET expires = ?3, value = ?4",
    )?;
    for Write { space, key, value, expires } in writes {
        // A time past the column's range is as good as never.
        let expires = expires.and_then(|time| i64::try_from(time).ok());
        match value {
            Some(value) => set.execute((space.0, &key[..], expires, &value[..]))?,
            None => {
                execute(db, "DELETE FROM keys WHERE space = ?1 AND key = ?2", (space.0, &key[..]))?
            }
        };
    }
    Ok(())
}

/// Deletes one batch of expired keys, and answers whether it found any.
pub(super) fn delete_expired(db: &Connection, now: u64) -> Result<bool> {
    let (mut due, mut bytes) = (Vec::new(), 0);
    let mut select = db.prepare_cached(
        "SELECT rowid, length(key) + length(value) FROM keys WHERE expires <= ?1 ORDER BY expires",
    )?;
    let mut rows = select.query([column_time(now)])?;
    while due.len() < BATCH_ROWS
        && bytes < BATCH_BYTES
        && let Some(row) = rows.next()?
    {
        due.push(row.get::<_, i64>(0)?);
        bytes += row.get::<_, u32>(1)? as usize;
    }
    drop(rows);
    let mut delete = db.prepare_cached("DELETE FROM keys WHERE rowid = ?1")?;
    for row in &due {
        delete.execute([row])?;
    }
    Ok(!due.is_empty())
}
