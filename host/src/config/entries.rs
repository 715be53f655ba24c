//! The entries of a pipeline's `stages`, and where they go.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, de::IntoDeserializer};

use super::document::Spot;
use super::plan::{Base, Entry, PipelinePlan, What};
use super::rules::{Place, too_many_stages};
use crate::message::Kinds;
use crate::pipeline::MAX_STAGES;
use crate::settings::{List, Name, Period, suggest};
use crate::stages::{Builtin, Rollback, WasmSettings, with_wasm_keys};

const WASM_ONLY: [&str; 9] =
    ["tick", "fuel", "memory", "deadline", "allow-http", "state", "sha256", "shadow", "rollback"];

with_wasm_keys! {
    /// A stage of your own, another built-in, or a move of one that the base has.
    #[derive(Deserialize, JsonSchema)]
    #[serde(deny_unknown_fields, rename_all = "kebab-case")]
    #[schemars(rename = "Stage")]
    pub(super) struct EntrySettings {
        /// Its name in outcomes, and what its state goes by.
        name: Name,
        /// The built-in to run.
        builtin: Option<String>,
        /// The stage that it goes before.
        before: Option<String>,
        /// The stage that it goes after.
        after: Option<String>,
        /// The stage whose place it takes.
        replace: Option<String>,
        /// The kinds that it sees, in which `*` stands for any text. Others pass it by.
        kinds: Option<List<String>>,
        /// How often its `tick` runs.
        tick: Option<Period>,
        /// A name for state that it shares with other entries, in any pipeline.
        state: Option<Name>,
        /// A candidate to run beside it, with every effect discarded.
        shadow: Option<PathBuf>,
        /// When to go back to the version before.
        rollback: Option<Rollback>,
    }
}

/// An entry on its way to its place.
struct Pending<'d> {
    name: String,
    place: Place,
    entry: Entry,
    /// Its place, in the file.
    spot: Spot<'d>,
}

/// Places `entries`. Those at one place keep their order, and one may name a later one.
pub(super) fn place_all(pipeline: &mut PipelinePlan, entries: &[Spot<'_>]) {
    if let Some(extra) = entries.get(MAX_STAGES) {
        return extra.error(too_many_stages());
    }
    let mut pending: Vec<_> = entries.iter().filter_map(|spot| read(pipeline, spot)).collect();
    let mut anchors: Vec<_> = pipeline.stages.names().map(String::from).collect();
    anchors.reverse();
    while let Some(anchor) = anchors.pop() {
        let mut at = |wanted: &dyn Fn(&Place) -> bool| -> Vec<_> {
            pending.extract_if(.., |entry| wanted(&entry.place)).collect()
        };
        let before = at(&|place| match place {
            Place::End => anchor == "notify",
            _ => *place == Place::Before(anchor.clone()),
        });
        let after = at(&|place| *place == Place::After(anchor.clone()));
        let replacing = at(&|place| *place == Place::Replace(anchor.clone()));
        for second in replacing.iter().skip(1) {
            second
                .spot
                .error(format_args!("`{anchor}` is already replaced, by `{}`", replacing[0].name));
        }
        let in_turn =
            before.into_iter().chain(after.into_iter().rev()).chain(replacing.into_iter().take(1));
        for Pending { name, place, entry, spot } in in_turn {
            match pipeline.place(&place, &name, entry) {
                Ok(()) => anchors.push(name),
                Err(why) => spot.error(why),
            }
        }
    }
    explain_leftovers(pipeline, entries, &pending);
}

/// An entry whose anchor is itself at fault needs no error of its own.
fn explain_leftovers(pipeline: &PipelinePlan, entries: &[Spot<'_>], leftovers: &[Pending<'_>]) {
    let written: Vec<_> = entries.iter().filter_map(|spot| spot.get("name")?.as_str()).collect();
    let anchor_of = |name: &str| {
        leftovers.iter().find(|entry| entry.name == name).map(|entry| entry.place.anchor())
    };
    for Pending { name, place, spot, .. } in leftovers {
        let anchor = place.anchor();
        let mut chain =
            std::iter::successors(Some(anchor), |name| anchor_of(name)).take(leftovers.len());
        if chain.any(|link| link == name) {
            spot.error(format_args!(
                "`{name}` is placed by `{anchor}`, whose place depends on `{name}`"
            ));
        } else if !written.contains(&anchor) {
            let known =
                pipeline.stages.names().chain(leftovers.iter().map(|entry| entry.name.as_str()));
            let hint = suggest(anchor, known.filter(|known| known != name));
            spot.error(format_args!("no stage `{anchor}` in pipeline `{}`{hint}", pipeline.name));
        }
    }
}

impl Place {
    fn anchor(&self) -> &str {
        match self {
            Self::Before(anchor) | Self::After(anchor) | Self::Replace(anchor) => anchor,
            Self::End => "notify",
        }
    }
}

fn read<'d>(pipeline: &mut PipelinePlan, spot: &Spot<'d>) -> Option<Pending<'d>> {
    let settings: EntrySettings = spot.read()?;
    // A key that was at fault has been reported, and what follows from its absence is not.
    let whole = spot.is_sound();
    let name = settings.name.0.clone();
    let complain = |at: Spot<'_>, why: String| {
        if whole {
            at.error(why);
        }
        None
    };
    let mut places = [
        ("before", settings.before.clone().map(Place::Before)),
        ("after", settings.after.clone().map(Place::After)),
        ("replace", settings.replace.clone().map(Place::Replace)),
    ]
    .into_iter()
    .filter_map(|(key, place)| Some((spot.near(key), place?)));
    let (at, place) = match (places.next(), places.next()) {
        (Some(only), None) => only,
        (None, _) if pipeline.base == Base::Plain => (spot.near("name"), Place::End),
        (None, _) => {
            let example = match pipeline.base {
                Base::Emit => r#"before = "sign""#,
                Base::Invoke => r#"before = "invoke""#,
                _ => r#"after = "filter""#,
            };
            return complain(
                spot.near("name"),
                format!(
                    "stage `{name}` needs a place: `before`, `after` or `replace`, such as `{example}`"
                ),
            );
        }
        (_, Some((second, _))) => {
            return complain(second, "give only one of `before`, `after` and `replace`".into());
        }
    };
    if settings.wasm.is_none() && whole {
        for key in WASM_ONLY.iter().filter_map(|key| Some((key, spot.get(key)?))) {
            key.1.key_error(format_args!("`{}` applies only to a stage with `wasm`", key.0));
        }
    }
    let mut entry = match (settings.wasm(), &settings.builtin) {
        (Some(wasm), None) => Entry::new(What::Wasm(wasm), spot.near("wasm").origin()),
        (None, Some(builtin)) => {
            Entry::new(What::Builtin(read_builtin(builtin, spot)?), spot.near("builtin").origin())
        }
        (Some(_), Some(_)) => {
            return complain(spot.near("builtin"), "give `wasm` or `builtin`, and not both".into());
        }
        (None, None) if pipeline.base.stages().contains(&name.as_str()) => {
            if let Some(extra) = ["config", "kinds"].iter().find_map(|key| spot.get(key)) {
                return complain(
                    extra,
                    format!(
                        "an entry that moves `{name}` has only its name and a place; its settings stay in the pipeline's `{}`",
                        Builtin::key(&name)
                    ),
                );
            }
            match pipeline.stages.remove(&name) {
                Ok(moved) => moved,
                Err(_) => return complain(spot.near("name"), format!("`{name}` is moved twice")),
            }
        }
        (None, None) => {
            return complain(
                spot.near("name"),
                format!("stage `{name}` needs `wasm = PATH` or `builtin = NAME`"),
            );
        }
    };
    entry.kinds = settings.kinds.map(|kinds| Kinds(kinds.0));
    entry.state = settings.state.map(|name| name.0).or(entry.state);
    Some(Pending { name, place, entry, spot: at })
}

impl EntrySettings {
    pub fn wasm(&self) -> Option<WasmSettings> {
        Some(WasmSettings {
            shadow: self.shadow.clone(),
            rollback: self.rollback,
            tick: self.tick.map(|tick| tick.0),
            ..self.common_wasm()?
        })
    }
}

fn read_builtin(name: &str, entry: &Spot<'_>) -> Option<Builtin> {
    let Some(builtin) = Builtin::named(name) else {
        let hint = suggest(name, Builtin::NAMES.iter().copied());
        entry.near("builtin").error(format_args!("no built-in `{name}`{hint}"));
        return None;
    };
    if Base::governs(name) {
        entry.near("builtin").error(format_args!(
            "`{name}` stands once in a pipeline with `base = \"invoke\"`, and cannot be added"
        ));
        return None;
    }
    if let Some(config) = entry.get("config") {
        return config.read_with(&[], |settings| builtin.with(settings));
    }
    if builtin.is_configured() {
        return Some(builtin);
    }
    let with_defaults = builtin.with(toml::Table::new().into_deserializer());
    let needs_config =
        |_| entry.near("builtin").error(format_args!("`{name}` needs its settings, in `config`"));
    with_defaults.map_err(needs_config).ok()
}
