//! `gossip`: a named place, for stages to be placed by.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site};

/// Whether the pipeline's messages spread to peers. This version spreads none.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "Gossip")]
pub(crate) struct Settings(pub bool);

impl Build for Settings {
    fn build(&self, _: &mut dyn Site) -> Built {
        Ok(None)
    }
}
