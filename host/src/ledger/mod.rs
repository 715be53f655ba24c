//! The data folder and its ledger. The only place with SQL.

mod audit;
mod browser;
mod census;
mod dead_letters;
mod error;
mod folder;
mod gossip;
mod ids;
mod invocations;
mod keys;
mod lineage;
mod messages;
mod notes;
mod outbox;
mod reader;
mod replay;
mod room;
mod rows;
mod schema;
mod spaces;
mod storage;
#[cfg(test)]
mod tests;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tempfile::TempDir;

pub(crate) use audit::{Account, Cost, Heading};
pub(crate) use browser::Browser;
pub(crate) use census::Census;
pub(crate) use error::LedgerError;
pub(crate) use folder::{DataFolder, KEY, create_key};
pub(crate) use ids::IdMarks;
pub(crate) use lineage::{Stop, Tree, Visit};
pub(crate) use replay::Requeued;
pub(crate) use rows::{Entry, Head, Shelf};

use crate::message::{Clock, format_timestamp};
use crate::pipeline::StorageResult;
use crate::settings::Size;
use folder::FolderLock;
use writer::Writer;

pub(crate) const FILE: &str = "ledger.db";

/// A saved stamp that is further ahead than this came from a wrong clock. Following it
/// would date every new message in the future.
const MAX_STAMP_AHEAD: Duration = Duration::from_secs(3600);

/// A node's durable data. All writes go through one connection, one transaction at a time.
pub(crate) struct Ledger {
    arrears: Mutex<lineage::Arrears>,
    /// Taken before any other lock here but `arrears`.
    writer: Mutex<Writer>,
    snapshots: reader::Snapshots,
    id_spaces: ids::IdSpaces,
    parked: Mutex<census::Parked>,
    me: Weak<Self>,
    path: PathBuf,
    node_id: String,
    clock: Arc<Clock>,
    limit: AtomicU64,
    /// The bytes in use at the last commit.
    used: AtomicU64,
    next_row: AtomicI64,
    /// Last, so that it outlives the connection.
    _tenure: Tenure,
}

/// What makes the ledger's folder this process's own.
enum Tenure {
    Locked { _lock: FolderLock },
    Temporary { _folder: TempDir },
}

impl Ledger {
    /// Opens or creates the folder's ledger, and keeps other nodes out until the ledger and
    /// all its readers are dropped.
    pub fn open(
        folder: &DataFolder,
        limit: Size,
        clock: Arc<Clock>,
    ) -> Result<Arc<Self>, LedgerError> {
        Self::start(folder.path(), Tenure::Locked { _lock: folder.lock()? }, limit, clock)
    }

    /// An empty ledger with no size limit, which is deleted when it is dropped.
    pub fn temporary(clock: Arc<Clock>) -> Result<Arc<Self>, LedgerError> {
        let folder = tempfile::Builder::new().prefix("stagehost-").tempdir();
        let folder = folder.map_err(LedgerError::io("make a folder in", &std::env::temp_dir()))?;
        let path = folder.path().to_owned();
        Self::start(&path, Tenure::Temporary { _folder: folder }, Size(u64::MAX), clock)
    }

    fn start(
        folder: &Path,
        tenure: Tenure,
        limit: Size,
        clock: Arc<Clock>,
    ) -> Result<Arc<Self>, LedgerError> {
        // Readers connect later, when the working directory may be another.
        let path = std::path::absolute(folder.join(FILE));
        let path = path.map_err(LedgerError::io("find", folder))?;
        let db = schema::open(&path, matches!(tenure, Tenure::Locked { .. }))?;
        let failed = |error| LedgerError::sqlite(&path, error);
        let node_id = db.query_one("SELECT id FROM node", [], |row| row.get(0)).map_err(failed)?;
        let used = room::bytes_in_use(&db).map_err(failed)?;
        let next_row = outbox::first_free_row(&db).map_err(failed)?;
        let writer = Writer::new(db, &path).map_err(failed)?;
        resume(&clock, writer.saved_stamp);
        let ledger = Arc::new_cyclic(|me| Self {
            arrears: Mutex::default(),
            writer: Mutex::new(writer),
            snapshots: reader::Snapshots::default(),
            id_spaces: ids::IdSpaces::default(),
            parked: Mutex::default(),
            me: me.clone(),
            path,
            node_id,
            clock,
            limit: limit.0.into(),
            used: used.into(),
            next_row: next_row.into(),
            _tenure: tenure,
        });
        // A full disk must not keep a node from starting, and `tidy` tries again.
        if let Err(error) = ledger.cut_off_lineage() {
            tracing::warn!("cannot mark the lineage that the last run left pending: {error}");
        }
        Ok(ledger)
    }

    pub fn set_limit(&self, limit: Size) {
        self.limit.store(limit.0, Relaxed);
    }

    /// Sixteen hex digits, drawn when the ledger was created.
    pub fn node_id(&self) -> String {
        self.node_id.clone()
    }

    /// Deletes the keys, id marks, invocations and lineage that are due, letting other commits in as it goes.
    pub fn tidy(&self) -> StorageResult<()> {
        let now = self.clock.now();
        self.prune_ids(now)?;
        while self.write(|db| keys::delete_expired(db, now))? {}
        while self.write(|db| invocations::delete_expired(db, now))? {}
        self.tidy_lineage()
    }
}

fn resume(clock: &Clock, stamp: u64) {
    if Duration::from_nanos(stamp.saturating_sub(clock.now())) <= MAX_STAMP_AHEAD {
        clock.resume_after(stamp);
    } else {
        tracing::warn!(
            "this node last stamped a message at {}, over an hour ahead of the clock; \
             going by the clock",
            format_timestamp(stamp)
        );
    }
}

/// A time as a column holds it. SQLite's integers are signed, and end in the year 2262.
fn column_time(nanos: u64) -> i64 {
    i64::try_from(nanos).unwrap_or(i64::MAX)
}
