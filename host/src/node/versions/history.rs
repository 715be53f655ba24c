//! What a node remembers of the versions of each entry with `rollback`, also over a restart:
//! the facts in a note of the ledger, and the files in the data folder under their hashes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use serde::{Deserialize, Serialize, Serializer};

use super::rollback::Suspects;
use crate::ledger::Ledger;
use crate::settings::Sha256Hex;
use crate::wasm::StageFile;

const NOTE: &str = "versions";

pub(super) struct History {
    folder: Option<PathBuf>,
    /// By place. Read from the ledger when first needed.
    all: Mutex<Option<BTreeMap<String, Facts>>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Facts {
    /// What the entry names.
    pub newest: Release,
    pub previous: Option<Release>,
    #[serde(rename = "refusal")]
    pub record: Arc<Record>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Release {
    #[serde(serialize_with = "in_hex")]
    pub sha256: Sha256Hex,
    /// As `init` gets it.
    pub config: String,
}

/// How the newest version has done. Every plan with that version shares it, so a rollback
/// holds for a plan that was being built when it happened.
#[derive(Default, Deserialize)]
#[serde(from = "Option<Refusal>")]
pub(super) struct Record {
    pub refusal: OnceLock<Refusal>,
    pub suspects: Mutex<Suspects>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Refusal {
    pub time: String,
    pub failures: usize,
    /// The last of them.
    pub error: String,
    /// The entry's, at that time.
    pub config: String,
}

impl Facts {
    /// What they become once the entry names `newest`.
    pub fn after(before: Option<Self>, newest: Release) -> Self {
        match before {
            Some(facts) if facts.newest.sha256 == newest.sha256 => Self { newest, ..facts },
            _ => {
                let previous = before.map(|facts| facts.serving());
                let previous = previous.filter(|previous| previous.sha256 != newest.sha256);
                Self { newest, previous, record: Arc::default() }
            }
        }
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.record.refusal.get()
    }

    pub fn serving(&self) -> Release {
        match self.refusal().zip(self.previous.as_ref()) {
            Some((refusal, previous)) if refusal.config == self.newest.config => previous.clone(),
            Some((_, previous)) => Release { sha256: previous.sha256, ..self.newest.clone() },
            None => self.newest.clone(),
        }
    }

    /// A version that serves is the one to go back to once its file is replaced.
    fn needs(&self, sha256: Sha256Hex) -> bool {
        self.previous.as_ref().is_some_and(|previous| previous.sha256 == sha256)
            || (self.newest.sha256 == sha256 && self.refusal().is_none())
    }
}

impl History {
    pub fn new(folder: Option<PathBuf>) -> Self {
        Self { folder, all: Mutex::default() }
    }

    pub fn facts(&self, ledger: &Ledger, place: &str) -> Result<Option<Facts>, String> {
        Ok(self.open(ledger)?.get(place).cloned())
    }

    /// Saves the facts, and deletes the files that they no longer need.
    pub fn update(&self, ledger: &Ledger, change: impl FnOnce(&mut BTreeMap<String, Facts>)) {
        let saved = self.open(ledger).and_then(|mut all| {
            let was_empty = all.is_empty();
            change(&mut all);
            if was_empty && all.is_empty() {
                return Ok(());
            }
            let note = serde_json::to_string(&*all).map_err(|error| error.to_string())?;
            let note = Some(note.as_str()).filter(|_| !all.is_empty());
            ledger.set_note(NOTE, note).map_err(|error| error.to_string())?;
            self.sweep(&all);
            Ok(())
        });
        if let Err(why) = saved {
            tracing::warn!("a restart will not know which versions of stages have run: {why}");
        }
    }

    /// Only the loading thread calls this, so one name does for every draft.
    pub fn keep(&self, file: &StageFile) -> io::Result<()> {
        let Some(folder) = self.folder.as_ref().filter(|_| self.file(file.sha256).is_err()) else {
            return Ok(());
        };
        fs::create_dir_all(folder)?;
        let draft = folder.join("draft");
        let mut out = File::create(&draft)?;
        out.write_all(&file.bytes)?;
        out.sync_all()?;
        fs::rename(draft, folder.join(format!("{}.wasm", file.sha256)))?;
        File::open(folder)?.sync_all()
    }

    pub fn file(&self, sha256: Sha256Hex) -> Result<StageFile, String> {
        let path = self.folder.as_ref().ok_or("no copy is kept")?.join(format!("{sha256}.wasm"));
        let file = crate::wasm::read(&path).map(StageFile::new);
        match file.map_err(|why| format!("{}: {why}", path.display()))? {
            file if file.sha256 == sha256 => Ok(file),
            _ => Err(format!("{} is damaged", path.display())),
        }
    }

    fn open(
        &self,
        ledger: &Ledger,
    ) -> Result<MappedMutexGuard<'_, BTreeMap<String, Facts>>, String> {
        let mut all = self.all.lock();
        if all.is_none() {
            let note = ledger.note(NOTE).map_err(|why| format!("cannot read the ledger: {why}"))?;
            *all = note.and_then(|note| {
                let forget = |_: &_| tracing::warn!("the record of stages' versions is damaged");
                serde_json::from_str(&note).inspect_err(forget).ok()
            });
        }
        Ok(MutexGuard::map(all, Option::get_or_insert_default))
    }

    fn sweep(&self, all: &BTreeMap<String, Facts>) {
        for entry in self.folder.iter().flat_map(fs::read_dir).flatten().flatten() {
            let name = entry.file_name();
            let stem = name.to_str().and_then(|name| name.strip_suffix(".wasm"));
            if let Some(Ok(sha256)) = stem.map(|stem| Sha256Hex::try_from(stem.to_owned()))
                && !all.values().any(|facts| facts.needs(sha256))
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

fn in_hex<S: Serializer>(sha256: &Sha256Hex, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(sha256)
}

impl From<Option<Refusal>> for Record {
    fn from(refusal: Option<Refusal>) -> Self {
        Self { refusal: refusal.map(OnceLock::from).unwrap_or_default(), ..Self::default() }
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        self.refusal.get().serialize(out)
    }
}
