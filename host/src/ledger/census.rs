//! What the ledger holds, for those who watch a node. It is read beside the writer, and stays
//! cheap however many rows there are.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags, OptionalExtension, Result};

use super::{Ledger, outbox, schema};
use crate::message::Priority;
use crate::pipeline::{StorageResult, parked_for};

/// A count that is dear to make stands for this many times as long as it took.
const REST: u32 = 100;
/// Up to this many rows are counted afresh each time.
const CHEAP: u64 = 10_000;

/// A pipeline and a destination.
type Place = (String, String);

pub(crate) struct Census {
    /// By pipeline.
    pub dead_letters: BTreeMap<String, u64>,
    /// How long the oldest row of each place in the outbox has waited.
    pub oldest: BTreeMap<Place, Duration>,
    /// The rows that wait for each stage. Those of a destination are counted by its lane.
    pub parked: BTreeMap<Place, u64>,
    pub bytes: u64,
    pub limit: u64,
}

/// The latest counts of parked rows, each with the time until which it stands.
pub(super) type Parked = BTreeMap<Place, (u64, Instant)>;

impl Ledger {
    pub fn census(&self) -> StorageResult<Census> {
        let db = schema::connect(&self.path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let mut oldest = BTreeMap::new();
        for place in outbox::destinations(&db)? {
            if let Some(time) = oldest_time(&db, &place)? {
                oldest.insert(place, Duration::from_nanos(self.clock.now().saturating_sub(time)));
            }
        }
        let mut parked = self.parked.lock();
        parked.retain(|place, _| oldest.contains_key(place));
        for place in oldest.keys().filter(|(_, destination)| parked_for(destination).is_some()) {
            let start = Instant::now();
            if parked.get(place).is_none_or(|&(rows, until)| rows <= CHEAP || until <= start) {
                let rows = outbox::backlog(&db, &place.0, &place.1)?;
                parked.insert(place.clone(), (rows, start + start.elapsed() * REST));
            }
        }
        Ok(Census {
            dead_letters: dead_letters(&db)?,
            oldest,
            parked: parked.iter().map(|(place, (rows, _))| (place.clone(), *rows)).collect(),
            bytes: self.used.load(Relaxed),
            limit: self.limit.load(Relaxed),
        })
    }
}

fn dead_letters(db: &Connection) -> Result<BTreeMap<String, u64>> {
    db.prepare("SELECT pipeline, count FROM dead_letter_counts")?
        .query_map([], |row| Ok((row.get(0)?, row.get::<_, i64>(1)?.cast_unsigned())))?
        .collect()
}

/// The index has the rows of each priority in order.
fn oldest_time(db: &Connection, (pipeline, destination): &Place) -> Result<Option<u64>> {
    let mut first = db.prepare_cached(
        "SELECT time FROM outbox WHERE pipeline = ?1 AND destination = ?2 AND priority = ?3
         ORDER BY number LIMIT 1",
    )?;
    let mut times = Vec::<i64>::new();
    for priority in Priority::ALL {
        let place = (pipeline, destination, priority as u8);
        times.extend(first.query_row(place, |row| row.get::<_, i64>(0)).optional()?);
    }
    Ok(times.into_iter().min().map(i64::cast_unsigned))
}
