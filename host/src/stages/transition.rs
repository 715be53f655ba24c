//! `transition`.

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
pub(crate) struct Machine;
impl Settings {
    pub fn machine(&self) -> &str {
        ""
    }
}
