//! A saga.

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
pub(crate) struct Settings(crate::settings::Json);

impl Settings {
    pub fn handler(&self, _: &mut dyn super::Site) -> Result<Box<dyn crate::Stage>, String> {
        Err("it is not built yet".into())
    }

    pub fn actions(&self) -> impl Iterator<Item = &str> {
        std::iter::empty()
    }
}
