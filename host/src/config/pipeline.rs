//! One table of `[pipelines]`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::document::Spot;
use super::entries;
use super::flow::{Concurrency, ErrorsTo, Flow};
use super::lineage::Lineage;
use super::plan::{Base, Entry, PipelinePlan, What};
use crate::connectors::Source;
use crate::message::{Kinds, Priority, Template};
use crate::pipeline::{Accepts, ErrorPolicy, Intake, OnError, Order, Retry};
use crate::settings::{List, Name, Within};
use crate::stages::Builtin;

type Version = Within<0, { u32::MAX as u64 }>;

/// A pipeline: its inputs, its `stages`, and the settings of its built-ins.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(rename = "Pipeline")]
pub(super) struct PipelineSettings {
    /// The stages that it starts from.
    #[serde(default)]
    #[schemars(schema_with = "Base::schema")]
    base: Base,
    /// Its inputs.
    #[serde(default)]
    from: List<Source>,
    /// The kind that raw input is given. The default is the pipeline's name.
    kind: Option<String>,
    /// The schema version of raw input, or the newest that a receive pipeline takes. The default is 1.
    version: Option<Version>,
    /// The oldest schema version that a receive pipeline takes. The default is 1.
    min_version: Option<Version>,
    /// The kinds that a receive pipeline takes, in which `*` stands for any text. The default is all.
    accept: Option<List<String>>,
    /// The node that its messages are addressed to, unless they say otherwise.
    to_id: Option<Name>,
    /// The stages to take out.
    #[serde(default)]
    remove: List<String>,
    /// What becomes of a failure. Unset, an unreachable destination is waited for, and any
    /// other failure is a dead letter.
    on_error: Option<OnError>,
    /// How a failure is tried again. It implies `on-error = "retry"`.
    retry: Option<Retry>,
    /// The pipeline that gets what would be its dead letters.
    errors_to: Option<ErrorsTo>,
    /// The priority of messages that have none of their own, and its own among pipelines.
    priority: Option<Priority>,
    /// How many messages its stages may be at work on. The default is 1.
    concurrency: Option<Concurrency>,
    /// With `concurrency`: messages for which this template gives the same text keep their order.
    order_by: Option<Template>,
    /// How many released children may await their destinations. The default is 500.
    max_children: Option<Within<1, 100_000>>,
    /// Whether it records each message at each stage. The default is the node's, or else false.
    lineage: Option<Lineage>,
    /// What it is for. An action's goes in the OpenAPI document.
    description: Option<String>,
    /// Of an action: true needs it to declare `events`, and false keeps its handler from writing state.
    mutates: Option<bool>,
}

pub(super) fn read(name: &str, spot: &Spot<'_>) -> Option<PipelinePlan> {
    let apart: Vec<_> =
        Builtin::NAMES.iter().map(|name| Builtin::key(name)).chain(["stages"]).collect();
    let settings: PipelineSettings = spot.read_but(&apart)?;
    let names_a_base =
        |stray: &Spot<'_>| matches!(stray.as_str(), Some("emit" | "receive" | "invoke"));
    let misspelt = || spot.strays().iter().any(names_a_base);
    if spot.get("base").map_or_else(misspelt, |base| !base.is_sound()) {
        // With no base to go by, every stage's place would be reported as wrong.
        return None;
    }
    let mut pipeline = PipelinePlan {
        name: name.into(),
        base: settings.base,
        intake: intake(name, &settings, spot),
        stages: base_stages(settings.base, spot),
        policy: policy(&settings, spot),
        flow: flow(&settings, spot),
        from: settings.from.0,
        description: settings.description,
        mutates: settings.mutates,
    };
    if pipeline.is_action() {
        // Every action is served, whether or not it says so, and its record is its lineage.
        pipeline.from.retain(|source| *source != Source::Http { public: false });
        pipeline.flow.lineage = None;
    }
    let entries = spot.get("stages").map(|stages| stages.items()).unwrap_or_default();
    entries::place_all(&mut pipeline, &entries);
    let removals = spot.get("remove").map(|list| list.items()).unwrap_or_default();
    // An entry that could not be placed has its error, and is not reported as missing too.
    let lost: Vec<_> = entries
        .iter()
        .filter_map(|entry| entry.get("name")?.as_str())
        .filter(|name| pipeline.stages.get(name).is_err())
        .filter(|_| spot.get("stages").is_some_and(|stages| !stages.is_sound()))
        .collect();
    for name in settings.remove.0.iter().filter(|name| !lost.contains(&name.as_str())) {
        if let Err(why) = pipeline.remove(name) {
            removals.iter().find(|item| item.as_str() == Some(name)).unwrap_or(spot).error(why);
        }
    }
    for (early, late, why) in pipeline.unsafe_order() {
        if early == late && lost.contains(&"id") {
            continue;
        }
        let entry = |name| entries.iter().find(|entry| entry.near("name").as_str() == Some(name));
        let entry = entry(early).or(entry(late)).unwrap_or(spot);
        ["before", "after", "replace"]
            .iter()
            .find_map(|key| entry.get(key))
            .unwrap_or(entry.clone())
            .error(why);
    }
    for name in pipeline.base.stages().iter().filter(|_| spot.is_sound()) {
        let stands = pipeline.stages.get(name).is_ok_and(|entry| entry.builtin().is_some());
        if let Some(unused) = spot.get(Builtin::key(name)).filter(|_| !stands) {
            unused.warn(format_args!("this has no effect, as `{name}` is removed or replaced"));
        }
    }
    Some(pipeline)
}

fn policy(settings: &PipelineSettings, spot: &Spot<'_>) -> ErrorPolicy {
    let on_error = settings.on_error.or(settings.retry.and(Some(OnError::Retry)));
    let mut retry = settings.retry.unwrap_or_default();
    let at = spot.near("retry");
    if settings.retry.is_some() && on_error != Some(OnError::Retry) {
        at.warn("this has no effect, as `on-error` is not \"retry\"");
    }
    if retry.backoff.0 > retry.max_backoff.0 {
        match at.get("backoff").and(at.get("max-backoff")) {
            Some(longest) => longest.error("`max-backoff` is shorter than `backoff`"),
            None if at.get("backoff").is_some() => retry.max_backoff = retry.backoff,
            None => {}
        }
    }
    let errors_as = settings.errors_to.as_ref().map(|to| to.parts().1);
    let policy = ErrorPolicy { on_error, retry, errors_as, direct: false };
    if errors_as.is_some() && policy.last_resort() != OnError::DeadLetter {
        spot.near("errors-to")
            .error("this takes the place of dead letters, and with this `on-error` there are none");
    }
    policy
}

fn flow(settings: &PipelineSettings, spot: &Spot<'_>) -> Flow {
    let concurrency = settings.concurrency.map_or(1, |count| count.0 as usize);
    if concurrency == 1 && settings.order_by.is_some() && spot.is_sound() {
        spot.near("order-by")
            .warn("this has no effect, as `concurrency` is 1 and all messages keep their order");
    }
    Flow {
        concurrency,
        order_by: settings.order_by.clone(),
        max_children: settings.max_children.map_or(Flow::MAX_CHILDREN, |most| most.0 as usize),
        errors_to: settings.errors_to.as_ref().map(|to| to.parts().0.clone()),
        lineage: settings.lineage.or_else(|| spot.of_node("lineage")).and_then(Lineage::keep),
    }
}

fn base_stages(base: Base, spot: &Spot<'_>) -> Order<Entry> {
    for name in Builtin::NAMES.iter().filter(|name| !base.stages().contains(name)) {
        if let Some(settings) = spot.get(name).filter(|_| Base::governs(name)) {
            settings.key_error(format_args!(
                "`{name}` applies only to a pipeline with `base = \"invoke\"`"
            ));
        } else if let Some(settings) = spot.get(Builtin::key(name)) {
            let mut other = [Base::Emit, Base::Receive].into_iter();
            let other = other.find(|base| {
                let mut set =
                    Builtin::NAMES.iter().filter(|it| spot.get(Builtin::key(it)).is_some());
                set.all(|name| base.stages().contains(name))
            });
            let other =
                other.map(|base| format!("set `base = \"{base}\"`, or ")).unwrap_or_default();
            settings.key_error(format_args!(
                "the base `{base}` has no stage `{name}`; {other}add one to `stages` with `builtin = \"{name}\"` and these settings as its `config`"
            ));
        }
    }
    let mut stages = Order::default();
    for name in base.stages() {
        let builtin = Builtin::named(name).expect("a base is made of built-ins");
        let settings = spot.get(Builtin::key(name));
        let configured =
            settings.and_then(|at| at.read_with(&[], |settings| builtin.with(settings)));
        let entry = Entry::new(
            What::Builtin(configured.unwrap_or(builtin)),
            spot.near(Builtin::key(name)).origin(),
        );
        stages.push(name, entry).expect("a base has each once");
    }
    stages
}

fn intake(name: &str, settings: &PipelineSettings, spot: &Spot<'_>) -> Intake {
    let receives = settings.base == Base::Receive;
    let misplaced: &[_] = if receives { &["to-id"] } else { &["accept", "min-version"] };
    for (key, at) in misplaced.iter().filter_map(|key| Some((key, spot.get(key)?))) {
        let not = if receives { "does not apply" } else { "applies only" };
        at.key_error(format_args!("`{key}` {not} to a pipeline with `base = \"receive\"`"));
    }
    let [version, min_version] =
        [settings.version, settings.min_version].map(|v| v.map_or(1, |v| v.0 as u32));
    let both_read =
        ["version", "min-version"].iter().flat_map(|key| spot.get(key)).all(|v| v.is_sound());
    if receives && both_read && min_version > version {
        spot.get("min-version").unwrap_or(spot.near("version")).error(format_args!(
            "`min-version` is {min_version} and `version` is {version}, so nothing would be taken"
        ));
    }
    let kinds = settings.accept.clone().map(|kinds| Kinds(kinds.0));
    Intake {
        kind: settings.kind.as_deref().unwrap_or(name).into(),
        version,
        to_id: settings.to_id.clone().map(|name| name.0),
        priority: settings.priority,
        accepts: receives.then_some(Accepts { kinds, min_version }),
    }
}
