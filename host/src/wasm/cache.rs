//! Compiled code on disk.
//!
//! An entry is a checksum and then native code. The checksum covers the entry's name too, and
//! guards against damage only. Against forgery there are the owner and the mode of the files.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::hash::{Hash, Hasher};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::time::SystemTime;

use rustix::fs::OFlags;
use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::Component;

use super::binary::PREVIEW_1_ADAPTER;

pub(super) const MAX_ENTRIES: usize = 256;
pub(super) const MAX_BYTES: u64 = 1 << 30;
const DRAFT: &str = ".draft-";
const PRIVATE: u32 = 0o700;
const OTHERS_WRITE: u32 = 0o022;

pub(super) struct Cache {
    folder: PathBuf,
    engine: Engine,
    /// Stands for all that shapes the code, other than the stage's file.
    build: String,
}

impl Cache {
    /// The folder is made when there is something to put in it.
    pub fn new(folder: PathBuf, engine: &Engine) -> Self {
        let mut build = Fingerprint(Sha256::new_with_prefix(PREVIEW_1_ADAPTER));
        (env!("CARGO_PKG_VERSION"), engine.precompile_compatibility_hash()).hash(&mut build);
        Self { folder, engine: engine.clone(), build: format!("{:016x}", build.finish()) }
    }

    fn name(&self, sha256: &[u8; 32]) -> String {
        format!("{}-{}", hex::encode(sha256), self.build)
    }

    pub fn get(&self, sha256: &[u8; 32]) -> Option<Component> {
        let name = self.name(sha256);
        let found = self.read(&name).inspect_err(|error| {
            if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) {
                let path = self.folder.join(&name);
                tracing::warn!("cannot use {}: {error}; compiling again", path.display());
            }
        });
        found.ok()
    }

    /// The code is copied rather than mapped: a mapped file that is damaged after its check
    /// would change or crash a running stage.
    fn read(&self, name: &str) -> io::Result<Component> {
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits().cast_signed();
        let mut file =
            File::options().read(true).custom_flags(flags).open(self.folder.join(name))?;
        let found = file.metadata()?;
        if !is_ours_alone(&fs::metadata(&self.folder)?) || !is_ours_alone(&found) {
            return Err(io::Error::other("another user could have written it"));
        }
        let mut entry = Vec::new();
        if found.is_file() && found.len() <= MAX_BYTES {
            entry.try_reserve_exact(found.len() as usize)?;
            (&mut file).take(found.len()).read_to_end(&mut entry)?;
        }
        let whole = entry.split_first_chunk().filter(|(sum, code)| **sum == checksum(name, code));
        let (_, code) = whole.ok_or_else(|| io::Error::other("it is damaged"))?;
        // SAFETY: only this user could write the entry, and the checksum shows that these are
        // the bytes which `put` had from `serialize`.
        let component = unsafe { Component::deserialize(&self.engine, code) };
        // The time only orders what is pruned.
        let _ = file.set_modified(SystemTime::now());
        component.map_err(|error| io::Error::other(format!("{error:#}")))
    }

    /// The entries of the files `in_use` are the last to make room.
    pub fn put(&self, sha256: &[u8; 32], component: &Component, in_use: &[[u8; 32]]) {
        let in_use: Vec<_> = in_use.iter().map(|sha256| self.name(sha256)).collect();
        let code = component.serialize().map_err(|error| io::Error::other(format!("{error:#}")));
        if let Err(error) = code.and_then(|code| self.write(&self.name(sha256), &code, &in_use)) {
            tracing::warn!(
                "cannot write the compile cache {}: {error}; the next start will compile again",
                self.folder.display()
            );
        }
    }

    /// Nothing is synced: an entry that a power cut tears fails its checksum.
    fn write(&self, name: &str, code: &[u8], in_use: &[String]) -> io::Result<()> {
        let sum = checksum(name, code);
        let room = MAX_BYTES.checked_sub((sum.len() + code.len()) as u64);
        let room = room.ok_or_else(|| io::Error::other("the code is larger than the cache"))?;
        DirBuilder::new().recursive(true).mode(PRIVATE).create(&self.folder)?;
        if !is_ours(&fs::metadata(&self.folder)?) {
            return Err(io::Error::other("it belongs to another user"));
        }
        fs::set_permissions(&self.folder, Permissions::from_mode(PRIVATE))?;
        self.prune(room, in_use)?;
        let mut draft = tempfile::Builder::new().prefix(DRAFT).tempfile_in(&self.folder)?;
        draft.write_all(&sum)?;
        draft.write_all(code)?;
        draft.persist(self.folder.join(name))?;
        Ok(())
    }

    /// Leaves at most `room` bytes, and a place for one more entry.
    fn prune(&self, mut room: u64, in_use: &[String]) -> io::Result<()> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            let (Ok(name), Ok(found)) = (entry.file_name().into_string(), entry.metadata()) else {
                continue;
            };
            if found.is_file() && is_entry(&name) {
                entries.push((in_use.contains(&name), found.modified()?, found.len(), name));
            }
        }
        entries.sort_unstable();
        let mut places = MAX_ENTRIES - 1;
        for (_, _, size, name) in entries.into_iter().rev() {
            if places > 0 && size <= room {
                (places, room) = (places - 1, room - size);
            } else {
                fs::remove_file(self.folder.join(name))?;
            }
        }
        Ok(())
    }
}

/// The data folder may be shared, and files that the cache did not make are not its to remove.
fn is_entry(name: &str) -> bool {
    let is_hash = |text: &str| text.len() == 64 && text.bytes().all(|c| c.is_ascii_hexdigit());
    name.starts_with(DRAFT) || name.split_once('-').is_some_and(|(file, _)| is_hash(file))
}

fn is_ours(found: &Metadata) -> bool {
    found.uid() == rustix::process::geteuid().as_raw()
}

fn is_ours_alone(found: &Metadata) -> bool {
    is_ours(found) && found.mode() & OTHERS_WRITE == 0
}

fn checksum(name: &str, code: &[u8]) -> [u8; 32] {
    Sha256::new_with_prefix(name).chain_update(code).finalize().into()
}

/// A `Hasher` that gives the same answer in every build.
struct Fingerprint(Sha256);

impl Hasher for Fingerprint {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        u64::from_be_bytes(*self.0.clone().finalize().first_chunk().expect("a part of a hash"))
    }
}
