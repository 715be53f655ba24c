//! Builds the stages of a plan. No input or destination is opened here, so `check` can do the same.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use smol_str::SmolStr;

use super::Error;
use super::call::Calls;
use super::cases::Testing;
use super::entrance;
use super::print::Print;
use super::programs::Programs;
use super::subscription::Subscribers;
use super::versions::{Order, Version, Versions, tracer};
use crate::config::{ConfigError, Entry, Flow, Location, PipelinePlan, Plan, Problem, What};
use crate::connectors::http::server::ClientSettings;
use crate::connectors::nats::{self, Claims, Link, Terms};
use crate::connectors::{Address, Format, Target};
use crate::ledger::Ledger;
use crate::message::{Clock, SecretKey};
use crate::observe::recording::{Recorder, Recorders};
use crate::pipeline::{
    Bus, Control, Course, ERRORS, Env, ErrorPolicy, Meters, STAGE_STACK, Scout, Seat, Shared, Slot,
    Space, Stage, Turn, Turnstile,
};
use crate::stages::{
    Built, Builtin, Governance, Inner, Peers, Site, WasmSettings, gossip, invoke, rate_limit,
    verify,
};

/// What all pipelines of a node are built from.
pub(super) struct Workshop {
    pub control: Arc<Control>,
    pub clock: Arc<Clock>,
    pub key: Arc<SecretKey>,
    pub ledger: Arc<Ledger>,
    pub subscribers: Subscribers,
    pub calls: Arc<Calls>,
    pub programs: Programs,
    pub versions: Versions,
    /// Set for test cases, which start their Wasm stages themselves.
    pub testing: Option<Testing>,
    /// Set for a node that is to run, whose `dedupe` may then share its marks.
    pub joins_fleet: bool,
    claims: Vec<(ClaimsPrint, Weak<Claims>)>,
    rates: BTreeMap<(String, SmolStr), rate_limit::Table>,
    recorders: Recorders,
    turn: Turn,
    pub turnstile: Arc<Turnstile>,
    pub bus: Arc<Bus>,
    pub meters: Arc<Meters>,
}

/// The pipeline that claims are for, and all that they are made from.
type ClaimsPrint = (SmolStr, Terms, nats::Settings);

/// A pipeline that is ready but for its connections.
pub(super) struct Assembly {
    pub print: Print,
    pub env: Env,
    pub course: Course,
    pub routes: Vec<Route>,
    /// Its Wasm stages, by name.
    pub versions: BTreeMap<SmolStr, Version>,
}

/// A destination that a stage has asked for.
#[derive(Clone, PartialEq)]
pub(super) struct Route {
    pub stage: SmolStr,
    /// `None` for the library's subscribers.
    pub target: Option<(Target, Format)>,
}

impl Route {
    pub fn key(&self) -> String {
        match &self.target {
            Some((target, _)) => target.key(&self.stage),
            None if self.stage == "notify" => Subscribers::NAME.into(),
            None => format!("{}:{}", self.stage, Subscribers::NAME),
        }
    }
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
        running: &BTreeMap<String, Print>,
    ) -> Result<Vec<Assembly>, Error> {
        let mut peers = plan.peers.clone();
        peers.entry(plan.node.name.0.clone()).or_default().insert(0, self.key.public());
        let peers = Arc::new(peers);
        let mut problems = Vec::new();
        self.meters.tidy();
        self.programs.begin_plan(plan);
        let assemblies = on_stage_thread(|| {
            let changed = plan.pipelines.iter().filter_map(|pipeline| {
                let print = Print::of(plan, pipeline, &mut self.programs);
                let same = running.get(&pipeline.name) == Some(&print);
                (!same).then(|| self.pipeline(plan, pipeline, print, &peers, &mut problems))
            });
            changed.collect()
        });
        self.programs.end_round();
        if problems.is_empty() { assemblies } else { Err(ConfigError::new(problems).into()) }
    }

    fn pipeline(
        &mut self,
        plan: &Plan,
        pipeline: &PipelinePlan,
        print: Print,
        peers: &Arc<Peers>,
        problems: &mut Vec<Problem>,
    ) -> Assembly {
        let personality =
            plan.node.personality.iter().map(|(name, level)| (name.clone(), level.0 as u8));
        let env = Env {
            node: plan.node.name.0.as_str().into(),
            pipeline: pipeline.name.as_str().into(),
            max_message: plan.node.max_message.bytes(),
            personality: Arc::new(personality.collect()),
            clock: self.clock.clone(),
            control: self.control.clone(),
            lineage: None,
            bus: self.bus.clone(),
        };
        let implies_caller = print.implies_caller && self.testing.is_none();
        let mut build = |worker, problems: &mut _| {
            let site = Place {
                workshop: self,
                plan,
                kind: &pipeline.intake.kind,
                peers,
                env: env.clone(),
                seat: Seat::default(),
                policy: &pipeline.policy,
                worker,
                implies_caller,
                scout: None,
                before: Before::Nothing,
                made: Made::default(),
            };
            site.build_all(pipeline, problems)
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
            turn: print.shares_state.then(|| self.turn.clone()),
            turnstile: self.turnstile.clone(),
            replicas,
            order_by,
            max_children,
        };
        let lineage = lineage.filter(|_| self.testing.is_none());
        let env = Env { lineage: lineage.map(|keep| tracer(keep, &versions, &self.ledger)), ..env };
        Assembly { print, env, course, routes, versions }
    }
}

fn sends(builtin: &Builtin) -> bool {
    matches!(builtin, Builtin::Transport(_) | Builtin::Notify(_))
}

struct Place<'w> {
    workshop: &'w mut Workshop,
    plan: &'w Plan,
    kind: &'w str,
    peers: &'w Arc<Peers>,
    env: Env,
    seat: Seat,
    policy: &'w ErrorPolicy,
    /// Which worker the stages are for, or 0 for the runner.
    worker: usize,
    implies_caller: bool,
    /// What the stage in hand has offered.
    scout: Option<Scout>,
    before: Before,
    made: Made,
}

/// What stands before the stage in hand.
#[derive(Clone, Copy, PartialEq)]
enum Before {
    Nothing,
    /// Only the built-in `verify`.
    Verify,
    More,
}

/// One set of a pipeline's stages.
#[derive(Default)]
struct Made {
    slots: Vec<Slot>,
    places: Vec<(SmolStr, usize)>,
    scout: Option<Scout>,
    routes: Vec<Route>,
    versions: BTreeMap<SmolStr, Version>,
}

impl Place<'_> {
    fn build_all(mut self, pipeline: &PipelinePlan, problems: &mut Vec<Problem>) -> Made {
        let last_verify =
            pipeline.stages.iter().filter(|(_, entry)| entry.role == Some("verify")).last();
        self.seat.exposed = last_verify.is_some();
        for (name, entry) in pipeline.stages.iter() {
            self.seat.name = name.into();
            self.seat.kinds = entry.kinds.clone();
            // The mesh may fail a message, which must not lose the copies of an earlier stage.
            self.seat.sends =
                entry.builtin().is_some_and(|it| (sends(it) && !it.sends_by_mesh()) || it.closes());
            // A capture need not wait for destinations. In an action it must wait for the commit.
            self.seat.sends |= entry.role == Some("capture") && !pipeline.is_action();
            self.seat.duty = pipeline.duty(name);
            self.seat.meter =
                Some(self.workshop.meters.of(&self.env.pipeline, &self.seat.name, self.worker));
            let stage = self.build(entry).unwrap_or_else(|why| {
                let why =
                    format!("stage `{name}` of pipeline `{}` will not load: {why}", pipeline.name);
                problems.push(Problem::new(entry.origin.clone(), why));
                None
            });
            let stage = match name {
                "notify" if self.implies_caller && entry.builtin().is_some_and(sends) => {
                    let lane = self.route(Some((entrance::implied(), Format::Payload)));
                    Some(entrance::answering(stage, lane))
                }
                _ => stage,
            };
            let Made { slots, places, scout, .. } = &mut self.made;
            places.push((name.into(), slots.len()));
            if let Some(offered) = self.scout.take().filter(|_| slots.is_empty()) {
                *scout = Some(offered);
            }
            if stage.is_some() {
                let verifies = matches!(entry.builtin(), Some(Builtin::Verify(_)));
                self.before =
                    if verifies && slots.is_empty() { Before::Verify } else { Before::More };
            }
            slots.extend(stage.map(|stage| Slot { seat: self.seat.clone(), stage }));
            if entry.role == Some("verify") && pipeline.gossips() {
                let seat = Seat { meter: None, ..self.seat.clone() };
                slots.push(Slot { seat, stage: Box::new(gossip::keep_original) });
            }
            self.seat.sealed |= entry.role == Some("sign");
            self.seat.exposed &= last_verify.is_some_and(|(last, _)| last != name);
        }
        self.made
    }

    fn build(&mut self, entry: &Entry) -> Built {
        if entry.builtin().is_none() || entry.wasm().is_some() {
            self.seat.state = self.state(&self.seat.name, entry.state.as_deref())?;
        }
        let stage: Box<dyn Stage> = match &entry.what {
            What::Builtin(Builtin::Adapters(_) | Builtin::Capture(_))
                if self.workshop.testing.is_some() =>
            {
                return Ok(None);
            }
            What::Builtin(builtin) if sends(builtin) => {
                return Ok(builtin.build(self)?.map(|stage| self.workshop.calls.watch(stage)));
            }
            What::Builtin(builtin) => return builtin.build(self),
            What::Wasm(settings) => self.wasm(settings)?,
            What::Native(stage) => self.native(stage)?,
        };
        Ok(Some(match entry.role {
            Some("verify") => Box::new(verify::Custom(stage)),
            Some("invoke") => Box::new(invoke::Handler(stage)),
            _ => stage,
        }))
    }

    fn state(&self, stage: &str, shared: Option<&str>) -> Result<Space, String> {
        let space = match shared {
            Some(name) => self.ledger().shared_state_space(name),
            None => self.ledger().state_space(&self.env.pipeline, stage),
        };
        space.map_err(|error| error.to_string())
    }

    fn native(&self, stage: &Shared) -> Result<Box<dyn Stage>, String> {
        let lacking = "with `concurrency`, each worker needs its own; wrap it in `Replicated`";
        if self.worker > 0 {
            stage.replica().ok_or(lacking.into())
        } else {
            Ok(Box::new(stage.clone()))
        }
    }

    fn route(&mut self, target: Option<(Target, Format)>) -> usize {
        self.made.routes.push(Route { stage: self.seat.name.clone(), target });
        self.made.routes.len() - 1
    }
}

impl Site for Place<'_> {
    fn env(&self) -> &Env {
        &self.env
    }

    fn stage(&self) -> &str {
        &self.seat.name
    }

    fn kind(&self) -> &str {
        self.kind
    }

    fn key(&self) -> Arc<SecretKey> {
        self.workshop.key.clone()
    }

    fn peers(&self) -> Arc<Peers> {
        self.peers.clone()
    }

    fn mesh(&self) -> Vec<String> {
        self.plan.mesh.keys().cloned().collect()
    }

    fn ledger(&self) -> &Ledger {
        &self.workshop.ledger
    }

    fn folder(&self) -> &Path {
        &self.plan.folder
    }

    fn clients(&self) -> &BTreeMap<String, ClientSettings> {
        &self.plan.clients
    }

    fn governance(&self) -> &Governance {
        &self.plan.governance
    }

    fn aside(
        &mut self,
        name: &str,
        state: Option<&str>,
        what: Inner<'_>,
    ) -> Result<(Seat, Box<dyn Stage>), String> {
        let inner =
            Seat { name: name.into(), state: self.state(name, state)?, ..self.seat.clone() };
        let outer = std::mem::replace(&mut self.seat, inner);
        let stage = match what {
            Inner::Wasm(settings) => self.wasm(settings),
            Inner::Native(stage) => self.native(stage),
        };
        let inner = std::mem::replace(&mut self.seat, outer);
        Ok((inner, stage?))
    }

    fn destination(&mut self, target: &Target, default: Format) -> usize {
        self.route(Some((target.clone(), target.format.unwrap_or(default))))
    }

    fn subscribers(&mut self) -> Option<usize> {
        ((self.seat.name == "notify" || (self.seat.name == "events" && self.seat.duty.is_some()))
            && !self.workshop.subscribers.0.is_empty())
        .then(|| self.route(None))
    }

    fn wasm(&mut self, settings: &WasmSettings) -> Result<Box<dyn Stage>, String> {
        let Workshop { programs, versions, ledger, testing, .. } = &mut *self.workshop;
        let (plan, env, seat, policy) = (self.plan, &self.env, &self.seat, self.policy);
        if let Some(testing) = testing {
            let program = match testing.swaps.get(seat.name.as_str()) {
                Some(path) => programs.load(&Location::File(path.clone()), None)?,
                None => programs.load(&plan.locate(settings, &settings.path), settings.sha256)?,
            };
            return testing.start(&program, settings, env, seat);
        }
        let (stage, version) =
            versions.start(programs, &Order { settings, plan, env, seat, policy, ledger })?;
        self.made.versions.insert(seat.name.clone(), version);
        Ok(stage)
    }

    fn scout(&mut self, scout: Scout) {
        self.scout = Some(scout);
    }

    fn recorder(&mut self, path: &Path) -> std::io::Result<Option<Arc<Recorder>>> {
        self.workshop.recorders.open(path)
    }

    fn scout_verified(&mut self, mut scout: Scout) {
        if let Some(kinds) = self.seat.kinds.clone() {
            scout = Box::new(move |message| {
                if kinds.matches(message.kind()) {
                    scout(message);
                }
            });
        }
        match self.before {
            Before::Nothing => self.made.scout = Some(scout),
            // In place of that stage's own, as this one checks the signatures itself.
            Before::Verify => {
                self.made.scout =
                    Some(verify::vouching(self.peers(), self.env.node.clone(), scout));
            }
            Before::More => {}
        }
    }

    fn claims(&mut self, terms: Terms) -> Option<Arc<Claims>> {
        let settings = self.plan.nats.get(&terms.broker).filter(|_| self.workshop.joins_fleet)?;
        let print = (self.env.pipeline.clone(), terms.clone(), settings.clone());
        let known = &mut self.workshop.claims;
        known.retain(|(_, claims)| claims.strong_count() > 0);
        let same = known.iter().find(|(other, _)| *other == print);
        same.and_then(|(_, claims)| claims.upgrade()).or_else(|| {
            let claims = Arc::new(Claims::new(Link::of(&terms.broker, settings), terms, &self.env));
            known.push((print, Arc::downgrade(&claims)));
            Some(claims)
        })
    }

    fn rates(&mut self) -> rate_limit::Table {
        let key = (self.env.pipeline.to_string(), self.seat.name.clone());
        self.workshop.rates.entry(key).or_default().clone()
    }
}
