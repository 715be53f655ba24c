//! The messages that `store` keeps.

use rusqlite::{Connection, Result};

use super::room::{bytes_free, bytes_in_use};
use super::writer::{BATCH_BYTES, BATCH_ROWS, execute, integer};
use crate::message::Stored;
use crate::pipeline::Keep;

pub(super) fn insert(
    db: &Connection,
    pipeline: &str,
    time: i64,
    keeps: &[(&Keep, Stored)],
) -> Result<()> {
    if keeps.is_empty() {
        return Ok(());
    }
    let before = bytes_in_use(db)?;
    let mut permanent = 0;
    let mut insert = db.prepare_cached(
        "INSERT OR IGNORE INTO messages
             (pipeline, priority, once, time, id, kind, content_key, local, envelope)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
    )?;
    for (Keep { message, priority, once }, Stored { envelope, local }) in keeps {
        let (id, kind, key) = (message.id().0, message.kind(), message.content_key());
        let once = key.and(*once).map(|space| space.0);
        let added =
            insert.execute((pipeline, priority, once, time, id, kind, key, local, envelope))?;
        if *priority == 0 {
            permanent += added * (envelope.len() + local.len());
        }
    }
    account(db, before, permanent)
}

/// The most bytes that pruning could free.
pub(super) fn prunable(db: &Connection) -> Result<u64> {
    let sql = "SELECT max(stored_bytes - permanent_bytes, 0) FROM node";
    Ok(integer(db, sql, [])?.cast_unsigned())
}

/// Prunes until `bytes` are freed or one batch is done, and answers whether any message went.
pub(super) fn prune(db: &Connection, bytes: u64) -> Result<bool> {
    let before = bytes_in_use(db)?;
    let goal = bytes_free(db)? + bytes.min(BATCH_BYTES as u64);
    let mut delete_next = db.prepare_cached(
        "DELETE FROM messages WHERE number =
             (SELECT number FROM messages WHERE priority > 0 ORDER BY priority DESC, number LIMIT 1)",
    )?;
    let mut pruned = 0;
    while pruned < BATCH_ROWS && bytes_free(db)? < goal && delete_next.execute([])? > 0 {
        pruned += 1;
    }
    if pruned > 0 {
        account(db, before, 0)?;
    }
    Ok(pruned > 0)
}

/// Books the change in the ledger's size since `before` to stored messages.
fn account(db: &Connection, before: u64, permanent: usize) -> Result<()> {
    let grown = bytes_in_use(db)?.cast_signed() - before.cast_signed();
    let sql =
        "UPDATE node SET stored_bytes = stored_bytes + ?1, permanent_bytes = permanent_bytes + ?2";
    execute(db, sql, (grown, permanent as i64)).map(drop)
}
