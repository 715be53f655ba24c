//! Which version of a Wasm stage runs, and which runs beside it.

mod comparison;
mod history;
mod lineage;
mod rollback;
mod shadow;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use serde_json::{Map, Value};

use super::programs::{self, Programs};
use crate::config::{Location, Plan};
use crate::ledger::Ledger;
use crate::pipeline::{Env, ErrorPolicy, Seat, Stage, Storage};
use crate::settings::Sha256Hex;
use crate::stages::WasmSettings;
use crate::wasm::WasmStage;
use comparison::Comparison;
use history::History;
pub(super) use lineage::tracer;
use rollback::Standing;
use shadow::{Metered, Shadowed};

/// What lasts of the versions of a node's stages from one plan to the next.
pub(super) struct Versions {
    history: Arc<History>,
    /// By place, live file and candidate. Each lasts as long as a plan has that pair.
    comparisons: BTreeMap<(String, Sha256Hex, Sha256Hex), Weak<Comparison>>,
}

/// One Wasm stage of a plan, and where it stands.
pub(super) struct Order<'o> {
    pub settings: &'o WasmSettings,
    pub plan: &'o Plan,
    pub env: &'o Env,
    pub seat: &'o Seat,
    pub policy: &'o ErrorPolicy,
    pub ledger: &'o Arc<Ledger>,
}

/// A handle on what one entry runs.
#[derive(Clone)]
pub(super) struct Version {
    /// Of the file that the entry names.
    sha256: Sha256Hex,
    rollback: Option<Arc<Standing>>,
    shadow: Option<Arc<Comparison>>,
}

impl Versions {
    /// `data` is the node's data folder, unless the plan is only being checked.
    pub fn new(data: Option<&Path>) -> Self {
        let history = Arc::new(History::new(data.map(|data| data.join("stages"))));
        Self { history, comparisons: BTreeMap::new() }
    }

    /// Loads a stage and runs its `init`. The error is for the user.
    pub fn start(
        &mut self,
        programs: &mut Programs,
        order: &Order<'_>,
    ) -> Result<(Box<dyn Stage>, Version), String> {
        let at = order.plan.locate(order.settings, &order.settings.path);
        let file = programs.file(&at).map_err(|why| programs.blame(&at, why))?;
        let mut version = Version { sha256: file.sha256, rollback: None, shadow: None };
        let stage = match order.settings.rollback {
            None => {
                let stage = order.start(programs, &at).map_err(|why| programs.blame(&at, why))?;
                self.shadow(stage, programs, order, &mut version)
            }
            Some(rule) => {
                let started = rollback::start(&self.history, rule, programs, order, &at);
                let (stage, standing) = started.map_err(|why| programs.blame(&at, why))?;
                version.rollback = Some(standing);
                self.shadow(stage, programs, order, &mut version)
            }
        };
        Ok((stage?, version))
    }

    /// Forgets the past of every entry that has no `rollback` in `plan`, which is about to run.
    pub fn keep_only(&self, plan: &Plan, ledger: &Ledger) {
        let places = plan.pipelines.iter().flat_map(|pipeline| {
            let entries = pipeline.stages.iter();
            entries
                .filter(|(_, entry)| entry.wasm().is_some_and(|wasm| wasm.rollback.is_some()))
                .map(|(stage, _)| place(&pipeline.name, stage))
        });
        let places: Vec<_> = places.collect();
        self.history.update(ledger, |all| all.retain(|place, _| places.contains(place)));
    }

    /// Puts the entry's candidate, if it has one, beside `live`.
    fn shadow(
        &mut self,
        live: impl Metered,
        programs: &mut Programs,
        order: &Order<'_>,
        version: &mut Version,
    ) -> Result<Box<dyn Stage>, String> {
        let Some(path) = &order.settings.shadow else { return Ok(Box::new(live)) };
        let (at, seat) = (order.plan.locate(order.settings, path), order.seat_of("shadow"));
        let settings = order.settings.of_shadow();
        let started = programs.load(&at, None).and_then(|program| {
            let state = Some(order.ledger.reader());
            let candidate = programs::start(&program, &settings, order.env, &seat, state)?;
            Ok((candidate, Sha256Hex(program.sha256())))
        });
        let (candidate, sha256) =
            started.map_err(|why| format!("its shadow {}", programs.blame(&at, why)))?;
        self.comparisons.retain(|_, comparison| comparison.strong_count() > 0);
        let known = self.comparisons.entry((order.place(), version.sha256, sha256)).or_default();
        let comparison = known.upgrade().unwrap_or_else(|| Arc::new(Comparison::new(sha256)));
        *known = Arc::downgrade(&comparison);
        version.shadow = Some(comparison.clone());
        let stage = Shadowed::start(live, candidate, seat, order, comparison);
        let no_thread = |error| format!("its shadow {at}: no thread can be started: {error}");
        Ok(Box::new(stage.map_err(no_thread)?))
    }
}

/// No name has a slash in it.
fn place(pipeline: &str, stage: &str) -> String {
    format!("{pipeline}/{stage}")
}

impl Order<'_> {
    fn place(&self) -> String {
        place(&self.env.pipeline, &self.seat.name)
    }

    /// The same seat, under a name that marks the logs of whatever stands in for the stage.
    fn seat_of(&self, role: &str) -> Seat {
        Seat { name: format!("{}:{role}", self.seat.name).into(), meter: None, ..self.seat.clone() }
    }

    fn start(&self, programs: &mut Programs, at: &Location) -> Result<WasmStage, String> {
        let program = programs.load(at, self.settings.sha256)?;
        programs::start(&program, self.settings, self.env, self.seat, Some(self.ledger.reader()))
    }
}

impl Version {
    /// Its plan is about to run. Called on the loading thread.
    pub fn accept(&self) {
        self.rollback.iter().for_each(|standing| standing.accept());
    }

    /// For `status --json`.
    pub fn status(&self) -> Map<String, Value> {
        let running = self.rollback.as_ref().map_or(self.sha256, |standing| standing.running());
        let mut status = Map::from_iter([("sha256".into(), running.to_string().into())]);
        status.extend(self.rollback.as_ref().map(|it| ("rollback".into(), it.status())));
        status.extend(self.shadow.as_ref().map(|it| ("shadow".into(), it.status())));
        status
    }

    /// What `status` says of it beside its hash, a line each.
    pub fn describe(&self) -> Vec<String> {
        let rollback = self.rollback.iter().map(|standing| standing.describe());
        rollback.chain(self.shadow.iter().flat_map(|comparison| comparison.describe())).collect()
    }
}
