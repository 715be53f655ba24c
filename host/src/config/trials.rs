//! The Wasm stages that are worth trying in a config that has errors. They are taken from the
//! document, as the plan lacks those that could not be placed.

use super::document::Spot;
use super::entries::EntrySettings;
use super::problem::Origin;
use super::stored;
use crate::stages::{WasmSettings, filter, invoke, policy};

pub(super) fn of(root: &Spot<'_>) -> Vec<(Origin, WasmSettings)> {
    // A wrong config cannot say whom to trust, and an untrusted file must not even be parsed.
    if root.get("node").is_some_and(|node| node.get("publishers").is_some()) {
        return Vec::new();
    }
    let pipelines = root.near("pipelines");
    let mut trials = Vec::new();
    for pipeline in root.get("pipelines").iter().flat_map(Spot::keys) {
        let pipeline = pipelines.near(pipeline);
        trials.extend(pipeline.get("filter").and_then(|settings| of_filter(&settings)));
        let handler = |spot| trial(&spot, |settings: invoke::Settings| settings.wasm());
        trials.extend(pipeline.get("invoke").and_then(handler));
        for entry in pipeline.get("stages").iter().flat_map(Spot::items) {
            trials.extend(match entry.get("builtin").and_then(|name| name.as_str()) {
                Some("filter") => entry.get("config").and_then(|settings| of_filter(&settings)),
                _ => trial(&entry, |settings: EntrySettings| settings.wasm()),
            });
        }
    }
    for name in root.get("policies").iter().flat_map(Spot::keys) {
        let spot = root.near("policies").near(name);
        trials.extend(trial(&spot, |policy: policy::Definition| policy.wasm()));
    }
    trials
}

fn of_filter(settings: &Spot<'_>) -> Option<(Origin, WasmSettings)> {
    trial(settings, |settings: filter::Settings| settings.wasm())
}

/// A stage that would start on other settings than were meant would fail for no fault of its own.
fn trial<T: serde::de::DeserializeOwned>(
    spot: &Spot<'_>,
    wasm: impl FnOnce(T) -> Option<WasmSettings>,
) -> Option<(Origin, WasmSettings)> {
    // A wrong config cannot say where a store is.
    let is_file = |wasm: &Spot<'_>| wasm.as_str().and_then(stored::object).is_none();
    let origin = spot.get("wasm").filter(is_file)?.origin();
    let settings = wasm(spot.read()?)?;
    let mut given = ["wasm", "sha256", "config", "fuel", "memory", "deadline"]
        .iter()
        .flat_map(|key| spot.get(key));
    let config_is_misspelt = spot.strays().iter().any(Spot::is_table);
    (given.all(|value| value.is_sound()) && !config_is_misspelt).then_some((origin, settings))
}
