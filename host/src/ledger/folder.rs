//! The folder that holds a node's key and ledger.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::LedgerError;
use crate::message::SecretKey;
use crate::text::{read_keys, read_text};

pub(crate) const KEY: &str = "key";

const PRIVATE_FOLDER: u32 = 0o700;
pub(super) const PRIVATE_FILE: u32 = 0o600;
const OTHERS: u32 = 0o077;
const STICKY: u32 = 0o1000;

#[derive(Clone, Debug)]
pub(crate) struct DataFolder {
    path: PathBuf,
}

/// The system releases it when the process ends, however that happens.
pub(super) struct FolderLock(File);

impl DataFolder {
    /// Creates the folder if it is missing. It takes no lock.
    pub fn open(path: &Path) -> Result<Self, LedgerError> {
        let folder = Self { path: path.to_owned() };
        if !path.is_dir() {
            folder.create().map_err(LedgerError::io("create the data folder", path))?;
        }
        folder.keep_private().map_err(LedgerError::io("read the data folder", path))?;
        Ok(folder)
    }

    /// The folder as it is, for commands that must create nothing.
    pub(super) fn existing(path: &Path) -> Result<Self, LedgerError> {
        match path.try_exists().map_err(LedgerError::io("read the data folder", path))? {
            true => Ok(Self { path: path.to_owned() }),
            false => Err(LedgerError::Absent { what: "data folder", path: path.to_owned() }),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The node's key, made on first use.
    pub fn key(&self) -> Result<SecretKey, LedgerError> {
        if let Some(key) = self.existing_key()? {
            return Ok(key);
        }
        let path = self.path.join(KEY);
        create_key(&path).map_err(LedgerError::io("create the key", &path))?;
        self.read_key()
    }

    pub fn existing_key(&self) -> Result<Option<SecretKey>, LedgerError> {
        match self.read_key() {
            Err(LedgerError::Io { cause, .. }) if cause.kind() == ErrorKind::NotFound => Ok(None),
            key => key.map(Some),
        }
    }

    fn read_key(&self) -> Result<SecretKey, LedgerError> {
        let path = self.path.join(KEY);
        let text = read_keys(&path).map_err(LedgerError::io("read the key", &path))?;
        SecretKey::from_base64(&text).map_err(|cause| LedgerError::DamagedKey { path, cause })
    }

    pub(super) fn lock(&self) -> Result<FolderLock, LedgerError> {
        let path = self.path.join("lock");
        let file =
            File::options().write(true).create(true).truncate(false).mode(PRIVATE_FILE).open(&path);
        let mut file = file.map_err(LedgerError::io("open", &path))?;
        match file.try_lock() {
            Ok(()) => {
                // The id only improves the next node's error, so a full disk is no obstacle.
                let id = format!("{}\n", std::process::id());
                let _ = file.set_len(0).and_then(|()| file.write_all(id.as_bytes()));
                Ok(FolderLock(file))
            }
            Err(TryLockError::WouldBlock) => Err(LedgerError::InUse {
                path: self.path.clone(),
                process: read_text(&path).ok().and_then(|text| text.trim().parse().ok()),
            }),
            Err(TryLockError::Error(error)) => Err(LedgerError::io("lock", &path)(error)),
        }
    }

    fn create(&self) -> io::Result<()> {
        if self.path.is_file() {
            return Err(io::Error::other("a file has that name"));
        }
        DirBuilder::new().recursive(true).mode(PRIVATE_FOLDER).create(&self.path)?;
        // A parent may be writable and yet not readable.
        File::open(self.path.join("..")).map_or(Ok(()), |parent| parent.sync_all())
    }

    /// A folder with files in it, or one like `/tmp`, may have other users. That one is the
    /// operator's to change.
    fn keep_private(&self) -> io::Result<()> {
        let mode = fs::metadata(&self.path)?.permissions().mode();
        if mode & OTHERS == 0 {
            return Ok(());
        }
        let unused = mode & STICKY == 0 && fs::read_dir(&self.path)?.next().is_none();
        let private = Permissions::from_mode(PRIVATE_FOLDER);
        if !unused || fs::set_permissions(&self.path, private).is_err() {
            let path = self.path.display();
            tracing::warn!("the data folder {path} is open to other users; give it mode 700");
        }
        Ok(())
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        // Closing is not enough while a child process, forked and not yet started, shares it.
        let _ = self.0.unlock();
    }
}

/// The key gets its name only once it is whole, and never in place of another.
/// False if another process was first.
pub(crate) fn create_key(path: &Path) -> io::Result<bool> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).map_err(|error| io::Error::other(error.to_string()))?;
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    let mut draft = tempfile::Builder::new().prefix(".key-").tempfile_in(folder)?;
    writeln!(draft, "{}", SecretKey::from_seed(seed).to_base64())?;
    draft.as_file().sync_all()?;
    let created = match draft.persist_noclobber(&path) {
        Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => return Err(lost.error),
        placed => placed.is_ok(),
    };
    File::open(folder)?.sync_all().map(|()| created)
}
