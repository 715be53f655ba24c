//! The thread that reads, checks, compiles and starts a new plan, away from the traffic.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};

use serde::Serialize;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::assemble::{Assembly, Workshop};
use super::builder::Edit;
use super::fingerprint::Fingerprint;
use super::inputs::check_files;
use super::remote::LastReload;
use super::supervisor::Event;
use super::watcher::{POLL, Watcher};
use super::{Error, Shared, serving};
use crate::config::{Config, ConfigError, Location, Origin, Plan, Problem};
use crate::message::format_timestamp;

pub(super) enum Request {
    Reload(oneshot::Sender<Result<Reloaded, Error>>),
    Stop,
}

/// The pipelines that a reload has touched.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Reloaded {
    /// Those that run a new plan.
    pub changed: Vec<String>,
    /// Those that are new.
    pub added: Vec<String>,
    /// Those that are gone.
    pub removed: Vec<String>,
}

impl fmt::Display for Reloaded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists =
            [("changed", &self.changed), ("added", &self.added), ("removed", &self.removed)];
        let lists = lists.iter().filter(|(_, names)| !names.is_empty());
        match lists.map(|(what, names)| format!("{what} {}", names.join(", "))).collect::<Vec<_>>()
            [..]
        {
            [] => f.write_str("no pipeline has changed"),
            ref parts => f.write_str(&parts.join("; ")),
        }
    }
}

pub(super) struct Reloader {
    /// The one that is running.
    pub config: Config,
    pub workshop: Workshop,
    edits: Vec<Edit>,
    fingerprints: BTreeMap<String, Fingerprint>,
    watcher: Watcher,
    /// The schemas and Cedar files of the latest attempt.
    data_files: Vec<PathBuf>,
    watch: bool,
    /// What the files held when they were last read is not what runs.
    files_refused: bool,
}

impl Reloader {
    pub fn new(config: Config, edits: Vec<Edit>, workshop: Workshop, watch: bool) -> Self {
        Self {
            data_files: config.plan.data_files(),
            config,
            workshop,
            edits,
            fingerprints: BTreeMap::new(),
            watcher: Watcher::default(),
            watch,
            files_refused: false,
        }
    }

    /// These are about to run, as part of `plan`.
    pub fn accept(&mut self, plan: &Plan, assemblies: &[Assembly]) {
        self.workshop.programs.accept();
        self.workshop.versions.keep_only(plan, &self.workshop.ledger);
        for assembly in assemblies {
            assembly.versions.values().for_each(|version| version.accept());
            self.fingerprints
                .insert(assembly.env.pipeline.to_string(), assembly.fingerprint.clone());
        }
    }

    pub fn run(mut self, requests: &Receiver<Request>, shared: &Shared, runtime: &Handle) {
        // The files may have changed while the node was starting.
        let mut unchecked = true;
        loop {
            let watching = self.watch && self.config.plan.node.watch;
            let request = match watching || !self.workshop.programs.mirror.is_idle() {
                true => requests.recv_timeout(POLL),
                false => requests.recv().map_err(RecvTimeoutError::from),
            };
            let caller = match request {
                Ok(Request::Reload(caller)) => Some(caller),
                Err(RecvTimeoutError::Timeout) => None,
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return,
            };
            let published = self.workshop.programs.mirror.take_news();
            if caller.is_some() {
                self.workshop.programs.mirror.ask_again();
            }
            // A config that was refused may have been waiting for what is published now.
            let mended = published && self.files_refused;
            let due =
                caller.is_some() || (watching && (self.watcher.poll() || unchecked || mended));
            let result = due.then(|| self.reload_files(caller.is_some(), shared, runtime));
            unchecked &= !due;
            if published && (!due || self.files_refused) {
                self.reload_stored(shared, runtime);
            }
            let stored = self.workshop.programs.mirror.report();
            shared.board.lock().stored = stored;
            if let Some((caller, result)) = caller.zip(result) {
                let _ = caller.send(result);
            }
        }
    }

    fn reload_files(
        &mut self,
        asked: bool,
        shared: &Shared,
        runtime: &Handle,
    ) -> Result<Reloaded, Error> {
        let before = self.config.plan.clone();
        let result = self.read().and_then(|config| {
            self.workshop.programs.mirror.narrow_to(&config.plan);
            self.reload(config, shared, runtime)
        });
        self.files_refused = result.is_err();
        self.report(&result, asked || before != self.config.plan, shared);
        result
    }

    /// Takes what has been published into the running plan. It reads no file, since those may be
    /// broken, or halfway through a release.
    fn reload_stored(&mut self, shared: &Shared, runtime: &Handle) {
        self.workshop.programs.stores_only = true;
        let result = self.reload(self.config.clone(), shared, runtime);
        self.workshop.programs.stores_only = false;
        // The error of the files stays in `status` until they are mended.
        if !self.files_refused || result.is_err() {
            self.report(&result, false, shared);
        }
    }

    fn reload(
        &mut self,
        config: Config,
        shared: &Shared,
        runtime: &Handle,
    ) -> Result<Reloaded, Error> {
        if shared.control.is_draining() {
            return Err(Error::Stopped);
        }
        let (old, new) = (&self.config.plan, &config.plan);
        refuse_what_needs_a_restart(old, new, &config)?;
        check_files(new, Some(old))?;
        let assemblies = self.workshop.assemble_to_run(&config, &self.fingerprints)?;
        if assemblies.is_empty() && new == old {
            self.workshop.programs.accept();
            return Ok(Reloaded::default());
        }
        let bound = shared.board.lock().listening.as_ref().map(|it| (old, it.address));
        let listener = {
            let _in_runtime = runtime.enter();
            serving::bind(new, bound).map_err(|why| problem(&config, why))?
        };
        let built = assemblies.iter().map(|assembly| assembly.env.pipeline.to_string());
        let (changed, added) = built.partition(|name| old.pipeline(name).is_some());
        let former = old.pipelines.iter().map(|pipeline| pipeline.name.clone());
        let removed = former.filter(|name| new.pipeline(name).is_none()).collect();
        if new != old {
            config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        self.fingerprints.retain(|name, _| new.pipeline(name).is_some());
        self.accept(&config.plan, &assemblies);
        let (done, applied) = oneshot::channel();
        let _ = shared.events.send(Event::Apply(
            Arc::new(config.plan.clone()),
            assemblies,
            listener,
            done,
        ));
        self.config = config;
        applied.blocking_recv().map_err(|_| Error::Stopped)??;
        Ok(Reloaded { changed, added, removed })
    }

    /// Also watches every file that this attempt depends on, there or not.
    fn read(&mut self) -> Result<Config, Error> {
        // Only a reading tells which data files there are, and each must be watched before it is read.
        let mut config = self.read_watching();
        if self.data_files != data_files(&config) {
            self.data_files = data_files(&config);
            config = self.read_watching();
        }
        let mut config = config?;
        if self.config.file.is_some() {
            config.standalone = self.config.standalone;
            self.add_own_stages(&mut config.plan).map_err(|why| {
                problem(&config, format!("the program's own stages no longer fit: {why}"))
            })?;
        }
        let plan = &config.plan;
        for pipeline in &plan.pipelines {
            for file in pipeline.files(plan) {
                if let Location::File(path) = file {
                    self.watcher.add(path);
                }
            }
        }
        plan.missing_inputs().for_each(|path| self.watcher.add(plan.folder.join(path)));
        Ok(config)
    }

    fn read_watching(&mut self) -> Result<Config, ConfigError> {
        self.watcher.forget_all();
        let files = self.config.file.iter().chain(&self.data_files);
        files.for_each(|path| self.watcher.add(path.clone()));
        let Some(file) = &self.config.file else {
            let mut config = self.config.clone();
            return config.plan.reread_data().map(|()| config);
        };
        Config::load(file)
    }

    fn add_own_stages(&self, plan: &mut Plan) -> Result<(), String> {
        for edit in &self.edits {
            let pipeline = plan.pipelines.iter_mut().find(|it| it.name == edit.pipeline);
            pipeline.map_or(Ok(()), |pipeline| edit.apply(pipeline))?;
        }
        for (name, policy) in &self.config.plan.governance.policies {
            policy.native().map_or(Ok(()), |native| plan.add_policy(name, native.clone()))?;
        }
        Ok(())
    }

    /// An error is logged once, and stays in `status` until it is mended.
    fn report(&self, result: &Result<Reloaded, Error>, news: bool, shared: &Shared) {
        let error = result.as_ref().err().map(Error::to_string);
        let reloaded = result.clone().unwrap_or_default();
        let mut board = shared.board.lock();
        let last = board.reload.as_ref();
        let same = error == last.and_then(|last| last.error.clone());
        if shared.control.is_draining() || (same && !news && reloaded == Reloaded::default()) {
            return;
        }
        match (&error, result) {
            (Some(error), Err(Error::Config(_))) if !same => {
                tracing::error!("reload refused; the running version stays: {error}")
            }
            (Some(error), _) if !same => tracing::error!("reload failed: {error}"),
            (Some(_), _) => {}
            (None, _) => tracing::info!("reloaded: {reloaded}"),
        }
        let (count, time) =
            (last.map_or(1, |last| last.count + 1), format_timestamp(self.workshop.clock.now()));
        let failures = last.map_or(0, |last| last.failures) + u64::from(error.is_some());
        board.reload =
            Some(LastReload { ok: error.is_none(), time, count, failures, error, reloaded });
    }
}

fn data_files(attempt: &Result<Config, ConfigError>) -> Vec<PathBuf> {
    attempt.as_ref().map_or_else(|error| error.data_files.clone(), |it| it.plan.data_files())
}

fn refuse_what_needs_a_restart(old: &Plan, new: &Plan, config: &Config) -> Result<(), ConfigError> {
    let fixed = [
        ("node.name", old.node.name != new.node.name),
        ("node.data", old.node.data != new.node.data),
        ("node.max-message", old.node.max_message != new.node.max_message),
    ];
    let changed: Vec<_> =
        fixed.iter().filter(|(_, changed)| *changed).map(|(key, _)| *key).collect();
    match changed.is_empty() {
        true => Ok(()),
        false => Err(problem(
            config,
            format!("a change to `{}` needs a restart", changed.join("` and `")),
        )),
    }
}

fn problem(config: &Config, message: String) -> ConfigError {
    let file = config.file.as_ref().map(|file| file.display().to_string()).unwrap_or_default();
    Problem::new(Origin::whole(&file), message).into()
}
