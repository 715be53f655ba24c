//! The pipelines with `base = "invoke"`, and what they may not have.

use super::document::Spot;
use super::names_in;
use super::plan::{Base, PipelinePlan, Plan};
use super::wiring::settings_of;
use crate::pipeline::invocation::{Actor, Duty, Fault};
use crate::settings::suggest;
use crate::stages::{Builtin, governance, policy, rate_limit::Over, saga};

/// The pipeline keys that an action refuses, and why.
const UNFIT: [(&str, &str); 5] = [
    ("on-error", TOLD),
    ("retry", TOLD),
    ("errors-to", TOLD),
    ("order-by", "its callers each wait for their answer"),
    ("lineage", "its record and its provenance tell its way"),
];
const TOLD: &str = "a failure is told to its caller, and kept in its record";

impl Base {
    /// Whether this built-in belongs to the base `invoke` alone.
    pub(super) fn governs(builtin: &str) -> bool {
        Self::Invoke.stages().contains(&builtin) && !Self::Receive.stages().contains(&builtin)
    }
}

impl PipelinePlan {
    pub fn is_action(&self) -> bool {
        self.base == Base::Invoke
    }

    pub fn saga(&self) -> Option<&saga::Settings> {
        let Builtin::Invoke(Some(handler)) = self.builtin("invoke")? else { return None };
        handler.saga.as_ref()
    }

    /// The name of the state machine that its action moves.
    pub fn machine(&self) -> Option<&str> {
        let Builtin::Transition(Some(transition)) = self.builtin("transition")? else {
            return None;
        };
        Some(transition.machine())
    }

    /// What follows from where this stage stands, if the pipeline is an action.
    pub fn duty(&self, stage: &str) -> Option<Duty> {
        let entry = self.stages.get(stage).ok().filter(|_| self.is_action())?;
        let follows = |role| {
            self.stages
                .iter()
                .take_while(|(name, _)| *name != stage)
                .any(|(_, it)| it.role == Some(role))
        };
        let is_handler = entry.role == Some("invoke");
        let is_approved = is_handler || follows("invoke");
        Some(Duty {
            kind_sealed: follows("permit") || follows("record"),
            parameters_sealed: follows("record") && !is_approved,
            is_handler,
            read_only: is_handler && self.mutates == Some(false),
            closes: entry.builtin().is_some_and(Builtin::closes),
            drop: match entry.role {
                _ if is_approved => Fault::Refused,
                Some("rate-limit") => Fault::RateLimited,
                Some("validate") => Fault::Invalid,
                Some("transition") => Fault::Conflict,
                _ => Fault::Forbidden,
            },
        })
    }
}

impl Plan {
    pub fn actions(&self) -> impl Iterator<Item = &PipelinePlan> {
        self.pipelines.iter().filter(|pipeline| pipeline.is_action())
    }

    pub fn action(&self, kind: &str) -> Option<&PipelinePlan> {
        self.actions().find(|action| action.intake.kind == kind)
    }

    /// The error for a kind that is none of its actions.
    pub fn no_action(&self, kind: &str) -> String {
        let hint = suggest(kind, self.actions().map(|action| action.intake.kind.as_str()));
        format!("no action `{kind}`{hint}")
    }

    /// The names of the shared state that its stages and policies use.
    pub fn states_of<'p>(&'p self, pipeline: &'p PipelinePlan) -> impl Iterator<Item = &'p str> {
        let of_stages = pipeline.stages.iter().filter_map(|(_, entry)| entry.state.as_deref());
        of_stages.chain(self.policies_of(pipeline).filter_map(|(_, policy)| policy.state()))
    }

    /// Those that it names, and that are defined.
    pub fn policies_of<'p>(
        &'p self,
        pipeline: &'p PipelinePlan,
    ) -> impl Iterator<Item = (&'p str, &'p policy::Definition)> {
        let named = match pipeline.builtin("policy") {
            Some(Builtin::Policy(settings)) => settings.as_ref(),
            _ => None,
        };
        named
            .into_iter()
            .flat_map(|it| it.names())
            .filter_map(|name| Some((name, self.governance.policies.get(name)?)))
    }
}

pub(super) fn check(plan: &Plan, root: &Spot<'_>) {
    for pipeline in &plan.pipelines {
        let spot = root.near("pipelines").near(&pipeline.name);
        if let Some(fed) =
            pipeline.feeds().find(|name| plan.pipeline(name).is_some_and(PipelinePlan::is_action))
        {
            spot.near("to").error(format_args!(
                "`{fed}` is an action, which runs only for a client; it cannot be sent to"
            ));
        }
        if pipeline.is_action() {
            check_keys(pipeline, &spot);
            check_change(pipeline, &spot);
            check_kind(pipeline, plan, &spot);
            check_state(pipeline, plan, &spot);
        } else if let Some(mutates) = spot.get("mutates") {
            mutates.key_error("`mutates` applies only to a pipeline with `base = \"invoke\"`");
        }
    }
    check_tenants(plan, root);
}

fn check_keys(action: &PipelinePlan, spot: &Spot<'_>) {
    for (key, why) in UNFIT {
        spot.get(key).inspect(|at| at.key_error(format_args!("an action takes no `{key}`: {why}")));
    }
    if !action.from.is_empty() {
        spot.near("from")
            .error("an action takes no input: a client runs it, as by `POST /invoke/KIND`");
    }
    for entry in spot.get("stages").iter().flat_map(Spot::items) {
        entry.get("tick").inspect(|at| {
            at.key_error("a stage of an action has no `tick`, as it runs only for a client")
        });
    }
    for (stage, entry) in action.stages.iter() {
        if matches!(entry.builtin(), Some(Builtin::RateLimit(Some(limit))) if limit.over == Over::Wait)
        {
            settings_of(spot, stage).near("over").error(
                "an action's rate limit cannot wait, as one caller would hold up all others",
            );
        }
    }
    let Some(handler) = spot.get("invoke").filter(|it| it.is_sound()) else { return };
    if handler.get("saga").is_some() {
        if let Some(key) = handler.keys().into_iter().find(|key| *key != "saga") {
            handler.near(key).key_error(format_args!(
                "a saga takes no `{key}`; that belongs to the actions that it runs"
            ));
        }
    } else if handler.get("wasm").is_none() {
        handler.error("a handler needs `wasm = PATH`, or `saga = [...]`");
    }
}

fn check_change(action: &PipelinePlan, spot: &Spot<'_>) {
    let declares = matches!(action.builtin("events"), Some(Builtin::Events(Some(events))) if !events.kinds.is_empty());
    let moves = action.machine().is_some();
    if spot.get("events").is_some_and(|events| !events.is_sound()) {
        return;
    }
    if action.saga().is_some() {
        for key in ["transition", "events"] {
            spot.get(key).inspect(|at| {
                at.key_error(format_args!(
                    "a saga changes nothing itself; give `{key}` to one of its steps"
                ))
            });
        }
    } else if moves && action.mutates == Some(false) {
        spot.near("mutates").error("an action with a `transition` mutates");
    } else if (moves || action.mutates == Some(true)) && !declares {
        spot.near(if moves { "transition" } else { "mutates" }).error(format_args!(
            "`{}` mutates, and declares no events; list what its handler emits, as in `events = [\"offer.accepted\"]`",
            action.name
        ));
    }
}

fn check_kind(action: &PipelinePlan, plan: &Plan, spot: &Spot<'_>) {
    let kind = action.intake.kind.as_str();
    if kind.is_empty()
        || !kind.bytes().all(|it| it.is_ascii_alphanumeric() || b"._-:".contains(&it))
    {
        spot.near("kind").error("the kind of an action goes in a URL: use A-Z a-z 0-9 . _ - :");
    } else if let Some(first) = plan.action(kind).filter(|first| first.name != action.name) {
        spot.near("kind")
            .error(format_args!("pipeline `{}` is already the action `{kind}`", first.name));
    }
    let (tenants, namespace) = (&plan.governance.tenants, governance::namespace(kind));
    if !tenants.is_empty() && !tenants.keys().any(|tenant| plan.governance.entitles(tenant, kind)) {
        spot.near("base").warn(format_args!(
            "no tenant has `{namespace}` in its `namespaces`, so nobody can run `{kind}`"
        ));
    }
}

fn check_state(action: &PipelinePlan, plan: &Plan, spot: &Spot<'_>) {
    for other in plan.pipelines.iter().filter(|other| !other.is_action()) {
        if let Some(name) =
            plan.states_of(other).find(|name| plan.states_of(action).any(|own| own == *name))
        {
            spot.near("base").warn(format_args!(
                "pipeline `{}` shares the state `{name}`, and is no action: it sees every tenant's keys, as `TENANT/KEY`",
                other.name
            ));
        }
    }
}

fn check_tenants(plan: &Plan, root: &Spot<'_>) {
    let known = names_in(root, "tenants");
    for (name, client) in &plan.clients {
        let (spot, tenant) =
            (root.near("clients").near(name).near("tenant"), client.tenant(!known.is_empty()));
        if known.is_empty() && tenant != Actor::ONLY_TENANT {
            spot.error(format_args!(
                "no tenant `{tenant}`; add `[tenants.{tenant}]` with its `namespaces`"
            ));
        } else if !known.is_empty() && !tenant.is_empty() && !known.contains(&tenant) {
            spot.error(format_args!(
                "no tenant `{tenant}`{}",
                suggest(tenant, known.iter().copied())
            ));
        }
    }
    for (name, tenant) in &plan.governance.tenants {
        if let Some(dotted) = tenant.namespaces.0.iter().find(|it| it.contains('.')) {
            root.near("tenants").near(name).near("namespaces").error(format_args!(
                "a namespace ends before the first dot; write `{}`",
                governance::namespace(dotted)
            ));
        }
    }
    if let Some(action) = plan.actions().next().filter(|_| names_in(root, "clients").is_empty()) {
        root.near("pipelines")
            .near(&action.name)
            .near("base")
            .error("no client could run this action; add `[clients.NAME]` with a `token`");
    }
}
