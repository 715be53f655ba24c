//! `gossip`: a named place, for stages to be placed by.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site};
use crate::settings::{Period, Size, Within};

/// How this node gossips.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
#[schemars(rename = "GossipRounds")]
pub(crate) struct Rounds {
    /// The time between two rounds.
    pub interval: Period,
    /// How many peers are picked in each round.
    pub fanout: Within<1, 64>,
    /// How long an envelope is kept for peers that are away.
    pub window: Period,
    /// The most that is kept. The oldest go first.
    pub max_size: Size,
}

impl Default for Rounds {
    fn default() -> Self {
        Self {
            interval: Period(std::time::Duration::from_millis(200)),
            fanout: Within(3),
            window: Period::secs(3600),
            max_size: Size::mib(64),
        }
    }
}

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
