use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::Args;
use serde_json::json;
use tempfile::NamedTempFile;

use super::{Common, answer, tell};
use crate::Error;
use crate::ledger::create_key;
use crate::message::SecretKey;
use crate::text::read_keys;
use crate::wasm::{self, StageFile};

/// Sign stage files in place, and print the key to list in `publishers`
#[derive(Args)]
#[command(after_help = "Example: stagehost sign stages/threshold.wasm --key publisher.key")]
pub(super) struct Sign {
    /// The stages to sign; with none, only the public key is printed
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The publisher's secret key, which is made on first use
    #[arg(long, value_name = "KEYFILE")]
    key: PathBuf,
}

impl Sign {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let (key, created) = self.key()?;
        // Every file is ready before the first is replaced, so that a wrong one changes none.
        let drafts: Vec<_> =
            self.files.iter().map(|path| sign(path, &key)).collect::<Result<_, _>>()?;
        let mut signed = Vec::new();
        for (path, Signed { draft, target, sha256 }) in self.files.iter().zip(drafts) {
            draft.persist(target).with_context(|| format!("cannot write {}", path.display()))?;
            signed.push((path.display().to_string(), sha256));
        }
        let key = key.public().to_string();
        if common.json {
            let files = signed.iter().map(|(path, hash)| json!({ "path": path, "sha256": hash }));
            answer(json!({ "key": key, "created": created, "files": Vec::from_iter(files) }));
        } else {
            answer(key);
            signed.iter().for_each(|(path, hash)| answer(format_args!("{hash}  {path}")));
        }
        Ok(ExitCode::SUCCESS)
    }

    /// The key, and whether it was made just now.
    fn key(&self) -> anyhow::Result<(SecretKey, bool)> {
        let path = self.key.display();
        let created = self.key.try_exists().is_ok_and(|exists| !exists)
            && create_key(&self.key).with_context(|| format!("cannot create the key {path}"))?;
        if created {
            tell(format_args!("made a new publisher key in {path}; keep that file secret"));
        }
        let text = read_keys(&self.key).with_context(|| format!("cannot read the key {path}"))?;
        let key = SecretKey::from_base64(&text)
            .map_err(|why| Error::Usage(format!("{path} is not a key file: {why}")))?;
        Ok((key, created))
    }
}

struct Signed {
    draft: NamedTempFile,
    /// With links followed, so that a link stays one.
    target: PathBuf,
    sha256: String,
}

fn sign(path: &Path, key: &SecretKey) -> anyhow::Result<Signed> {
    let file = wasm::read(path)
        .and_then(|bytes| StageFile::new(bytes).signed(key).map_err(|why| why.to_string()))
        .map_err(|why| Error::Usage(format!("{}: {why}", path.display())))?;
    let prepare = || -> io::Result<_> {
        let (target, old) = (fs::canonicalize(path)?, fs::metadata(path)?);
        let draft = draft_beside(&target, &file.bytes)?;
        // Only root may give a file away, and anyone else may still sign it.
        let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
        draft.as_file().set_permissions(old.permissions())?;
        Ok(Signed { draft, target, sha256: file.sha256.to_string() })
    };
    prepare().with_context(|| format!("cannot write {}", path.display()))
}

/// A file of mode 0600, safe on disk, that can be renamed to `path`.
fn draft_beside(path: &Path, bytes: &[u8]) -> io::Result<NamedTempFile> {
    let mut draft = NamedTempFile::with_prefix_in(".sign-", path.parent().unwrap_or(path))?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    Ok(draft)
}
