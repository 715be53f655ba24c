//! Reads stage files, and has those compiled that the config trusts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::message::PublicKey;
use crate::pipeline::{Control, Env, Reader, Seat};
use crate::settings::Sha256Hex;
use crate::stages::WasmSettings;
pub(super) use crate::wasm::StageFile;
use crate::wasm::{Loader, Priority, Program, WasmStage};

pub(super) struct Programs {
    control: Arc<Control>,
    cache: Option<PathBuf>,
    /// Made for the first Wasm stage.
    loader: Option<Loader>,
    /// Low after the first round, as traffic flows from then on.
    priority: Priority,
    /// If there are none, no signature is needed.
    publishers: Vec<PublicKey>,
    /// Each file is read once in a round, so that what is compared and checked is what runs.
    files: BTreeMap<PathBuf, Result<StageFile, String>>,
}

/// The errors are for the user, and read on from the file's name.
impl Programs {
    /// `data` is the node's data folder, if there is one to keep a cache in.
    pub fn new(control: Arc<Control>, data: Option<&Path>) -> Self {
        Self {
            control,
            cache: data.map(|data| data.join("cache")),
            loader: None,
            priority: Priority::Normal,
            publishers: Vec::new(),
            files: BTreeMap::new(),
        }
    }

    /// Starts the loading of one plan.
    pub fn begin_round(&mut self, publishers: &[PublicKey]) {
        self.publishers = publishers.into();
        self.files.clear();
    }

    /// Lets go of the files that the round has read.
    pub fn end_round(&mut self) {
        self.priority = Priority::Low;
        self.files.clear();
    }

    pub fn file(&mut self, path: &Path) -> Result<StageFile, String> {
        let read = || crate::wasm::read(path).map(StageFile::new);
        self.files.entry(path.into()).or_insert_with(read).clone()
    }

    pub fn load(&mut self, path: &Path, pin: Option<Sha256Hex>) -> Result<Program, String> {
        let file = self.file(path)?;
        match pin {
            Some(pin) if pin != file.sha256 => Err(format!(
                "its SHA-256 is {}, and `sha256` pins {pin}; restore that file, or change the pin",
                file.sha256
            )),
            _ => self.load_bytes(&file),
        }
    }

    /// The signature is checked every time, as the publishers may have changed since the program
    /// was compiled.
    pub fn load_bytes(&mut self, file: &StageFile) -> Result<Program, String> {
        if !self.publishers.is_empty() {
            file.verify(&self.publishers).map_err(|why| why.to_string())?;
        }
        let loader = match &mut self.loader {
            Some(loader) => loader,
            None => self.loader.insert(Loader::new(self.control.clone(), self.cache.clone())?),
        };
        loader.load(file, self.priority).map_err(|error| error.to_string())
    }
}

/// Makes a stage of `program`, and runs its `init`.
pub(super) fn start(
    program: &Program,
    settings: &WasmSettings,
    env: &Env,
    seat: &Seat,
    state: Option<Box<dyn Reader>>,
) -> Result<WasmStage, String> {
    if settings.tick.is_some() && !program.has_timer() {
        return Err("it has a `tick` interval, and does not export `timer`".into());
    }
    let config = settings.config.as_ref().map_or("{}".into(), |config| config.0.to_string());
    let started = env.aside(seat, state, |cx| {
        WasmStage::start(program, config, settings.limits.clone(), settings.tick, cx)
    });
    started.map_err(|failure| failure.to_string())
}
