//! Test cases for a stage or a pipeline, run with no broker and no data folder.

mod bench;
mod compare;
mod file;
mod logs;
mod meter;
pub(crate) mod replay;
mod rig;
mod sources;

use std::path::{Path, PathBuf};

use serde::Serialize;

pub(crate) use bench::{Bench, Swaps, Testing};
pub(crate) use compare::{Difference, shown};
use file::{Action, Case, Cases, Subject};
use logs::Logs;
use meter::Meters;
pub(crate) use meter::Usage;
pub(crate) use rig::{Observed, Rig};
use sources::STAGE_FILE;

use super::Error;
use super::assemble::on_stage_thread;
use crate::config::{ConfigError, Origin, PipelinePlan, Problem};
use crate::settings::suggest;
use crate::stages::WasmSettings;

const CASES_FILE: &str = "cases.toml";

/// A file of cases that has been read and checked.
pub(crate) struct Suite {
    pub file: PathBuf,
    cases: Cases,
}

#[derive(Serialize)]
pub(crate) struct CaseReport {
    pub name: String,
    pub line: usize,
    pub passed: bool,
    /// The step that failed, from 1, if the case has several.
    pub step: Option<usize>,
    pub differences: Vec<Difference>,
    pub logs: Vec<String>,
}

impl Suite {
    /// `path` is a file or its folder. `config` is for a file that names a pipeline and no
    /// config, and `wasm` takes the place of the file's stage.
    pub fn read(path: &Path, config: &Path, wasm: Option<&Path>) -> Result<Self, Error> {
        let file = match path {
            _ if path == Path::new(".") => CASES_FILE.into(),
            _ if path.is_dir() => path.join(CASES_FILE),
            _ if sources::is_source(path) => {
                let why = format!("{} is source; name its stage's folder", path.display());
                return Err(Error::Usage(why));
            }
            _ => path.to_owned(),
        };
        if let Ok(false) = file.try_exists() {
            return Err(Error::Usage(format!(
                "there is no {}; name a stage's folder or a file of cases, \
                 or start a stage with `stagehost new`",
                file.display()
            )));
        }
        let mut cases = file::read(&file, config)?;
        match (&mut cases.subject, wasm) {
            (_, None) => {}
            (Subject::Stage(path), Some(wasm)) => *path = wasm.into(),
            (Subject::Pipeline { name, .. }, Some(_)) => {
                return Err(Error::Usage(format!(
                    "`--wasm` is for the cases of one stage, and {} tests the pipeline `{name}`",
                    file.display()
                )));
            }
        }
        Ok(Self { file, cases })
    }

    /// Runs every case, and hands each report to `each` as it is made.
    pub fn run(
        &self,
        bench: &mut Bench,
        mut each: impl FnMut(CaseReport) + Send,
    ) -> Result<Vec<Usage>, Error> {
        let (loaded, meters) = (bench.load(&self.cases.subject)?, Meters::default());
        on_stage_thread(|| {
            let logs = Logs::capture();
            for case in &self.cases.cases {
                let rig = bench.rig(&loaded, &case.setup, &meters)?;
                each(judge(case, rig, &logs));
            }
            Ok(meters.usage())
        })?
    }
}

/// Ends at the first step that fails, as those after it build on it.
fn judge(case: &Case, rig: Result<Rig, String>, logs: &Logs) -> CaseReport {
    let mut report = CaseReport {
        name: case.name.clone(),
        line: case.line,
        passed: false,
        step: None,
        differences: compare::start(case.refused.as_deref(), rig.as_ref().err()),
        logs: Vec::new(),
    };
    if let Ok(mut rig) = rig {
        for (step, number) in case.steps.iter().zip(1..) {
            rig.advance(step.advance);
            step.client.iter().for_each(|client| rig.ask_as(client));
            let seen = match &step.action {
                Action::Captured(captured, entrance) => Some(rig.replay(captured, entrance).1),
                Action::Message(fields) => Some(rig.give(fields)),
                Action::Envelope(text, fields) => Some(rig.give_envelope(text, fields)),
                Action::Again => rig.again(),
                Action::Tick { closing } => Some(rig.tick(*closing)),
                Action::Wait => None,
            };
            let lines = logs.take();
            report.differences = compare::step(&step.expect, seen.as_ref(), &lines, &mut rig);
            logs::keep_latest(&mut report.logs, lines);
            if !report.differences.is_empty() {
                (report.line, report.step) = (step.line, (case.steps.len() > 1).then_some(number));
                break;
            }
        }
    }
    logs::keep_latest(&mut report.logs, logs.take());
    report.passed = report.differences.is_empty();
    report
}

/// Lends the stage in `path`, on the real clock, and a function that takes its latest logs.
pub(crate) fn try_out<T: Send>(
    bench: &mut Bench,
    path: &Path,
    settings: &WasmSettings,
    work: impl FnOnce(&mut Rig, &dyn Fn() -> Vec<String>) -> T + Send,
) -> Result<(T, Vec<Usage>), Error> {
    let path = if path.is_dir() { path.join(STAGE_FILE) } else { path.into() };
    let (program, meters) = (bench.load_stage(&path)?, Meters::default());
    on_stage_thread(|| {
        let logs = Logs::capture();
        let env = crate::pipeline::Env { clock: Default::default(), ..bench.env() };
        let mut rig = Rig::of_stage(&program, settings, env, &meters).map_err(|why| {
            will_not_load(&path, format!("{why}; give it a config with `--set KEY=VALUE`"))
        })?;
        Ok((work(&mut rig, &|| logs.take()), meters.usage()))
    })?
}

/// Only a Wasm stage of one of `pipelines` can be given another file.
fn check_swap<'p>(
    pipelines: impl IntoIterator<Item = &'p PipelinePlan>,
    stage: &str,
) -> Result<(), String> {
    let entries = pipelines.into_iter().flat_map(|pipeline| pipeline.stages.iter());
    let known = Vec::from_iter(entries.filter_map(|(name, entry)| entry.wasm().and(Some(name))));
    match known.contains(&stage) {
        true => Ok(()),
        false => Err(format!("no Wasm stage `{stage}`{}", suggest(stage, known))),
    }
}

fn will_not_load(path: &Path, why: String) -> Error {
    ConfigError::from(Problem::new(Origin::whole(&path.display().to_string()), why)).into()
}
