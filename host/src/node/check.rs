//! Tries a config without running it, and without touching its data folder.

use std::{path::Path, sync::Arc};

use super::Error;
use super::assemble::{Workshop, on_stage_thread};
use super::programs::{self, Programs};
use crate::config::{Config, ConfigError, Origin, Problem};
use crate::ledger::Ledger;
use crate::message::{Clock, SecretKey};
use crate::pipeline::{Env, Seat};
use crate::stages::WasmSettings;
use crate::wasm::Program;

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
                let path = config.plan.folder.join(&settings.path);
                let program =
                    workshop.programs.load(&path, settings.sha256).map_err(Error::failed)?;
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

/// Reads a config file for the command line. If it is wrong, its stage files are tried even so, and the error
/// has their problems too.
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
            let path = folder.join(&settings.path);
            let program = programs.load(&path, settings.sha256);
            if let Err(why) =
                program.and_then(|it| programs::start(&it, &settings, &env, &Seat::default(), None))
            {
                let why = format_args!("this stage will not load: {}: {why}", path.display());
                problems.push(Problem::new(origin, why));
            }
        }
    })?;
    Err(ConfigError::new(problems).into())
}
