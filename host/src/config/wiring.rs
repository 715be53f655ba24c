//! Checks how pipelines connect: to brokers, to peers, to files and to each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::brokers::{name_mqtt_broker, name_nats_broker};
use super::document::Spot;
use super::plan::{PipelinePlan, Plan, What};
use super::{load_tls, names_in};
use crate::connectors::{Address, Source, mqtt, nats};
use crate::settings::suggest;
use crate::stages::{Builtin, filter::Importance, rate_limit::Over};

/// Also names the broker wherever the config could leave it out.
pub(super) fn check(plan: &mut Plan, root: &Spot<'_>) {
    let pipelines = names_in(root, "pipelines");
    let mut stdin_reader = None;
    for pipeline in &mut plan.pipelines {
        let spot = root.near("pipelines").near(&pipeline.name);
        for (at, source) in pipeline.from.iter_mut().enumerate() {
            let spot = spot.near("from").item(at);
            match source {
                Source::Mqtt { broker, .. } => name_mqtt_broker(broker, root, &spot),
                Source::Nats { broker, .. } => name_nats_broker(broker, root, &spot),
                Source::Stdin(_) => {
                    if let Some(first) = stdin_reader.replace(pipeline.name.clone()) {
                        spot.error(format_args!("pipeline `{first}` already reads stdin; send copies from there with `to = [{{ pipeline = ... }}]`"));
                    }
                }
                _ => {}
            }
        }
        for (stage, entry) in pipeline.stages.iter_mut() {
            let What::Builtin(builtin) = &mut entry.what else { continue };
            let transports = matches!(builtin, Builtin::Transport(_));
            for (at, target) in builtin.targets_mut().iter_mut().enumerate() {
                let spot = settings_of(&spot, stage).item(at);
                match &mut target.address {
                    Address::Mqtt { broker, .. } => name_mqtt_broker(broker, root, &spot),
                    Address::Nats { broker, .. } => name_nats_broker(broker, root, &spot),
                    Address::Url(webhook) => load_tls(webhook.tls.as_mut(), &spot, &plan.folder),
                    Address::File(path) if path.source().ends_with('/') => {
                        spot.error("this names a folder; add a file's name, such as `all.jsonl`");
                    }
                    Address::Mesh if !transports => {
                        spot.error("the mesh carries envelopes; write `transport = \"mesh\"`");
                    }
                    Address::Pipeline(name) if !pipelines.contains(&name.as_str()) => {
                        let hint = suggest(name, pipelines.iter().copied());
                        spot.near("pipeline").error(format_args!("no pipeline `{name}`{hint}"));
                    }
                    _ => {}
                }
            }
        }
        if let Some(name) = pipeline.flow.errors_to.as_deref().filter(|it| !pipelines.contains(it))
        {
            let hint = suggest(name, pipelines.iter().copied());
            spot.near("errors-to").error(format_args!("no pipeline `{name}`{hint}"));
        }
        check_targets(pipeline, &plan.folder, &spot);
        warn(pipeline, &spot);
    }
    super::own_files::check(plan, root);
    plan.pipelines.iter().for_each(|pipeline| check_mesh(pipeline, plan, root));
    let feeds = plan.pipelines.iter().map(|p| (p.name.as_str(), p.feeds().collect()));
    if let Some(cycle) = find_cycle(feeds.collect()) {
        let spot = root.near("pipelines").near(cycle[0]);
        let by_errors = plan.pipeline(cycle[0]).and_then(|it| it.flow.errors_to.as_deref());
        spot.near(if by_errors == Some(cycle[1]) { "errors-to" } else { "to" })
            .error(format_args!("messages would go round for ever: {}", cycle.join(" -> ")));
    }
}

/// Where the settings of a built-in stage are written.
pub(super) fn settings_of<'d>(pipeline: &Spot<'d>, stage: &str) -> Spot<'d> {
    let entries = pipeline.get("stages").map(|stages| stages.items()).unwrap_or_default();
    let entry = entries.iter().find(|entry| entry.near("name").as_str() == Some(stage));
    let config = entry.and_then(|entry| entry.get("config"));
    let settings = config.unwrap_or_else(|| pipeline.near(Builtin::key(stage)));
    if stage == "events" { settings.near("to") } else { settings }
}

fn check_mesh(pipeline: &PipelinePlan, plan: &Plan, root: &Spot<'_>) {
    let Some((stage, _)) = pipeline.targets().find(|(_, to)| to.address == Address::Mesh) else {
        return;
    };
    let spot = root.near("pipelines").near(&pipeline.name);
    let settings = settings_of(&spot, stage);
    // A peer that could not be read has its error.
    if !settings.is_sound() || root.get("peers").is_some_and(|peers| !peers.is_sound()) {
        return;
    }
    match &pipeline.intake.to_id {
        Some(peer) if plan.mesh.contains_key(peer) => {}
        Some(peer) if plan.peers.contains_key(peer) => spot
            .near("to-id")
            .error(format_args!("the mesh cannot reach `{peer}`; give `[peers.{peer}]` a `url`")),
        Some(peer) => {
            let hint = suggest(peer, plan.peers.keys().map(String::as_str));
            spot.near("to-id").error(format_args!("no peer `{peer}`{hint}"));
        }
        None if plan.mesh.is_empty() => {
            settings.warn("no peer has a `url`, so every message will fail here");
        }
        None => {}
    }
}

fn check_targets(pipeline: &PipelinePlan, folder: &Path, spot: &Spot<'_>) {
    let mut keys = BTreeSet::new();
    let mut counts = BTreeMap::<_, usize>::new();
    for (stage, target) in pipeline.targets() {
        let count = counts.entry(stage).or_default();
        let spot = settings_of(spot, stage).item(*count);
        *count += 1;
        let key = target.key(stage);
        if !keys.insert(key.clone()) && spot.is_sound() {
            spot.error(format_args!(
                "the pipeline already has the destination `{key}`; give this one its own `name`"
            ));
        }
        if let Some(source) =
            pipeline.from.iter().find(|source| feeds(&target.address, source, folder))
        {
            spot.error(format_args!(
                "pipeline `{}` would read what it writes here, through its input `{source}`, and loop for ever",
                pipeline.name
            ));
        }
    }
}

/// Whether everything that is sent to `address` comes back through `source`.
fn feeds(address: &Address, source: &Source, folder: &Path) -> bool {
    let whole = |path: &Path| std::path::absolute(folder.join(path)).unwrap_or(path.into());
    match (address, source) {
        (Address::File(written), Source::File(read, _)) => {
            written.fixed().is_some_and(|written| whole(written.as_ref()) == whole(read))
        }
        (Address::Mqtt { broker, topic, .. }, Source::Mqtt { broker: same, subscription }) => {
            broker == same && mqtt::loops(topic, &subscription.filter)
        }
        (Address::Nats { broker, subject }, Source::Nats { broker: same, subscription }) => {
            broker == same && nats::loops(subject, &subscription.filter)
        }
        _ => false,
    }
}

fn warn(pipeline: &PipelinePlan, spot: &Spot<'_>) {
    let on_broker = pipeline
        .from
        .iter()
        .any(|source| matches!(source, Source::Mqtt { .. } | Source::Nats { .. }));
    for (stage, entry) in pipeline.stages.iter() {
        let warning = match entry.builtin() {
            Some(Builtin::RateLimit(Some(limit))) if on_broker && limit.over == Over::Drop => {
                "after an outage, this rate limit would drop most of the broker's backlog; `over = \"wait\"` keeps it"
            }
            Some(Builtin::Filter(Some(filter)))
                if filter.importance == Importance::Casual && filter.wasm.is_none() =>
            {
                "with no `wasm` to judge them, all casual messages continue"
            }
            _ => continue,
        };
        settings_of(spot, stage).warn(warning);
    }
}

/// Given what each name feeds: a way from one back to itself, with that name at both ends.
pub(super) fn find_cycle<'n>(mut left: BTreeMap<&'n str, Vec<&'n str>>) -> Option<Vec<&'n str>> {
    // What feeds nothing that is left is on no cycle.
    while let Some(&end) = left
        .iter()
        .find(|(_, fed)| !fed.iter().any(|name| left.contains_key(name)))
        .map(|(name, _)| name)
    {
        left.remove(end);
    }
    let mut way = vec![*left.keys().next()?];
    loop {
        let next = *left[way.last()?].iter().find(|name| left.contains_key(*name))?;
        let seen = way.iter().position(|&name| name == next);
        way.push(next);
        if let Some(start) = seen {
            return Some(way.split_off(start));
        }
    }
}
