//! `observe`: ends the record of an invocation, and logs how it went.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Build, Built, Site, fallible};
use crate::pipeline::invocation::Fault;
use crate::pipeline::{Throttle, Verdict};

/// It has no settings.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Observe")]
pub(crate) struct Settings {}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self {})
    }

    fn build(&self, _: &mut dyn Site) -> Built {
        let mut log = Throttle::default();
        fallible(move |cx| {
            let now = cx.now();
            let record = &mut cx.underway()?.record;
            record.end(now);
            if let Some((id, actor)) = record.id.zip(record.facts.actor.as_ref()) {
                let failure = record
                    .facts
                    .stopped
                    .iter()
                    .filter(|it| it.fault == Fault::Broken)
                    .map(ToString::to_string);
                let unsound =
                    record.facts.withheld || record.facts.adapters.iter().any(|it| it.went_wrong());
                for what in failure.chain(record.facts.warnings.iter().filter(|_| unsound).cloned())
                {
                    if log.allows() {
                        tracing::warn!(%id, action = %record.action, "{}", what.escape_debug());
                    }
                }
                tracing::debug!(
                    %id,
                    action = %record.action,
                    status = record.status.as_str(),
                    reason = record.reason(),
                    tenant = %actor.tenant,
                    client = %actor.client,
                    trace_id = %record.facts.trace_id,
                    micros = now.saturating_sub(id.stamp()) / 1000,
                    "invocation ended"
                );
            }
            Ok(Verdict::Continue)
        })
    }
}
