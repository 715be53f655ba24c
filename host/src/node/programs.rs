//! Reads and compiles stage files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::message::PublicKey;
use crate::pipeline::{Control, Env, Reader, Seat};
use crate::settings::Sha256Hex;
use crate::stages::WasmSettings;
use crate::wasm::{Program, Runtime, WasmStage};

pub(super) struct Programs {
    control: Arc<Control>,
    /// Made for the first Wasm stage.
    runtime: Option<Runtime>,
    /// Each file is read once in a round, so that what is compared and checked is what runs.
    files: BTreeMap<PathBuf, Result<StageFile, String>>,
}

#[derive(Clone)]
pub(super) struct StageFile {
    pub bytes: Arc<Vec<u8>>,
    pub sha256: Sha256Hex,
}

impl StageFile {
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { sha256: Sha256Hex(Sha256::digest(&bytes).into()), bytes: bytes.into() }
    }
}

/// The errors are for the user, and read on from the file's name.
impl Programs {
    /// `data` is the node's data folder, if there is one to keep a cache in.
    pub fn new(control: Arc<Control>, _data: Option<&Path>) -> Self {
        Self { control, runtime: None, files: BTreeMap::new() }
    }

    /// Starts the loading of one plan.
    pub fn begin_round(&mut self, _publishers: &[PublicKey]) {
        self.files.clear();
    }

    /// Lets go of the files that the round has read.
    pub fn end_round(&mut self) {
        self.files.clear();
    }

    pub fn file(&mut self, path: &Path) -> Result<StageFile, String> {
        let read = || crate::wasm::read(path).map(StageFile::new);
        self.files.entry(path.into()).or_insert_with(read).clone()
    }

    pub fn load(&mut self, path: &Path, pin: Option<Sha256Hex>) -> Result<Program, String> {
        let file = self.file(path)?;
        match pin {
            Some(pin) if pin != file.sha256 => {
                Err(format!("its SHA-256 is {}, and `sha256` pins {pin}", file.sha256))
            }
            _ => self.load_bytes(&file),
        }
    }

    pub fn load_bytes(&mut self, file: &StageFile) -> Result<Program, String> {
        let runtime = match &self.runtime {
            Some(runtime) => runtime,
            None => self.runtime.insert(Runtime::new(self.control.clone())?),
        };
        runtime.compile(&file.bytes).map_err(|error| error.to_string())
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
