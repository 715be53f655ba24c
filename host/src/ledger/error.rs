//! Why the data folder or its ledger cannot be used.

use std::io;
use std::path::{Path, PathBuf};

use rusqlite::ErrorCode;

use crate::message::KeyError;
use crate::pipeline::StorageError;

/// Each message includes its cause, so none has a `source`.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LedgerError {
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error(
        "the data folder {path} is in use by another node{}; stop that node, or give this one \
         its own `data` folder",
        .process.map(|id| format!(" (process {id})")).unwrap_or_default()
    )]
    InUse { path: PathBuf, process: Option<u32> },
    #[error(
        "the key {path} is damaged ({cause}); restore it from a backup, or delete it to give \
         this node a new key, which its peers must then be told"
    )]
    DamagedKey { path: PathBuf, cause: KeyError },
    #[error(
        "there is no {what} {path}, so no node has run there; name another config with \
         `-c FILE`, or another folder with `--data DIR`"
    )]
    Absent { what: &'static str, path: PathBuf },
    #[error("{path} is not a stagehost ledger; move it away, or choose another `data` folder")]
    Foreign { path: PathBuf },
    #[error(
        "the ledger {path} has version {found}, and this stagehost reads up to version {known}; \
         run a newer stagehost, or restore a backup from before the upgrade"
    )]
    Newer { path: PathBuf, found: usize, known: usize },
    #[error(
        "the ledger {path} is damaged ({cause}); restore it from a backup, or move it away to \
         start with an empty one"
    )]
    Damaged { path: PathBuf, cause: String },
    #[error("cannot open the ledger {path}: {cause}")]
    Unusable { path: PathBuf, cause: String },
}

impl LedgerError {
    pub(super) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.to_owned(), cause }
    }

    pub(super) fn sqlite(path: &Path, error: rusqlite::Error) -> Self {
        let (path, cause) = (path.to_owned(), error.to_string());
        match error.sqlite_error_code() {
            // `Unknown` is a missing table or column, and no code at all a missing row.
            Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt | ErrorCode::Unknown)
            | None => Self::Damaged { path, cause },
            Some(_) => Self::Unusable { path, cause },
        }
    }
}

impl From<rusqlite::Error> for StorageError {
    fn from(error: rusqlite::Error) -> Self {
        Self(match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => "the disk is full; free some space on it".into(),
            Some(ErrorCode::DatabaseBusy) => "another process is writing to the ledger".into(),
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
                format!("the ledger is damaged ({error}); restore it from a backup")
            }
            _ => error.to_string(),
        })
    }
}
