//! `transport`: sends the envelope on its way.

use schemars::JsonSchema;
use serde::Deserialize;

use super::notify::Send;
use super::{Build, Built, Site, built};
use crate::connectors::{Format, Target};

/// A destination, which gets envelopes.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "Transport")]
pub(crate) struct Settings(pub Target);

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        built(Send(vec![site.destination(&self.0, Format::Envelope)]))
    }
}
