//! Reads and compiles stage files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::pipeline::{Control, Env, Reader, Seat};
use crate::stages::WasmSettings;
use crate::wasm::{Program, Runtime, WasmStage};

pub(super) struct Programs {
    control: Arc<Control>,
    /// Made for the first Wasm stage.
    runtime: Option<Runtime>,
    by_path: BTreeMap<PathBuf, Result<Program, String>>,
}

impl Programs {
    pub fn new(control: Arc<Control>) -> Self {
        Self { control, runtime: None, by_path: BTreeMap::new() }
    }

    /// Loads a stage and runs its `init`. The error is for the user.
    pub fn start(
        &mut self,
        folder: &Path,
        settings: &WasmSettings,
        env: &Env,
        seat: &Seat,
        state: Option<Box<dyn Reader>>,
    ) -> Result<WasmStage, String> {
        let path = folder.join(&settings.path);
        let program = self.program(&path).map_err(|why| format!("{}: {why}", path.display()))?;
        if settings.tick.is_some() && !program.has_timer() {
            return Err(format!(
                "{}: it has a `tick` interval, and does not export `timer`",
                path.display()
            ));
        }
        let config = settings.config.as_ref().map_or("{}".into(), |config| config.0.to_string());
        let started = env.aside(seat, state, |cx| {
            WasmStage::start(&program, config, settings.limits.clone(), settings.tick, cx)
        });
        started.map_err(|failure| format!("{}: {failure}", path.display()))
    }

    fn program(&mut self, path: &Path) -> Result<Program, String> {
        if let Some(known) = self.by_path.get(path) {
            return known.clone();
        }
        let runtime = match &self.runtime {
            Some(runtime) => runtime,
            None => self.runtime.insert(Runtime::new(self.control.clone())?),
        };
        let program = crate::wasm::read(path)
            .and_then(|bytes| runtime.compile(&bytes).map_err(|e| e.to_string()));
        self.by_path.insert(path.into(), program.clone());
        program
    }
}
