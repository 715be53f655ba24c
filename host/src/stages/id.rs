//! `id`: makes the message this node's own, with a new time and id.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, built};
use crate::pipeline::{Context, Failure, Reason, TraceParent, Verdict};

/// It has no settings.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Id")]
pub(crate) struct Settings {}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self {})
    }

    fn build(&self, _: &mut dyn Site) -> Built {
        built(stamp)
    }
}

fn stamp(cx: &mut Context<'_>) -> Verdict {
    let (message, env) = cx.trusted();
    message.stamp(&env.node, env.clock.stamp());
    TraceParent::write_headers(message);
    message.refresh_content_key().map_err(|why| Failure::new(Reason::BadTemplate, why)).into()
}

#[cfg(test)]
mod tests {
    use crate::{Harness, Message};

    #[test]
    fn the_same_content_at_two_times_gives_two_ids() {
        // The harness's clock stands still, and the times must differ even so.
        let mut stage = Harness::new(super::stamp);
        let [first, second] = [(); 2].map(|()| stage.process(Message::new("k", "same")).message);
        assert_eq!((first.from_id(), second.from_id()), ("test", "test"));
        assert!(first.timestamp() < second.timestamp());
        assert_ne!(first.id(), second.id());
    }
}
