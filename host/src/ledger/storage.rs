//! The ledger as the runner sees it.

use std::sync::atomic::Ordering::Relaxed;

use super::reader::LedgerReader;
use super::spaces::Table;
use super::{Ledger, column_time, dead_letters, gossip, invocations, keys, messages, outbox};
use crate::message::{Message, Stored};
use crate::pipeline::{Changes, Reader, Storage, StorageResult, Waiting, Write};

impl Storage for Ledger {
    fn reader(&self) -> Box<dyn Reader> {
        Box::new(LedgerReader::new(self.me.upgrade().expect("a ledger lives only in its `Arc`")))
    }

    fn make_room(&self, wanted: u64) -> StorageResult<u64> {
        self.room_for(wanted)
    }

    fn commit(&self, pipeline: &str, changes: &Changes) -> StorageResult<Vec<bool>> {
        if changes.is_empty() {
            return Ok(Vec::new());
        }
        // All that needs no connection is done first, while another pipeline may commit.
        let writes = last_writes(&changes.writes);
        let keeps = encode(&changes.keeps, |keep| &keep.message);
        let letters = encode(&changes.dead_letters, |letter| &letter.message);
        let waiting = encode(&changes.waiting, |copy| &copy.message);
        let spread: Vec<_> =
            changes.gossip.iter().map(|it| (it.from_id(), it.to_envelope())).collect();
        let invocations = invocations::encode(&changes.invocations);
        let time = column_time(self.clock.now());

        self.write_noting(&changes.lineage, |db| {
            for writes in writes.chunk_by(|a, b| a.space == b.space) {
                match Table::of(writes[0].space) {
                    Table::Ids => self.id_spaces.write(db, writes[0].space, writes)?,
                    Table::Keys => keys::write(db, writes)?,
                    Table::Messages => {}
                }
            }
            messages::insert(db, pipeline, time, &keeps)?;
            gossip::insert(db, time, &spread)?;
            invocations::write(db, &invocations)?;
            for (stage, id) in &changes.revived {
                dead_letters::remove(db, pipeline, stage, *id)?;
            }
            dead_letters::insert(db, pipeline, time, &letters)?;
            outbox::insert(db, pipeline, time, &waiting)?;
            for &(row, attempts) in &changes.attempted {
                outbox::set_attempts(db, row, attempts)?;
            }
            changes.finished.iter().map(|finished| outbox::finish(db, finished)).collect()
        })
    }

    /// Each call gives a new number, so pipelines never share one.
    fn next_row(&self) -> i64 {
        self.next_row.fetch_add(1, Relaxed)
    }

    fn backlog(&self, pipeline: &str, destination: &str) -> StorageResult<u64> {
        self.read(|db| outbox::backlog(db, pipeline, destination))
    }

    fn oldest(
        &self,
        pipeline: &str,
        destination: &str,
        count: usize,
        bytes: usize,
    ) -> StorageResult<Vec<Waiting>> {
        self.oldest_waiting(pipeline, destination, count, bytes)
    }

    fn strangers(&self, pipeline: &str) -> StorageResult<(u64, u64)> {
        self.read(|db| dead_letters::of_strangers(db, pipeline))
    }
}

/// The last write to each key, in the order of the tables' indexes.
fn last_writes(writes: &[Write]) -> Vec<&Write> {
    let mut last: Vec<_> = writes.iter().rev().collect();
    last.sort_by_key(|&write| (write.space.0, &write.key[..]));
    last.dedup_by(|a, b| a.space == b.space && a.key == b.key);
    last
}

fn encode<T>(rows: &[T], message: impl Fn(&T) -> &Message) -> Vec<(&T, Stored)> {
    rows.iter().map(|row| (row, Stored::of(message(row)))).collect()
}
