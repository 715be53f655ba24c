//! The ledger on real files.

mod folder;
mod ids;
mod keys;
mod lineage;
mod opening;
mod outbox;
mod room;
mod writing;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rusqlite::Connection;
use rusqlite::types::FromSql;
use tempfile::TempDir;

use super::{DataFolder, FILE, Ledger, LedgerError};
use crate::message::{Clock, Message};
use crate::pipeline::{Changes, DeadLetter, Failure, Keep, Space, Storage, Waiting, Write};
use crate::settings::Size;

const START: u64 = 1_800_000_000 * SECOND;
const SECOND: u64 = 1_000_000_000;
const ROOMY: Size = Size::mib(1024);

/// A ledger in a folder of its own, with a paused clock.
struct Rig {
    ledger: Arc<Ledger>,
    clock: Arc<Clock>,
    home: TempDir,
}

impl std::ops::Deref for Rig {
    type Target = Ledger;

    fn deref(&self) -> &Ledger {
        &self.ledger
    }
}

impl Rig {
    fn new() -> Self {
        Self::in_home(TempDir::new().unwrap(), START)
    }

    fn in_home(home: TempDir, now: u64) -> Self {
        let clock = Arc::new(Clock::paused(now));
        let ledger = Ledger::open(&DataFolder::open(home.path()).unwrap(), ROOMY, clock.clone());
        Self { ledger: ledger.unwrap(), clock, home }
    }

    fn close(self) -> TempDir {
        self.home
    }

    fn reopen(self) -> Self {
        let now = self.clock.now();
        Self::in_home(self.close(), now)
    }

    fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }

    fn put(&self, writes: impl IntoIterator<Item = Write>) {
        self.apply(Changes { writes: writes.into_iter().collect(), ..Changes::default() });
    }

    fn keep(&self, keeps: impl IntoIterator<Item = Keep>) {
        self.apply(Changes { keeps: keeps.into_iter().collect(), ..Changes::default() });
    }

    fn apply(&self, changes: Changes) -> Vec<bool> {
        self.commit("p", &changes).unwrap()
    }

    fn get(&self, space: Space, key: impl AsRef<[u8]>) -> Option<Bytes> {
        self.reader().get(space, key.as_ref(), self.clock.now()).unwrap()
    }

    fn message(&self, payload: impl Into<Vec<u8>>) -> Message {
        let mut message = Message::new("note", payload);
        message.stamp(&"node".into(), self.clock.stamp());
        message
    }

    fn copy(&self, destination: &str, payload: impl Into<Vec<u8>>) -> Waiting {
        Waiting {
            row: self.next_row(),
            stage: "notify".into(),
            destination: destination.into(),
            message: self.message(payload),
            family: None,
            counted: false,
            attempts: 0,
        }
    }

    fn letter(&self, payload: impl Into<Vec<u8>>, stranger: bool) -> DeadLetter {
        let (message, failure) = (self.message(payload), Failure::stage_error("broken"));
        DeadLetter { message, stage: "parse".into(), destination: None, failure, stranger }
    }

    /// As another process would connect.
    fn outside(&self) -> Connection {
        Connection::open(self.home.path().join(FILE)).unwrap()
    }

    fn column<T: FromSql>(&self, sql: &str) -> Vec<T> {
        let db = self.outside();
        let mut select = db.prepare(sql).unwrap();
        select.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }

    fn count(&self, table: &str) -> i64 {
        self.column(&format!("SELECT count(*) FROM {table}"))[0]
    }

    fn log(&self) -> PathBuf {
        self.home.path().join("ledger.db-wal")
    }

    fn writes_to_disk(&self, work: impl FnOnce()) -> bool {
        let files = || [self.home.path().join(FILE), self.log()].map(|path| contents(&path));
        let before = files();
        work();
        files() != before
    }
}

/// Through another process, since closing the file here would drop SQLite's locks on it.
fn contents(path: &Path) -> Vec<u8> {
    let cat = std::process::Command::new("cat").arg(path).output().unwrap();
    assert!(cat.status.success(), "{cat:?}");
    cat.stdout
}

fn open(folder: &Path) -> Result<Arc<Ledger>, LedgerError> {
    Ledger::open(&DataFolder::open(folder)?, ROOMY, Arc::default())
}

fn refusal<T>(result: Result<T, impl ToString>) -> String {
    result.err().expect("it should be refused").to_string()
}

fn mode(path: impl AsRef<Path>) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o7777
}

fn set(space: Space, key: impl AsRef<[u8]>, value: impl Into<Vec<u8>>) -> Write {
    Write { space, key: key.as_ref().into(), value: Some(value.into().into()), expires: None }
}

fn until(expires: u64, write: Write) -> Write {
    Write { expires: Some(expires), ..write }
}

fn delete(space: Space, key: impl AsRef<[u8]>) -> Write {
    Write { value: None, ..set(space, key, "") }
}
