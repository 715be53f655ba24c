//! `notify`: hands the message to the pipeline's destinations and the library's subscribers.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::connectors::{Format, Target};
use crate::pipeline::{Context, Stage, Verdict};
use crate::settings::List;

/// The destinations, each of which gets its own copy.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "To")]
pub(crate) struct Settings(pub List<Target>);

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self(List::default()))
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let mut lanes: Vec<_> =
            self.0.0.iter().map(|to| site.destination(to, Format::Payload)).collect();
        lanes.extend(site.subscribers());
        if lanes.is_empty() { Ok(None) } else { built(Send(lanes)) }
    }
}

pub(super) struct Send(pub Vec<usize>);

impl Stage for Send {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.0.iter().for_each(|&lane| cx.send(lane));
        Verdict::Continue
    }
}
