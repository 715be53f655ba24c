//! `provenance`: notes the node in the record, which then holds all that PROV-O needs.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, fallible};
use crate::pipeline::Verdict;
use crate::settings::{Off, ShortOr};

pub(crate) type Settings = ShortOr<Off, Provenance>;

/// It is on unless it is "none".
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Provenance {}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::Long(Provenance {}))
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let Self::Long(_) = self else { return Ok(None) };
        let node = site.env().node.clone();
        fallible(move |cx| {
            cx.underway()?.record.facts.node = Some(node.clone());
            Ok(Verdict::Continue)
        })
    }
}
