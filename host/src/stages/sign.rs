//! `sign`: signs with the node's key, one signature for a tree of waiting messages.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::message::Signer;
use crate::pipeline::{Context, Verdict};
use crate::settings::{Off, ShortOr, Within};

pub(crate) type Settings = ShortOr<Off, Sign>;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Sign {
    /// The most messages that share one signature. 1 signs each alone.
    batch: Within<1, 65_536>,
}

impl Default for Sign {
    fn default() -> Self {
        Self { batch: Within(64) }
    }
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::Long(Sign::default()))
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let Self::Long(Sign { batch }) = self else { return Ok(None) };
        let mut signer = Signer::new(site.key(), batch.0 as usize);
        built(move |cx: &mut Context<'_>| {
            signer.sign(cx.trusted().0);
            Verdict::Continue
        })
    }
}
