//! Takes dead letters out of the ledger: back to the outbox, or for good.

use super::rows::{Entry, Shelf};
use super::writer::execute;
use super::{Ledger, column_time, outbox};
use crate::message::Stored;
use crate::pipeline::{Storage, StorageResult, Waiting};

const DELETE: &str = "DELETE FROM dead_letters WHERE number = ?1";

/// The row of the outbox that a dead letter is to become.
pub(crate) struct Requeued {
    pub number: i64,
    pub pipeline: String,
    /// Its `row` is given when it moves.
    pub copy: Waiting,
}

impl Ledger {
    pub fn dead_letter(&self, number: i64) -> StorageResult<Option<Entry>> {
        self.read(|db| Shelf::DeadLetters.entry(db, number))
    }

    /// Moves the letters that are still there, in order and in one transaction, and counts them.
    /// Each takes the place of its letter, so the size limit does not apply.
    pub fn requeue(&self, letters: Vec<Requeued>) -> StorageResult<u64> {
        let encoded: Vec<_> = letters.iter().map(|it| Stored::of(&it.copy.message)).collect();
        let time = column_time(self.clock.now());
        self.write(|db| {
            let mut moved = 0;
            for (Requeued { number, pipeline, mut copy }, stored) in
                letters.into_iter().zip(encoded)
            {
                if execute(db, DELETE, [number])? > 0 {
                    copy.row = self.next_row();
                    outbox::insert(db, &pipeline, time, &[(&copy, stored)])?;
                    moved += 1;
                }
            }
            Ok(moved)
        })
    }

    /// Answers how many of them were still there.
    pub fn delete_dead_letters(&self, numbers: &[i64]) -> StorageResult<u64> {
        self.write(|db| numbers.iter().map(|&it| Ok(execute(db, DELETE, [it])? as u64)).sum())
    }
}
