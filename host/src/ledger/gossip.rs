//! The envelopes that are queued for peers: one log, which each peer is led through.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rusqlite::{Connection, Result};

use super::writer::{BATCH_ROWS, execute, integer};
use super::{Ledger, column_time};
use crate::pipeline::StorageResult;
use crate::settings::Size;

/// Gossip takes at most this share of `max-ledger`, so that it never pauses inputs for long.
const SHARE: u64 = 4;

/// A stretch of the log. Positions count bytes from its very first envelope.
#[derive(Default)]
pub(crate) struct Bundle {
    pub start: i64,
    pub end: i64,
    pub count: usize,
    /// An envelope on each line.
    pub lines: Vec<u8>,
}

impl Ledger {
    pub fn gossip_end(&self) -> StorageResult<i64> {
        self.read(|db| integer(db, "SELECT coalesce(max(position), 0) FROM gossip", []))
    }

    /// What follows `position`, but for `peer`'s own: at most `count` envelopes, and more
    /// than one only within `bytes`.
    pub fn gossip_after(
        &self,
        position: i64,
        peer: &str,
        count: usize,
        bytes: usize,
    ) -> StorageResult<Option<Bundle>> {
        self.read(|db| {
            let mut select = db.prepare_cached(
                "SELECT position, length(envelope), sender = ?2, envelope
                 FROM gossip WHERE position > ?1 ORDER BY position LIMIT ?3",
            )?;
            let mut rows = select.query((position, peer, count as i64))?;
            let mut found = None;
            while let Some(row) = rows.next()? {
                let (end, length): (i64, u32) = (row.get(0)?, row.get(1)?);
                let start = end - i64::from(length);
                let bundle = found.get_or_insert(Bundle { start, ..Bundle::default() });
                if bundle.count > 0 && bundle.lines.len() + length as usize > bytes {
                    break;
                }
                bundle.end = end;
                if !row.get::<_, bool>(2)? {
                    bundle.count += 1;
                    bundle.lines.extend_from_slice(row.get_ref(3)?.as_blob()?);
                    bundle.lines.push(b'\n');
                }
            }
            Ok(found)
        })
    }

    /// Deletes the envelopes that are older than `window`, or that lie over `size` behind the end.
    pub fn prune_gossip(&self, window: Duration, size: Size) -> StorageResult<()> {
        let size = size.0.min(self.limit.load(Relaxed) / SHARE).cast_signed();
        let time = column_time(self.clock.now().saturating_sub(window.as_nanos() as u64));
        let stale = "time < ?1 OR position <= (SELECT gossip_end FROM node) - ?2";
        let any =
            format!("SELECT 1 FROM (SELECT * FROM gossip ORDER BY position LIMIT 1) WHERE {stale}");
        let delete = format!(
            "DELETE FROM gossip WHERE position <= (SELECT max(position) FROM
                 (SELECT position, time FROM gossip ORDER BY position LIMIT {BATCH_ROWS}) WHERE {stale})"
        );
        while self.read(|db| db.prepare_cached(&any)?.exists([time, size]))? {
            self.write(|db| execute(db, &delete, [time, size]))?;
        }
        Ok(())
    }
}

pub(super) fn insert(db: &Connection, time: i64, envelopes: &[(&str, Vec<u8>)]) -> Result<()> {
    if envelopes.is_empty() {
        return Ok(());
    }
    let mut end = integer(db, "SELECT gossip_end FROM node", [])?;
    for (sender, envelope) in envelopes {
        end += envelope.len() as i64;
        execute(db, "INSERT INTO gossip VALUES (?1, ?2, ?3, ?4)", (end, time, sender, envelope))?;
    }
    execute(db, "UPDATE node SET gossip_end = ?1", [end]).map(drop)
}
