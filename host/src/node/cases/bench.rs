//! Loads what is tested once, and sets it up afresh for each case.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::file::{Setup, Subject};
use super::rig::{Rig, stand_in_key};
use super::{Meters, sources, will_not_load};
use crate::config::{Location, Plan, traits};
use crate::connectors::http::Origin;
use crate::ledger::Ledger;
use crate::message::Clock;
use crate::node::Error;
use crate::node::assemble::{Workshop, on_stage_thread};
use crate::node::programs::Programs;
use crate::pipeline::{Control, Env, Seat, Stage};
use crate::stages::WasmSettings;
use crate::wasm::Program;

pub(crate) struct Bench {
    control: Arc<Control>,
    programs: Programs,
    /// Keeps them compiled from one case to the next.
    loaded: Vec<Program>,
    pub(super) warn: fn(String),
}

pub(super) enum Loaded {
    Stage(Program),
    /// A plan with that pipeline alone.
    Pipeline(Box<Plan>, Swaps),
}

/// Files that take the place of those in the config, by the name of their stage.
pub(crate) type Swaps = BTreeMap<String, PathBuf>;

/// Starts the Wasm stages of a pipeline under test: measured, with no shadow and no rollback.
pub(crate) struct Testing {
    meters: Meters,
    /// A stage reaches only the origins that both its entry and the case allow.
    allow_http: Vec<Origin>,
    pub swaps: Swaps,
}

impl Testing {
    pub fn start(
        &self,
        program: &Program,
        settings: &WasmSettings,
        env: &Env,
        seat: &Seat,
    ) -> Result<Box<dyn Stage>, String> {
        let mut settings = settings.clone();
        settings.limits.allow_http.retain(|origin| self.allow_http.contains(origin));
        self.meters.start(program, &settings, env, seat)
    }
}

impl Bench {
    pub fn new(warn: fn(String)) -> Self {
        let control = Arc::<Control>::default();
        let programs = Programs::new(control.clone(), cache_folder().as_deref());
        Self { control, programs, loaded: Vec::new(), warn }
    }

    pub(super) fn env(&self) -> Env {
        Env { control: self.control.clone(), ..Env::alone() }
    }

    pub(super) fn load(&mut self, subject: &Subject) -> Result<Loaded, Error> {
        let (name, mut plan, swaps) = match subject {
            Subject::Stage(path) => return self.load_stage(path).map(Loaded::Stage),
            Subject::Pipeline { name, plan, swaps } => (name, plan.clone(), swaps),
        };
        plan.peers.values_mut().for_each(|keys| keys.push(stand_in_key().public()));
        self.load_pipeline(name, plan, swaps)
    }

    pub(super) fn load_pipeline(
        &mut self,
        name: &str,
        mut plan: Box<Plan>,
        swaps: &Swaps,
    ) -> Result<Loaded, Error> {
        plan.pipelines.retain(|pipeline| pipeline.name == name);
        if plan.pipelines.iter().any(|pipeline| pipeline.saga().is_some()) {
            return Err(Error::Usage(format!(
                "`{name}` is a saga, which only a node can run; try the actions of its steps"
            )));
        }
        self.programs.begin_plan(&plan);
        for (stage, entry) in plan.pipelines.iter().flat_map(|pipeline| pipeline.stages.iter()) {
            if let Some(wasm) = entry.wasm() {
                let swapped = swaps.get(stage).cloned().map(Location::File);
                self.compile(&swapped.unwrap_or_else(|| plan.locate(&wasm, &wasm.path)))?;
            }
        }
        Ok(Loaded::Pipeline(plan, swaps.clone()))
    }

    pub(super) fn load_stage(&mut self, path: &Path) -> Result<Program, Error> {
        self.programs.begin_round(&[]);
        self.compile(&Location::File(path.into()))
    }

    fn compile(&mut self, at: &Location) -> Result<Program, Error> {
        if let Location::File(path) = at
            && let Some(build) = sources::build_command(path)
        {
            if let Ok(false) = path.try_exists() {
                return Err(will_not_load(path, format!("it is not built yet; run `{build}`")));
            }
            if let Some(source) = sources::newer_than(path) {
                let (source, path) = (source.display(), path.display());
                (self.warn)(format!("{source} is newer than {path}; run `{build}`"));
            }
        }
        let program = on_stage_thread(|| self.programs.load(at, None))?;
        let program = program.map_err(|why| will_not_load(Path::new(&at.to_string()), why))?;
        self.loaded.push(program.clone());
        Ok(program)
    }

    /// The inner error is a lone stage's refusal of its config, which a case may expect.
    pub(super) fn rig(
        &mut self,
        loaded: &Loaded,
        setup: &Setup,
        meters: &Meters,
    ) -> Result<Result<Rig, String>, Error> {
        let clock = Arc::new(Clock::paused(setup.now.unwrap_or_else(|| Clock::default().now())));
        let (mut plan, swaps) = match loaded {
            Loaded::Stage(program) => {
                let env = Env {
                    clock,
                    personality: traits(setup.personality.iter().flatten()),
                    ..self.env()
                };
                return Ok(Rig::of_stage(program, &setup.wasm, env, meters));
            }
            Loaded::Pipeline(plan, swaps) => (plan.clone(), swaps.clone()),
        };
        plan.peers.entry(plan.node.name.0.clone()).or_default().extend(setup.node_key);
        if let Some(personality) = &setup.personality {
            plan.node.personality = personality.clone();
        }
        let ledger = Ledger::temporary(clock.clone()).map_err(Error::failed)?;
        let (control, key) = (self.control.clone(), stand_in_key());
        let mut workshop = Workshop::new(control, clock, key, ledger, Default::default(), None);
        let allow_http = setup.wasm.limits.allow_http.clone();
        workshop.testing = Some(Testing { meters: meters.clone(), allow_http, swaps });
        std::mem::swap(&mut workshop.programs, &mut self.programs);
        let assembled = workshop.assemble(&plan, &Default::default());
        std::mem::swap(&mut workshop.programs, &mut self.programs);
        let assembly = assembled?.pop().expect("the plan has one pipeline");
        Ok(Ok(Rig::of_pipeline(assembly, &plan)))
    }
}

fn cache_folder() -> Option<PathBuf> {
    let folder = |name| std::env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    let shared = || folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
    folder("STAGEHOST_CACHE").or_else(|| Some(shared()?.join("stagehost")))
}
