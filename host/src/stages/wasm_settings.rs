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
    /// As `init` gets it.
    pub fn config_json(&self) -> String {
        self.config.as_ref().map_or("{}".into(), |config| config.0.to_string())
    }

    /// What its candidate starts with: no pin, and no HTTP.
    pub fn of_shadow(&self) -> Self {
        Self { sha256: None, limits: self.limits.rehearsing(), ..self.clone() }
    }

    /// The files that it runs, as written.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.path].into_iter().chain(&self.shadow)
    }
}

/// Declares a settings struct that has the keys of a Wasm stage before its own.
///
/// `#[serde(flatten)]` would lose the place of each error, and let unknown keys through.
macro_rules! with_wasm_keys {
    ($(#[$attribute:meta])* $visibility:vis struct $name:ident { $($own:tt)* }) => {
        $(#[$attribute])*
        $visibility struct $name {
            /// The component to run: a path, or "nats:NAME" for one in an object store.
            wasm: Option<std::path::PathBuf>,
            /// The NATS broker whose store has it. It may be left out when there is one.
            broker: Option<String>,
            /// The stage's settings. A component gets them as JSON.
            config: Option<$crate::settings::Json>,
            /// The fuel of one call. The default is 1,000,000,000, and 1,000 for each payload byte.
            fuel: Option<$crate::settings::Count>,
            /// The limit on all its memories together. The default is "256MiB".
            memory: Option<$crate::settings::Size>,
            /// The time for one call. The default is "5s".
            deadline: Option<$crate::settings::Period>,
            /// The origins that it may send HTTP requests to. The default is none.
            allow_http: Option<$crate::settings::List<$crate::connectors::http::Origin>>,
            /// The SHA-256 that its file must have.
            sha256: Option<$crate::settings::Sha256Hex>,
            $($own)*
        }

        impl $name {
            /// What those keys say, if they name a component.
            fn common_wasm(&self) -> Option<$crate::stages::WasmSettings> {
                let origins = self.allow_http.as_ref();
                Some($crate::stages::WasmSettings {
                    path: self.wasm.clone()?,
                    broker: self.broker.clone(),
                    config: self.config.clone(),
                    sha256: self.sha256,
                    limits: $crate::wasm::Limits::of(self.fuel, self.memory, self.deadline, origins),
                    ..Default::default()
                })
            }
        }
    };
}

pub(crate) use with_wasm_keys;
