//! A Wasm stage, as the config describes it wherever one can stand.

use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::settings::{Json, Period, Sha256Hex, Within};
use crate::wasm::Limits;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct WasmSettings {
    /// As written: relative to the config file, or the name of an object in a store.
    pub path: PathBuf,
    pub broker: Option<String>,
    pub config: Option<Json>,
    pub limits: Limits,
    pub tick: Option<Duration>,
    pub sha256: Option<Sha256Hex>,
    pub shadow: Option<PathBuf>,
    pub rollback: Option<Rollback>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rollback {
    /// How many failures of a new version bring back the one before.
    pub failures: Within<1, 1000>,
    /// The time in which they must fall.
    pub within: Period,
}

impl WasmSettings {
    /// The files that it runs, as written.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.path].into_iter().chain(&self.shadow)
    }
}
