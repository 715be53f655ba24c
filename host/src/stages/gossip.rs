//! `gossip`: queues the envelope for the node's peers.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::pipeline::{Context, Verdict};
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

/// Whether the pipeline's messages spread to peers.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "Gossip")]
pub(crate) struct Settings(pub bool);

impl Build for Settings {
    fn build(&self, _: &mut dyn Site) -> Built {
        if self.0 { built(spread) } else { Ok(None) }
    }
}

fn spread(cx: &mut Context<'_>) -> Verdict {
    let (message, env) = cx.trusted();
    let own = message.is_signed() && message.from_id() == env.node && !message.was_received();
    let signed =
        message.take_original().or_else(|| (own || message.verified()).then(|| message.clone()));
    if let Some(signed) = signed.filter(|signed| signed.to_id().is_none()) {
        cx.spread(signed);
    }
    Verdict::Continue
}

/// Follows `verify` in a pipeline that gossips, so that the stages between may edit their copy.
pub(crate) fn keep_original(cx: &mut Context<'_>) -> Verdict {
    if cx.verified() {
        cx.trusted().0.keep_original();
    }
    Verdict::Continue
}
