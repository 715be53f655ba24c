//! Tries a config without running it, and without touching its data folder.

use std::{path::Path, sync::Arc};

use super::Error;
use super::assemble::{Workshop, on_stage_thread};
use super::programs::{self, Programs};
use crate::config::{Config, ConfigError, Location, Origin, Plan, Problem, Stored, traits};
use crate::ledger::Ledger;
use crate::message::{Clock, SecretKey};
use crate::pipeline::{Env, Seat};
use crate::stages::WasmSettings;
use crate::wasm::{Program, StageFile};

/// A Wasm stage that has loaded.
pub(crate) struct Checked<'c> {
    pub pipeline: &'c str,
    pub name: String,
    /// The name of the state that it shares.
    pub state: Option<&'c str>,
    pub origin: &'c Origin,
    pub settings: WasmSettings,
    pub program: Program,
}

/// Loads each stage and runs its `init`, against empty state.
pub(crate) fn check(config: &Config) -> Result<Vec<Checked<'_>>, Error> {
    let clock = Arc::<Clock>::default();
    let ledger = Ledger::temporary(clock.clone()).map_err(Error::failed)?;
    let key = SecretKey::from_seed([0; 32]);
    let mut workshop = Workshop::new(Arc::default(), clock, key, ledger, Default::default(), None);
    // While these last, their programs are not compiled again.
    let _assemblies = workshop.assemble(&config.plan, &Default::default())?;
    config.check_reach()?;
    let mut stages = Vec::new();
    for pipeline in &config.plan.pipelines {
        for (name, entry) in pipeline.stages.iter() {
            let own = entry.wasm().map(|wasm| (name.to_owned(), wasm, entry.state.as_deref()));
            let policies =
                config.plan.policies_of(pipeline).filter(|_| entry.role == Some("policy"));
            let policies = policies
                .filter_map(|(name, it)| Some((format!("policy:{name}"), it.wasm()?, it.state())));
            for (name, settings, state) in own.into_iter().chain(policies) {
                let at = config.plan.locate(&settings, &settings.path);
                let program =
                    workshop.programs.load(&at, settings.sha256).map_err(Error::failed)?;
                stages.push(Checked {
                    pipeline: &pipeline.name,
                    name,
                    state,
                    origin: &entry.origin,
                    settings,
                    program,
                });
            }
        }
    }
    Ok(stages)
}

/// Tries `file` in each place where `plan` runs `stored`, against empty state. The inner error
/// is why a node would refuse it, and reads on from the name of the file.
pub(crate) fn check_release(
    plan: &Plan,
    stored: &Stored,
    file: &StageFile,
) -> Result<Result<(), String>, Error> {
    on_stage_thread(|| {
        let env = Env { personality: traits(&plan.node.personality), ..Env::alone() };
        let mut programs = Programs::new(env.control.clone(), None);
        programs.begin_round(&plan.publishers());
        // While these last, the file is not compiled again.
        let mut loaded = Vec::new();
        let mut attempt = |settings: &WasmSettings| {
            let program = programs.load_pinned(file, settings.sha256)?;
            loaded.push(program.clone());
            programs::start(&program, settings, &env, &Seat::default(), None).map(drop)
        };
        for stage in plan.pipelines.iter().flat_map(|pipeline| pipeline.wasm(plan)) {
            let is_it = |written: &Path| plan.locate(&stage, written).stored() == Some(stored);
            if is_it(&stage.path) {
                attempt(&stage)?;
            }
            if stage.shadow.as_deref().is_some_and(is_it) {
                attempt(&stage.of_shadow())?;
            }
        }
        programs.load_bytes(file).map(drop)
    })
}

/// Reads a config file for the command line. If it is wrong, its stage files are tried even so,
/// and the error has their problems too.
pub(crate) fn load(file: &Path) -> Result<Config, Error> {
    let error = match Config::load(file) {
        Ok(mut config) => {
            config.standalone = true;
            return Ok(config);
        }
        Err(error) => error,
    };
    let mut problems = error.problems().to_vec();
    on_stage_thread(|| {
        let (env, folder) = (Env::alone(), file.parent().unwrap_or(Path::new("")));
        let mut programs = Programs::new(env.control.clone(), None);
        for (origin, settings) in error.untried {
            let at = Location::File(folder.join(&settings.path));
            let program = programs.load(&at, settings.sha256);
            if let Err(why) =
                program.and_then(|it| programs::start(&it, &settings, &env, &Seat::default(), None))
            {
                let why = format_args!("this stage will not load: {at}: {why}");
                problems.push(Problem::new(origin, why));
            }
        }
    })?;
    Err(ConfigError::new(problems).into())
}
