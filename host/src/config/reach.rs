//! Which pipelines a message can get to.

use std::collections::BTreeSet;

use super::Problem;
use super::document::Spot;
use super::plan::{PipelinePlan, Plan};

impl Plan {
    /// The pipelines that are `starts`, and all that they lead to, upstream first.
    pub fn reached_from(&self, starts: impl Fn(&PipelinePlan) -> bool) -> Vec<&str> {
        let (mut fed, mut reached) = (BTreeSet::new(), Vec::new());
        for pipeline in self.upstream_first() {
            if starts(pipeline) || fed.contains(pipeline.name.as_str()) {
                fed.extend(pipeline.feeds());
                reached.push(pipeline.name.as_str());
            }
        }
        reached
    }

    /// The pipelines that are `starts`, and all that can hold one of them up or be held up by
    /// it: through copies or through shared state, however many steps away.
    pub fn bound_up_with(&self, starts: impl Fn(&PipelinePlan) -> bool) -> BTreeSet<String> {
        let touch = |a: &PipelinePlan, b: &PipelinePlan| {
            a.feeds().any(|fed| fed == b.name)
                || b.feeds().any(|fed| fed == a.name)
                || self.states_of(a).any(|state| self.states_of(b).any(|its| its == state))
        };
        let (mut next, mut rest): (Vec<_>, Vec<_>) =
            self.pipelines.iter().partition(|it| starts(it));
        let mut bound = BTreeSet::new();
        while let Some(pipeline) = next.pop() {
            next.extend(rest.extract_if(.., |other| touch(pipeline, other)));
            bound.insert(pipeline.name.clone());
        }
        bound
    }
}

impl PipelinePlan {
    /// The names of its stages that have a `tick`.
    pub fn ticking(&self) -> impl Iterator<Item = &str> {
        let stages = self.stages.iter();
        stages.filter_map(|(name, entry)| entry.wasm()?.tick.and(Some(name)))
    }
}

/// A problem for each pipeline that only a program could feed. The plan has no cycle.
pub(super) fn unreached(plan: &Plan, root: &Spot<'_>) -> Vec<Problem> {
    let reached = plan
        .reached_from(|it| it.is_action() || !it.from.is_empty() || it.ticking().next().is_some());
    let names = plan.pipelines.iter().map(|pipeline| pipeline.name.as_str());
    let problems = names.filter(|name| !reached.contains(name)).map(|name| {
        let why = match plan.feeders(name).next() {
            Some(feeder) => format!(", as nothing reaches `{}`, which feeds it", feeder.name),
            None => {
                format!("; give it a `from`, or send to it with `to = {{ pipeline = \"{name}\" }}`")
            }
        };
        let origin = root.near("pipelines").near(name).origin();
        Problem::new(origin, format_args!("nothing can reach pipeline `{name}`{why}"))
    });
    problems.collect()
}
