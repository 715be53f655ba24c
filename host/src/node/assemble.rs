//! Builds the stages of a plan. No input or destination is opened here, so `check` can do the same.

mod fitter;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use smol_str::SmolStr;

use super::Error;
use super::call::Calls;
use super::cases::Testing;
use super::destinations::Route;
use super::execute::Executions;
use super::fingerprint::Fingerprint;
use super::programs::Programs;
use super::subscription::Subscribers;
use super::versions::{Version, Versions, tracer};
use crate::config::{Config, ConfigError, Flow, PipelinePlan, Plan, Problem, traits};
use crate::connectors::nats::{self, Claims, Terms};
use crate::connectors::{Address, Format};
use crate::ledger::Ledger;
use crate::message::{Clock, SecretKey};
use crate::observe::recording::Recorders;
use crate::pipeline::{Bus, Control, Course, ERRORS, Env, Meters, STAGE_STACK, Turn, Turnstile};
use crate::stages::{Peers, rate_limit};
use fitter::{Fitter, Made};

/// What all pipelines of a node are built from.
pub(super) struct Workshop {
    pub control: Arc<Control>,
    pub clock: Arc<Clock>,
    pub key: Arc<SecretKey>,
    pub ledger: Arc<Ledger>,
    pub subscribers: Subscribers,
    pub calls: Arc<Calls>,
    pub executions: Arc<Executions>,
    pub programs: Programs,
    pub versions: Versions,
    /// Set for test cases, which start their Wasm stages themselves.
    pub testing: Option<Testing>,
    /// Set for a node that is to run, whose `dedupe` may then share its marks.
    pub joins_fleet: bool,
    claims: Vec<(ClaimsKey, Weak<Claims>)>,
    rates: BTreeMap<(String, SmolStr), rate_limit::Table>,
    recorders: Recorders,
    turn: Turn,
    pub turnstile: Arc<Turnstile>,
    pub bus: Arc<Bus>,
    pub meters: Arc<Meters>,
}

/// The pipeline that claims are for, and all that they are made from.
type ClaimsKey = (SmolStr, Terms, nats::Settings);

/// A pipeline that is ready but for its connections.
pub(super) struct Assembly {
    pub fingerprint: Fingerprint,
    pub env: Env,
    pub course: Course,
    pub routes: Vec<Route>,
    /// Its Wasm stages, by name.
    pub versions: BTreeMap<SmolStr, Version>,
}

/// Runs `work` where stages can be called: with a large stack, and outside any async runtime.
pub(super) fn on_stage_thread<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T, Error> {
    let logs = tracing::dispatcher::get_default(Clone::clone);
    let work = move || tracing::dispatcher::with_default(&logs, work);
    std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().name("load".into()).stack_size(STAGE_STACK);
        let thread = builder.spawn_scoped(scope, work).map_err(Error::failed)?;
        thread.join().map_err(|panic| Error::failed(crate::pipeline::panicked(&*panic).detail()))
    })
}

impl Workshop {
    pub fn new(
        control: Arc<Control>,
        clock: Arc<Clock>,
        key: SecretKey,
        ledger: Arc<Ledger>,
        subscribers: Subscribers,
        data: Option<&Path>,
    ) -> Self {
        let programs = Programs::new(control.clone(), data);
        Self {
            control,
            clock,
            key: key.into(),
            ledger,
            subscribers,
            calls: Arc::default(),
            executions: Arc::default(),
            programs,
            versions: Versions::new(data),
            testing: None,
            joins_fleet: false,
            claims: Vec::new(),
            rates: BTreeMap::new(),
            recorders: Recorders::new(data.is_some()),
            turn: Turn::default(),
            turnstile: Arc::default(),
            bus: Arc::default(),
            meters: Arc::default(),
        }
    }

    /// One for each pipeline that differs from how it is `running`, or else every stage that
    /// will not load.
    pub fn assemble(
        &mut self,
        plan: &Plan,
        running: &BTreeMap<String, Fingerprint>,
    ) -> Result<Vec<Assembly>, Error> {
        let mut peers = plan.peers.clone();
        peers.entry(plan.node.name.0.clone()).or_default().insert(0, self.key.public());
        let peers = Arc::new(peers);
        let mut problems = Vec::new();
        self.meters.tidy();
        self.programs.begin_plan(plan);
        let assemblies = on_stage_thread(|| {
            let changed = plan.pipelines.iter().filter_map(|pipeline| {
                let fingerprint = Fingerprint::of(plan, pipeline, &mut self.programs);
                let same = running.get(&pipeline.name) == Some(&fingerprint);
                (!same).then(|| self.pipeline(plan, pipeline, fingerprint, &peers, &mut problems))
            });
            changed.collect()
        });
        self.programs.end_round();
        if problems.is_empty() { assemblies } else { Err(ConfigError::new(problems).into()) }
    }

    /// As `assemble`, for a start or a reload. A published version that will not load gives way
    /// to the one that the node had.
    pub fn assemble_to_run(
        &mut self,
        config: &Config,
        running: &BTreeMap<String, Fingerprint>,
    ) -> Result<Vec<Assembly>, Error> {
        self.programs.mirror.begin_attempt();
        let mut assemblies = loop {
            let error = match self.assemble(&config.plan, running) {
                Ok(assemblies) => break assemblies,
                Err(error) => error,
            };
            let otherwise = self.programs.stores_only.then(|| error.to_string());
            if self.control.is_draining() || !self.programs.mirror.fall_back(otherwise) {
                return Err(error);
            }
        };
        config.check_reach()?;
        if !config.standalone {
            self.executions.watch_ticks(&mut assemblies);
        }
        Ok(assemblies)
    }

    fn pipeline(
        &mut self,
        plan: &Plan,
        pipeline: &PipelinePlan,
        fingerprint: Fingerprint,
        peers: &Arc<Peers>,
        problems: &mut Vec<Problem>,
    ) -> Assembly {
        let env = Env {
            node: plan.node.name.0.as_str().into(),
            pipeline: pipeline.name.as_str().into(),
            max_message: plan.node.max_message.bytes(),
            personality: traits(&plan.node.personality),
            clock: self.clock.clone(),
            control: self.control.clone(),
            lineage: None,
            bus: self.bus.clone(),
        };
        let mut build = |worker, problems: &mut _| {
            Fitter::new(self, plan, pipeline, peers, &env, worker).build_all(problems)
        };
        let known = problems.len();
        let Made { slots, places, scout, mut routes, versions } = build(0, problems);
        let Flow { concurrency, order_by, max_children, errors_to, lineage } =
            pipeline.flow.clone();
        let mut replicas = Vec::new();
        while concurrency > 1 && replicas.len() < concurrency && problems.len() == known {
            replicas.push(build(replicas.len() + 1, problems).slots);
        }
        routes.extend(errors_to.map(|other| Route {
            stage: ERRORS.into(),
            target: Some((Address::Pipeline(other).into(), Format::Payload)),
        }));
        let course = Course {
            intake: pipeline.intake.clone(),
            slots,
            places,
            // Workers check signatures side by side anyway.
            scout: scout.filter(|_| replicas.is_empty()),
            policy: pipeline.policy,
            turn: fingerprint.shares_state.then(|| self.turn.clone()),
            turnstile: self.turnstile.clone(),
            replicas,
            order_by,
            max_children,
        };
        let lineage = lineage.filter(|_| self.testing.is_none());
        let env = Env { lineage: lineage.map(|keep| tracer(keep, &versions, &self.ledger)), ..env };
        Assembly { fingerprint, env, course, routes, versions }
    }
}
