//! `policy`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub(crate) struct Settings(crate::settings::Json);

impl Build for Settings {
    fn build(&self, _: &mut dyn Site) -> Built {
        Err("it is not built yet".into())
    }
}
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Definition;
impl Definition {
    pub fn wasm(&self) -> Option<super::WasmSettings> {
        None
    }
    /// The shared state that its code reads.
    pub fn state(&self) -> Option<&str> {
        None
    }
}
impl Settings {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        std::iter::empty()
    }
}
