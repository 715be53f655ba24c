//! How near each Wasm stage comes to its limits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use smol_str::SmolStr;

use crate::node::programs;
use crate::pipeline::{Context, Env, Failure, Seat, Stage, Verdict};
use crate::stages::WasmSettings;
use crate::wasm::{Limits, Program, WasmStage};

#[derive(Clone, Default, Serialize)]
pub(crate) struct Usage {
    pub stage: SmolStr,
    pub fuel: Peak,
    /// In bytes.
    pub memory: Peak,
}

/// The most that one call used, and the limit that this call had.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) struct Peak {
    pub used: u64,
    pub limit: u64,
}

/// By the name of the stage, over all its instances.
#[derive(Clone, Default)]
pub(crate) struct Meters(Arc<Mutex<BTreeMap<SmolStr, Usage>>>);

impl Meters {
    /// Makes a measured stage of `program`, and runs its `init` against empty state.
    pub fn start(
        &self,
        program: &Program,
        settings: &WasmSettings,
        env: &Env,
        seat: &Seat,
    ) -> Result<Box<dyn Stage>, String> {
        let stage = programs::start(program, settings, env, seat, None)?;
        Ok(Box::new(Measured { stage, limits: settings.limits.clone(), meters: self.clone() }))
    }

    /// Of the stages that have been called.
    pub fn usage(&self) -> Vec<Usage> {
        self.0.lock().values().cloned().collect()
    }
}

struct Measured {
    stage: WasmStage,
    limits: Limits,
    meters: Meters,
}

impl Measured {
    fn note(&mut self, stage: &str, payload: usize) {
        let fuel = Peak { used: self.stage.take_fuel(), limit: self.limits.fuel_for(payload) };
        let memory = Peak { used: self.stage.memory() as u64, limit: self.limits.memory.0 };
        if fuel.used > 0 {
            let mut meters = self.meters.0.lock();
            let most = meters.entry(stage.into()).or_default();
            (most.fuel, most.memory) = (most.fuel.max(fuel), most.memory.max(memory));
            most.stage = stage.into();
        }
    }
}

impl Stage for Measured {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let payload = cx.payload().len();
        let verdict = self.stage.process(cx);
        self.note(cx.stage_name(), payload);
        verdict
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        let done = self.stage.tick(cx, closing);
        self.note(cx.stage_name(), 0);
        done
    }

    fn interval(&self) -> Option<Duration> {
        self.stage.interval()
    }
}
