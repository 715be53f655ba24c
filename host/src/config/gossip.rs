//! Checks that gossip can spread, and that it ends.

use super::Spot;
use super::plan::{Base, PipelinePlan, Plan};
use crate::settings::ShortOr;
use crate::stages::{Builtin, gossip};

impl PipelinePlan {
    pub fn gossips(&self) -> bool {
        self.has(|builtin| *builtin == Builtin::Gossip(Some(gossip::Settings(true))))
    }

    fn has(&self, wanted: impl Fn(&Builtin) -> bool) -> bool {
        self.stages.iter().filter_map(|(_, entry)| entry.builtin()).any(wanted)
    }

    fn gossip_fault(&self) -> Option<&'static str> {
        let receives = self.base == Base::Receive;
        let order: Vec<_> = self.stages.iter().filter_map(|(_, entry)| entry.role).collect();
        let first = |role| order.iter().position(|it| *it == role);
        if self.is_unverified() {
            Some("only verified messages are gossiped, and `verify` is \"none\"")
        } else if receives && self.has(|it| matches!(it, Builtin::Dedupe(Some(ShortOr::Short(_)))))
        {
            Some("with `dedupe = \"none\"`, gossip would go round for ever")
        } else if receives && first("gossip") < first("dedupe") {
            Some("before `dedupe`, gossip would go round for ever")
        } else if self.has(|it| matches!(it, Builtin::Sign(Some(ShortOr::Short(_))))) {
            Some("only signed messages are gossiped, and `sign` is \"none\"")
        } else if self.intake.to_id.is_some() {
            Some("a message that is addressed to one node is not gossiped, and `to-id` is set")
        } else {
            None
        }
    }
}

pub(super) fn check(plan: &Plan, root: &Spot<'_>) {
    for pipeline in plan.pipelines.iter().filter(|pipeline| pipeline.gossips()) {
        let spot = root.near("pipelines").near(&pipeline.name).near("gossip");
        if let Some(why) = pipeline.gossip_fault() {
            spot.error(why);
        } else if plan.mesh.is_empty() {
            spot.warn("no peer has a `url`, so there is nobody to gossip to");
        }
    }
}
