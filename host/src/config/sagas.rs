//! Checks sagas and adapters: their names, their pointers, and the actions that they run.

use super::document::Spot;
use super::load_tls;
use super::plan::{PipelinePlan, Plan, What};
use super::wiring::{find_cycle, settings_of};
use crate::message::Pointer;
use crate::settings::suggest;
use crate::stages::Builtin;
use crate::stages::adapters::Adapter;
use crate::stages::saga::StepSettings;
use crate::stages::shape::{Done, Scope, Shape};

/// Of steps, and of adapters. Each one writes the whole record again.
const MOST: usize = 64;

/// Also reads the certificates of adapters.
pub(super) fn check(plan: &mut Plan, root: &Spot<'_>) {
    for pipeline in &mut plan.pipelines {
        let spot = root.near("pipelines").near(&pipeline.name);
        for (stage, entry) in pipeline.stages.iter_mut() {
            let What::Builtin(Builtin::Adapters(Some(settings))) = &mut entry.what else {
                continue;
            };
            let (adapters, spot) = (&mut settings.adapters.0, settings_of(&spot, stage));
            check_names("adapter", adapters.iter().map(|it| it.name.as_str()).collect(), &spot);
            for (at, adapter) in adapters.iter_mut().enumerate() {
                load_tls(adapter.webhook.tls.as_mut(), &spot.item(at), &plan.folder);
                check_adapter(adapter, &spot.item(at));
            }
        }
    }
    plan.pipelines.iter().for_each(|pipeline| check_saga(pipeline, plan, root));
    let sagas = plan.actions().filter_map(|it| Some((kind(it), it.saga()?.actions().collect())));
    if let Some(cycle) = find_cycle(sagas.collect())
        && let Some(first) = plan.action(cycle[0])
    {
        let way = cycle.join(" -> ");
        saga_spot(first, root).error(format_args!("sagas would run each other for ever: {way}"));
    }
}

fn kind(action: &PipelinePlan) -> &str {
    &action.intake.kind
}

fn saga_spot<'d>(pipeline: &PipelinePlan, root: &Spot<'d>) -> Spot<'d> {
    settings_of(&root.near("pipelines").near(&pipeline.name), "invoke").near("saga")
}

fn check_names(what: &str, names: Vec<&str>, spot: &Spot<'_>) {
    if names.len() > MOST {
        return spot.error(format_args!("there can be {MOST} {what}s at most"));
    }
    for (at, name) in names.iter().enumerate().filter(|(at, name)| names[..*at].contains(name)) {
        let why = format!("there is another {what} `{name}`; give this one its own `name`");
        spot.item(at).near("name").error(why);
    }
}

fn check_adapter(adapter: &Adapter, spot: &Spot<'_>) {
    for pointer in adapter.input.iter().flat_map(Shape::pointers) {
        if let Err(why) = Scope::check(pointer, Done::Result) {
            spot.near("input").error(why);
        }
    }
    for (key, field) in adapter.webhook.fields() {
        let pointer = Pointer::try_from(field.to_owned()).map_err(|_| {
            format!("an adapter has no `{{{field}}}`; write a pointer, such as `{{/id}}` or `{{/result/NAME}}`")
        });
        if let Err(why) = pointer.and_then(|pointer| Scope::check(&pointer, Done::Result)) {
            spot.near(key).error(why);
        }
    }
}

fn check_saga(pipeline: &PipelinePlan, plan: &Plan, root: &Spot<'_>) {
    let Some(saga) = pipeline.saga() else { return };
    let (steps, spot) = (&saga.0.0, saga_spot(pipeline, root));
    // What could not be read has its error, and may be what a name means.
    let has_all_steps = spot.is_sound();
    let has_all_actions = root.near("pipelines").keys().len() == plan.pipelines.len();
    if steps.is_empty() && has_all_steps {
        spot.error("a saga needs a step, such as `{ action = \"KIND\" }`");
    }
    check_names("step", steps.iter().map(StepSettings::name).collect(), &spot);
    for (at, step) in steps.iter().enumerate() {
        let undo = step.undo_table().and_then(|undo| undo.parameters.as_ref());
        for (action, shape, seen, spot) in [
            (Some(step.action.as_str()), step.parameters.as_ref(), at, spot.item(at)),
            (step.undo_action(), undo, at + 1, spot.item(at).near("undo")),
        ] {
            if let Some(action) = action.filter(|it| has_all_actions && plan.action(it).is_none()) {
                spot.near("action").error(plan.no_action(action));
            }
            for pointer in shape.into_iter().flat_map(Shape::pointers) {
                let checked =
                    Scope::check(pointer, Done::Steps).and_then(|()| match pointer.steps() {
                        [root, name, ..] if root == "steps" && has_all_steps => {
                            check_step(name, steps, seen)
                        }
                        _ => Ok(()),
                    });
                if let Err(why) = checked {
                    spot.near("parameters").error(why);
                }
            }
        }
    }
    let after = pipeline.stages.iter().skip_while(|(_, entry)| entry.role != Some("invoke")).nth(1);
    if let Some((stage, _)) = after.filter(|(_, entry)| entry.role != Some("events")) {
        spot.warn(format_args!(
            "if stage `{stage}` stops this saga, its steps are not undone; place it after `events`"
        ));
    }
}

/// The first `seen` steps have their results.
fn check_step(name: &str, steps: &[StepSettings], seen: usize) -> Result<(), String> {
    match steps.iter().position(|step| step.name() == name) {
        Some(at) if at < seen => Ok(()),
        Some(_) => {
            Err(format!("step `{name}` has no result yet; a pointer can read only earlier steps"))
        }
        None => Err(format!(
            "no step `{name}`{}",
            suggest(name, steps[..seen].iter().map(StepSettings::name))
        )),
    }
}
