//! `transport`: sends the envelope on its way.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::notify::Fanout;
use super::{Build, Built, Site, built};
use crate::connectors::{Address, Format, Target};
use crate::pipeline::{Context, Failure, Reason, Stage, Verdict, clip};

/// A destination, which gets envelopes, or "mesh".
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "Transport")]
pub(crate) struct Settings(pub Target);

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        if self.0.address != Address::Mesh {
            return built(Fanout::to(std::slice::from_ref(&self.0), Format::Envelope, site));
        }
        let lanes = site.mesh().into_iter().map(|peer| {
            let lane = site.destination(&Address::Peer(peer.clone()).into(), Format::Envelope);
            (peer, lane)
        });
        built(Mesh(lanes.collect()))
    }
}

/// Each peer has its own lane, so that one that is down holds up no other.
struct Mesh(BTreeMap<String, usize>);

impl Stage for Mesh {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let why = match cx.to_id().map(|peer| self.0.get(peer).ok_or(clip(peer, 80))) {
            Some(Ok(&lane)) => {
                cx.send(lane);
                return Verdict::Continue;
            }
            Some(Err(peer)) => format!("`to-id` is {peer:?}, and no peer of that name has a `url`"),
            None => "the message has no `to-id`, so the mesh has no peer to send it to".into(),
        };
        Failure::new(Reason::Rejected, why).into()
    }
}
