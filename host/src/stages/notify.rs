//! `notify`: hands the message to the pipeline's destinations and the library's subscribers.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::connectors::{Condition, Format, Target};
use crate::message::Message;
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
        let fanout = Fanout::with_subscribers(&self.0.0, site);
        if fanout.always.is_empty() && fanout.sometimes.is_empty() {
            Ok(None)
        } else {
            built(fanout)
        }
    }
}

/// The destinations of one stage, by their numbers in the pipeline.
#[derive(Default)]
pub(super) struct Fanout {
    always: Vec<usize>,
    sometimes: Vec<(usize, Condition)>,
}

impl Fanout {
    pub fn to(targets: &[Target], format: Format, site: &mut dyn Site) -> Self {
        let mut fanout = Self::default();
        for mut target in targets.iter().cloned() {
            // Taken out, so that a new condition needs no new connection.
            let when = target.when.take();
            let lane = site.destination(&target, format);
            match when {
                Some(when) => fanout.sometimes.push((lane, when)),
                None => fanout.always.push(lane),
            }
        }
        fanout
    }

    pub fn with_subscribers(targets: &[Target], site: &mut dyn Site) -> Self {
        let mut fanout = Self::to(targets, Format::Payload, site);
        fanout.always.extend(site.subscribers());
        fanout
    }

    /// Notes copies of a message other than the one in hand.
    pub fn offer(&self, message: &Message, cx: &mut Context<'_>) {
        let met = self.sometimes.iter().filter(|(_, when)| when.holds(message));
        for &lane in self.always.iter().chain(met.map(|(lane, _)| lane)) {
            cx.offer(lane, message.clone());
        }
    }
}

impl Stage for Fanout {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.always.iter().for_each(|&lane| cx.send(lane));
        for (lane, when) in &self.sometimes {
            if when.holds(cx) {
                cx.send(*lane);
            }
        }
        Verdict::Continue
    }
}
