//! Reads stage files, and has those compiled that the config trusts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::mirror::Mirror;
use crate::config::{Location, Plan};
use crate::message::PublicKey;
use crate::pipeline::{Control, Env, Reader, Seat};
use crate::settings::Sha256Hex;
use crate::stages::WasmSettings;
pub(super) use crate::wasm::StageFile;
use crate::wasm::{Loader, Priority, Program, WasmStage};

type Files = BTreeMap<Location, Result<StageFile, String>>;

pub(super) struct Programs {
    pub mirror: Mirror,
    /// Rounds get the files of the running plan, whatever the disk has by now.
    pub stores_only: bool,
    control: Arc<Control>,
    cache: Option<PathBuf>,
    /// Made for the first Wasm stage.
    loader: Option<Loader>,
    /// Low after the first round, as traffic flows from then on.
    priority: Priority,
    /// If there are none, no signature is needed.
    publishers: Vec<PublicKey>,
    /// Each file is read once in a round, so that what is compared and checked is what runs.
    files: Files,
    /// Those of the last round and of the running plan, while there are stored stages.
    tried: Files,
    running: Files,
}

/// The errors are for the user, and read on from the file's name.
impl Programs {
    /// `data` is the node's data folder, if there is one to keep a cache in.
    pub fn new(control: Arc<Control>, data: Option<&Path>) -> Self {
        Self {
            mirror: Mirror::new(control.clone()),
            stores_only: false,
            control,
            cache: data.map(|data| data.join("cache")),
            loader: None,
            priority: Priority::Normal,
            publishers: Vec::new(),
            files: Files::new(),
            tried: Files::new(),
            running: Files::new(),
        }
    }

    /// Starts the loading of files that belong to no plan.
    pub fn begin_round(&mut self, publishers: &[PublicKey]) {
        self.publishers = publishers.into();
        self.files.clear();
    }

    /// Starts the loading of one plan, whose stored stages it fetches.
    pub fn begin_plan(&mut self, plan: &Plan) {
        self.begin_round(&plan.publishers());
        self.mirror.cover(plan);
        if self.stores_only {
            self.files.clone_from(&self.running);
        }
    }

    /// Lets go of the files that the round has read, unless a publish may need them.
    pub fn end_round(&mut self) {
        self.priority = Priority::Low;
        self.tried = std::mem::take(&mut self.files);
        self.tried.retain(|at, _| at.stored().is_none() && !self.mirror.is_idle());
    }

    /// What the last round has loaded is about to run.
    pub fn accept(&mut self) {
        self.mirror.accept();
        self.running = std::mem::take(&mut self.tried);
    }

    pub fn file(&mut self, at: &Location) -> Result<StageFile, String> {
        let read = || match at {
            Location::File(path) => crate::wasm::read(path).map(StageFile::new),
            Location::Stored(stored) => self.mirror.file(stored),
        };
        self.files.entry(at.clone()).or_insert_with(read).clone()
    }

    /// Says why a stage will not load from `at`, after that name.
    pub fn blame(&mut self, at: &Location, why: String) -> String {
        match at {
            Location::File(_) => format!("{at}: {why}"),
            Location::Stored(stored) => format!("{at}: {}", self.mirror.blame(stored, why)),
        }
    }

    pub fn load(&mut self, at: &Location, pin: Option<Sha256Hex>) -> Result<Program, String> {
        let file = self.file(at)?;
        self.load_pinned(&file, pin)
    }

    pub fn load_pinned(
        &mut self,
        file: &StageFile,
        pin: Option<Sha256Hex>,
    ) -> Result<Program, String> {
        match pin {
            Some(pin) if pin != file.sha256 => Err(format!(
                "its SHA-256 is {}, and `sha256` pins {pin}; restore that file, or change the pin",
                file.sha256
            )),
            _ => self.load_bytes(file),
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
    let config = settings.config_json();
    let started = env.aside(seat, state, |cx| {
        WasmStage::start(program, config, settings.limits.clone(), settings.tick, cx)
    });
    started.map_err(|failure| failure.to_string())
}
