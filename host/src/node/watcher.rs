//! Notices that files have changed. It polls their paths, because a watch on a file is lost
//! when the file is renamed over, and misses a symlink that is swapped.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(super) const POLL: Duration = Duration::from_millis(125);

/// `None` for a file that is not there.
type Stamp = Option<[i64; 7]>;

#[derive(Default)]
pub(super) struct Watcher {
    /// How each file stood just before it was last read.
    read: BTreeMap<PathBuf, Stamp>,
    /// How they stood at the last poll, if that was different.
    moving: Option<Vec<Stamp>>,
}

impl Watcher {
    pub fn forget_all(&mut self) {
        *self = Self::default();
    }

    /// Call before reading the file, so that no change is missed.
    pub fn add(&mut self, path: PathBuf) {
        self.read.entry(path).or_insert_with_key(|path| stamp(path));
    }

    /// Whether some have changed, and all have stood still since the last poll. A file that
    /// is being written is thus left until its writer pauses.
    pub fn poll(&mut self) -> bool {
        let now: Vec<_> = self.read.keys().map(|path| stamp(path)).collect();
        let changed = !now.iter().eq(self.read.values());
        let before = std::mem::replace(&mut self.moving, changed.then_some(now));
        changed && before == self.moving
    }
}

fn stamp(path: &Path) -> Stamp {
    let found = path.metadata().ok()?;
    let [device, inode, size] = [found.dev(), found.ino(), found.size()].map(u64::cast_signed);
    Some([
        device,
        inode,
        size,
        found.mtime(),
        found.mtime_nsec(),
        found.ctime(),
        found.ctime_nsec(),
    ])
}
