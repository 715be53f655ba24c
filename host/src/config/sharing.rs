//! What follows from an input that is shared among nodes, for its pipeline and all that it feeds.

use super::document::Spot;
use super::plan::{Entry, PipelinePlan, Plan};
use super::problem::Problem;
use super::wiring::{find_cycle, settings_of};
use crate::connectors::{Address, Source};
use crate::pipeline::OnError;
use crate::settings::ShortOr;
use crate::stages::Builtin;

const PARTITION: &str =
    "partition the input by subject, so that a key stays on one node (docs/fleet.md)";

/// Also marks the pipelines that keep nothing in the outbox.
pub(super) fn check(plan: &mut Plan, root: &Spot<'_>) {
    let feeds = plan.pipelines.iter().map(|it| (it.name.as_str(), it.feeds().collect()));
    if find_cycle(feeds.collect()).is_some() {
        return;
    }
    let reached = plan.reached_from(|it| it.from.iter().any(Source::is_shared));
    let reached: Vec<_> = reached.into_iter().map(String::from).collect();
    for pipeline in &mut plan.pipelines {
        pipeline.policy.direct = reached.contains(&pipeline.name) && !pipeline.is_action();
    }
    for pipeline in plan.pipelines.iter().filter(|it| it.policy.direct) {
        let spot = root.near("pipelines").near(&pipeline.name);
        warn_of_stages(pipeline, &spot);
        warn_of_flow(plan, pipeline, &spot);
    }
}

impl Plan {
    /// For a Wasm stage whose file imports state, unless its config has drawn a warning already.
    pub fn state_warning(&self, pipeline: &str, stage: &str) -> Option<Problem> {
        let pipeline = self.pipeline(pipeline).filter(|it| it.policy.direct)?;
        let entry = pipeline.stages.get(stage).ok().filter(|it| !shows_state(it))?;
        Some(Problem::new(entry.origin.clone(), of_state(stage)))
    }
}

fn shows_state(entry: &Entry) -> bool {
    entry.state.is_some() || entry.wasm().is_some_and(|wasm| wasm.tick.is_some())
}

fn of_state(stage: &str) -> String {
    format!(
        "with a shared input, stage `{stage}` has its own state on each node, and sees only that node's messages; {PARTITION}"
    )
}

fn warn_of_stages(pipeline: &PipelinePlan, spot: &Spot<'_>) {
    for (stage, entry) in pipeline.stages.iter() {
        if shows_state(entry) {
            let mut listed = spot.get("stages").map(|it| it.items()).unwrap_or_default();
            listed.retain(|it| it.near("name").as_str() == Some(stage));
            listed.pop().unwrap_or_else(|| settings_of(spot, stage)).warn(of_state(stage));
        }
        let (what, or_else) = match entry.builtin() {
            Some(Builtin::RateLimit(Some(_))) => {
                ("each node has this rate limit to itself", "divide `max` among the nodes, or ")
            }
            Some(Builtin::Dedupe(Some(ShortOr::Long(it)))) if it.shared.0.is_none() => (
                "`dedupe` misses a duplicate that goes to another node",
                "set `dedupe = { shared = true }` with a NATS broker, or ",
            ),
            Some(Builtin::Store(Some(store))) if store.once_per_content_key => {
                ("`once-per-content-key` holds only among the messages of one node", "")
            }
            Some(Builtin::Verify(Some(ShortOr::Long(_)))) => (
                "each node pins the first key that it sees for a sender, so an impostor can be first on another",
                "list the senders in `[peers]`, or ",
            ),
            _ => continue,
        };
        settings_of(spot, stage)
            .warn(format_args!("with a shared input, {what}; {or_else}{PARTITION}"));
    }
}

fn warn_of_flow(plan: &Plan, pipeline: &PipelinePlan, spot: &Spot<'_>) {
    let warn = |key, what: &str| spot.near(key).warn(format_args!("with a shared input, {what}"));
    if pipeline.flow.order_by.is_some() {
        warn("order-by", &format!("`order-by` keeps order only within one node; {PARTITION}"));
    }
    let reason = "would be lost with the node";
    if pipeline.flow.errors_to.is_some() {
        let remedy = "keep the data folder on storage that outlasts it";
        warn(
            "errors-to",
            &format!(
                "a failure is acknowledged once it is in this node's outbox, and until it is passed on it {reason}; {remedy}"
            ),
        );
    } else if matches!(pipeline.policy.on_error, Some(OnError::Retry | OnError::DeadLetter)) {
        let key = if spot.get("on-error").is_some() { "on-error" } else { "retry" };
        let remedy = "leave `on-error` and `retry` unset to wait it out";
        warn(
            key,
            &format!(
                "an outage can turn messages into dead letters, which are acknowledged and {reason}; {remedy}"
            ),
        );
    }
    if matches!(pipeline.policy.on_error, Some(OnError::Drop | OnError::Log))
        && pipeline.targets().any(|(_, to)| to.address.is_outside())
    {
        let remedy = "leave `on-error` unset to wait it out";
        warn(
            "on-error",
            &format!(
                "the broker's whole backlog is acknowledged and let go while a destination is down; {remedy}"
            ),
        );
    }
    if pipeline.gossips() {
        let remedy = "send to the peers with `transport`, or through the broker";
        warn(
            "gossip",
            &format!("gossip is acknowledged before it has spread, and {reason}; {remedy}"),
        );
    }
    let hops = pipeline.targets().any(|(_, to)| matches!(to.address, Address::Pipeline(_)));
    let others = || plan.pipelines.iter().filter(|other| other.name != pipeline.name);
    let is_common = |name: &&str| others().any(|it| plan.states_of(it).any(|its| its == *name));
    if let Some(state) = plan.states_of(pipeline).find(is_common).filter(|_| hops) {
        let remedy = "keep the stages that use it in one pipeline";
        warn(
            "to",
            &format!(
                "copies for other pipelines are acknowledged in this node's outbox, because the state `{state}` is shared, and {reason}; {remedy}"
            ),
        );
    }
}
