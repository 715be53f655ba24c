//! The last version of each stored stage that the node has accepted, in its data folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::config::Stored;
use crate::wasm::StageFile;

pub(super) struct Copies(PathBuf);

impl Copies {
    pub fn of(data: &Path) -> Self {
        Self(data.join("mirror"))
    }

    pub fn read(&self, stored: &Stored) -> Option<StageFile> {
        crate::wasm::read(&self.path(stored)).ok().map(StageFile::new)
    }

    /// Only the loading thread calls this, so one name does for every draft.
    pub fn write(&self, stored: &Stored, file: &StageFile) -> io::Result<()> {
        fs::create_dir_all(&self.0)?;
        let draft = self.0.join("draft");
        let mut out = File::create(&draft)?;
        out.write_all(&file.bytes)?;
        out.sync_all()?;
        fs::rename(draft, self.path(stored))?;
        File::open(&self.0)?.sync_all()
    }

    pub fn keep_only<'s>(&self, wanted: impl Iterator<Item = &'s Stored>) {
        let wanted: Vec<_> = wanted.map(|stored| self.path(stored)).collect();
        for path in fs::read_dir(&self.0).into_iter().flatten().flatten().map(|it| it.path()) {
            if !wanted.contains(&path) {
                let _ = fs::remove_file(path);
            }
        }
    }

    /// No name has a plus or a slash in it.
    fn path(&self, Stored { broker, object }: &Stored) -> PathBuf {
        self.0.join(format!("{broker}+{}+{}.wasm", object.bucket, object.name))
    }
}
