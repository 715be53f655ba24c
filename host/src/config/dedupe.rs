//! Checks the `dedupe` stages that share their marks, and names their broker.

use super::brokers::name_nats_broker;
use super::document::Spot;
use super::plan::{PipelinePlan, Plan, What};
use super::wiring::settings_of;
use crate::settings::ShortOr;
use crate::stages::Builtin;

impl PipelinePlan {
    /// The NATS brokers that keep its marks.
    pub fn dedupe_brokers(&self) -> impl Iterator<Item = &String> {
        self.stages.iter().filter_map(|(_, entry)| match entry.builtin()? {
            Builtin::Dedupe(Some(ShortOr::Long(dedupe))) => {
                dedupe.shared.0.as_ref()?.broker.as_ref()
            }
            _ => None,
        })
    }
}

pub(super) fn check(plan: &mut Plan, root: &Spot<'_>) {
    for pipeline in &mut plan.pipelines {
        let spot = root.near("pipelines").near(&pipeline.name);
        let (is_action, gossips) = (pipeline.is_action(), pipeline.gossips());
        let (has_workers, mut custom) = (pipeline.flow.concurrency > 1, None);
        for (stage, entry) in pipeline.stages.iter_mut() {
            if !matches!(entry.what, What::Builtin(_)) {
                custom.get_or_insert(stage.to_owned());
            }
            let What::Builtin(Builtin::Dedupe(Some(ShortOr::Long(dedupe)))) = &mut entry.what
            else {
                continue;
            };
            let Some(shared) = &mut dedupe.shared.0 else { continue };
            let spot = settings_of(&spot, stage).near("shared");
            if is_action {
                spot.error("an action's records stay on its node, so its marks cannot be shared");
                continue;
            }
            name_nats_broker(&mut shared.broker, root, &spot);
            // Its children and its state would have workers take keys in any order.
            if let Some(custom) = custom.as_ref().filter(|_| has_workers) {
                spot.error(format_args!(
                    "with `concurrency`, stage `{custom}` cannot come before a shared `dedupe`, as workers on two nodes could wait for each other for ever; place it after `{stage}`, or in a pipeline that feeds this one"
                ));
            }
            if gossips {
                spot.warn("gossip is meant for every node, and with shared marks only one of those that share them takes each message");
            }
        }
    }
}
