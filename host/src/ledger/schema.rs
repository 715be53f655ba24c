//! Opens the ledger's file, and brings it up to this version.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rusqlite::config::DbConfig::{SQLITE_DBCONFIG_ENABLE_QPSG, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE};
use rusqlite::{Connection, OpenFlags, Result, TransactionBehavior};

use super::LedgerError;
use super::folder::PRIVATE_FILE;
use super::room::PAGE;
use super::writer::MAX_LOG;

const APPLICATION_ID: i32 = i32::from_be_bytes(*b"stgh");

/// A ledger's version is the number of these that it has had. A released one is never edited.
const MIGRATIONS: &[&str] = &[include_str!("migrations/1.sql")];

const WRITER_CACHE_KIB: u32 = 8192;

/// The connection that writes. Unless it is `durable`, a commit does not wait for the disk.
pub(super) fn open(path: &Path, durable: bool) -> Result<Connection, LedgerError> {
    open_with(path, durable, MIGRATIONS)
}

pub(super) fn open_with(
    path: &Path,
    durable: bool,
    migrations: &[&str],
) -> Result<Connection, LedgerError> {
    // SQLite would let everyone read it. Its log takes the same mode.
    match File::options().write(true).create_new(true).mode(PRIVATE_FILE).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            return Err(LedgerError::io("create the ledger", path)(error));
        }
        _ => {}
    }
    let failed = |error| LedgerError::sqlite(path, error);
    let unusable = |cause: &str| LedgerError::Unusable { path: path.into(), cause: cause.into() };
    let mut db = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE).map_err(failed)?;

    // Until the file is accepted, not even closing it may write to it.
    db.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).map_err(failed)?;
    let pending = &migrations[known_version(&db, path, migrations.len())?..];
    if db.is_readonly(rusqlite::MAIN_DB).map_err(failed)? {
        return Err(unusable("this user cannot write to it"));
    }
    db.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false).map_err(failed)?;

    if configure(&db, durable).map_err(failed)? != "wal" {
        return Err(unusable("its file system cannot hold a write-ahead log; use a local disk"));
    }
    if !pending.is_empty() {
        migrate(&mut db, pending, migrations.len())
            .map_err(|error| unusable(&format!("while setting up its tables: {error}")))?;
    }
    Ok(db)
}

/// A connection that changes nothing, for another process than the node.
pub(super) fn open_to_read(path: &Path) -> Result<Connection, LedgerError> {
    let absent = || LedgerError::Absent { what: "ledger", path: path.into() };
    let file = path.canonicalize().map_err(|error| match error.kind() {
        ErrorKind::NotFound => absent(),
        _ => LedgerError::io("read the ledger", path)(error),
    })?;
    // Any reader makes the log's files if they are missing, and only one that could write
    // removes them again.
    let access = match log_of(&file).exists() {
        true => OpenFlags::SQLITE_OPEN_READ_ONLY,
        false => OpenFlags::SQLITE_OPEN_READ_WRITE,
    };
    let failed = |error| LedgerError::sqlite(path, error);
    let db = connect(&file, access).map_err(failed)?;
    db.pragma_update(None, "query_only", true).map_err(failed)?;
    match known_version(&db, path, MIGRATIONS.len())? {
        0 => Err(absent()),
        _ => Ok(db),
    }
}

/// The write-ahead log of a ledger whose path has no symbolic link.
pub(super) fn log_of(file: &Path) -> PathBuf {
    let mut log = file.as_os_str().to_owned();
    log.push("-wal");
    log.into()
}

fn known_version(db: &Connection, path: &Path, known: usize) -> Result<usize, LedgerError> {
    match version(db).map_err(|error| LedgerError::sqlite(path, error))? {
        None => Err(LedgerError::Foreign { path: path.into() }),
        Some(found) if found > known => Err(LedgerError::Newer { path: path.into(), found, known }),
        Some(found) => Ok(found),
    }
}

pub(super) fn connect(path: &Path, access: OpenFlags) -> Result<Connection> {
    let db = Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    // Or else some statements are planned again for each value that is bound to them.
    db.set_db_config(SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    db.set_prepared_statement_cache_capacity(64);
    Ok(db)
}

/// 0 for an empty file, and `None` for a database of some other program.
fn version(db: &Connection) -> Result<Option<usize>> {
    let sql = "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
               FROM pragma_application_id, pragma_user_version";
    db.query_one(sql, [], |row| {
        Ok(match (row.get(0)?, row.get::<_, i32>(1)?, row.get::<_, i64>(2)?) {
            (0, 0, 0) => Some(0),
            (APPLICATION_ID, version @ 1.., _) => usize::try_from(version).ok(),
            _ => None,
        })
    })
}

/// Answers the journal mode that SQLite settled on.
fn configure(db: &Connection, durable: bool) -> Result<String> {
    let synchronous = if durable { "FULL" } else { "OFF" };
    db.execute_batch(&format!(
        "PRAGMA page_size = {PAGE};
         PRAGMA synchronous = {synchronous};
         PRAGMA fullfsync = ON;
         PRAGMA temp_store = MEMORY;
         PRAGMA cache_size = -{WRITER_CACHE_KIB};"
    ))?;
    // The writer makes its own checkpoints, since only it can move the readers on.
    db.pragma_update(None, "wal_autocheckpoint", 0)?;
    db.pragma_update(None, "journal_size_limit", MAX_LOG.cast_signed())?;
    db.query_one("PRAGMA journal_mode = WAL", [], |row| row.get(0))
}

fn migrate(db: &mut Connection, pending: &[&str], version: usize) -> Result<()> {
    let all = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for migration in pending {
        all.execute_batch(migration)?;
    }
    all.pragma_update(None, "application_id", APPLICATION_ID)?;
    all.pragma_update(None, "user_version", version as i64)?;
    all.commit()
}
