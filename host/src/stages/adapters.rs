//! `adapters`.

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
