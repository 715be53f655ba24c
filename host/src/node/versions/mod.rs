//! Which version of a Wasm stage runs.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::programs::{self, Programs};
use crate::ledger::Ledger;
use crate::pipeline::{Env, Policy, Seat, Stage, Storage};
use crate::settings::Sha256Hex;
use crate::stages::WasmSettings;

/// What lasts of the versions of a node's stages from one plan to the next.
pub(super) struct Versions {}

/// One Wasm stage of a plan, and where it stands.
pub(super) struct Order<'o> {
    pub settings: &'o WasmSettings,
    /// What its paths are relative to.
    pub folder: &'o Path,
    pub env: &'o Env,
    pub seat: &'o Seat,
    pub policy: &'o Policy,
    pub ledger: &'o Arc<Ledger>,
}

/// A handle on what one entry runs.
#[derive(Clone)]
pub(super) struct Version {
    sha256: Sha256Hex,
}

impl Versions {
    /// `data` is the node's data folder, unless the plan is only being checked.
    pub fn new(_data: Option<&Path>) -> Self {
        Self {}
    }

    /// Loads a stage and runs its `init`. The error is for the user.
    pub fn start(
        &mut self,
        programs: &mut Programs,
        order: &Order<'_>,
    ) -> Result<(Box<dyn Stage>, Version), String> {
        let Order { settings, env, seat, ledger, .. } = order;
        let path = order.folder.join(&settings.path);
        let in_file = |why| format!("{}: {why}", path.display());
        let program = programs.load(&path, settings.sha256).map_err(in_file)?;
        let stage = programs::start(&program, settings, env, seat, Some(ledger.reader()))
            .map_err(in_file)?;
        Ok((Box::new(stage), Version { sha256: Sha256Hex(program.sha256()) }))
    }
}

impl Version {
    /// Its plan is about to run. Called on the loading thread.
    pub fn accept(&self) {}

    /// For `status --json`.
    pub fn status(&self) -> Map<String, Value> {
        Map::from_iter([("sha256".into(), self.sha256.to_string().into())])
    }

    /// What `status` says of it beside its hash, a line each.
    pub fn describe(&self) -> Vec<String> {
        Vec::new()
    }
}
