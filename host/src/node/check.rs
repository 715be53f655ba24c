//! Tries a config without running it, and without touching its data folder.

use std::{path::Path, sync::Arc};

use super::Error;
use super::assemble::{Workshop, on_stage_thread};
use super::programs::Programs;
use crate::config::{Config, ConfigError, Problem};
use crate::ledger::Ledger;
use crate::message::{Clock, SecretKey};
use crate::pipeline::{Env, Seat};

/// Loads each stage and runs its `init`, against empty state.
pub(crate) fn check(config: &Config) -> Result<(), Error> {
    let clock = Arc::<Clock>::default();
    let ledger = Ledger::temporary(clock.clone()).map_err(Error::failed)?;
    let key = SecretKey::from_seed([0; 32]);
    Workshop::new(Arc::default(), clock, key, ledger, Default::default())
        .assemble(&config.plan)
        .map(drop)
}

/// Reads a config file. If it is wrong, its stage files are tried even so, and the error
/// has their problems too.
pub(crate) fn load(file: &Path) -> Result<Config, Error> {
    let error = match Config::load(file) {
        Ok(config) => return Ok(config),
        Err(error) => error,
    };
    let mut problems = error.problems().to_vec();
    on_stage_thread(|| {
        let (env, folder) = (Env::alone(), file.parent().unwrap_or(Path::new("")));
        let mut programs = Programs::new(env.control.clone());
        for (origin, settings) in error.untried {
            if let Err(why) = programs.start(folder, &settings, &env, &Seat::default(), None) {
                problems
                    .push(Problem::new(origin, format_args!("this stage will not load: {why}")));
            }
        }
    })?;
    Err(ConfigError::new(problems).into())
}
