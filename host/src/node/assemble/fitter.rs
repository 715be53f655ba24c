//! Builds the stages of one pipeline, and gives each what it asks of the node.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use smol_str::SmolStr;

use super::Workshop;
use crate::config::{Entry, Location, PipelinePlan, Plan, Problem, What};
use crate::connectors::http::server::ClientSettings;
use crate::connectors::nats::{Claims, Link, Terms};
use crate::connectors::{Format, Target};
use crate::ledger::Ledger;
use crate::message::SecretKey;
use crate::node::destinations::Route;
use crate::node::entrance;
use crate::node::versions::{Order, Version};
use crate::observe::recording::Recorder;
use crate::pipeline::{Env, Scout, Seat, Shared, Slot, Space, Stage};
use crate::stages::{
    Built, Builtin, Governance, Inner, Peers, Site, WasmSettings, gossip, invoke, rate_limit,
    verify,
};

fn sends(builtin: &Builtin) -> bool {
    matches!(builtin, Builtin::Transport(_) | Builtin::Notify(_))
}

/// Builds one set of a pipeline's stages, and is the [`Site`] of each in turn.
pub(super) struct Fitter<'w> {
    workshop: &'w mut Workshop,
    plan: &'w Plan,
    pipeline: &'w PipelinePlan,
    peers: &'w Arc<Peers>,
    env: Env,
    seat: Seat,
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
pub(super) struct Made {
    pub slots: Vec<Slot>,
    /// Every stage's name, with the first slot that is not before it.
    pub places: Vec<(SmolStr, usize)>,
    pub scout: Option<Scout>,
    pub routes: Vec<Route>,
    pub versions: BTreeMap<SmolStr, Version>,
}

impl<'w> Fitter<'w> {
    pub fn new(
        workshop: &'w mut Workshop,
        plan: &'w Plan,
        pipeline: &'w PipelinePlan,
        peers: &'w Arc<Peers>,
        env: &Env,
        worker: usize,
    ) -> Self {
        Self {
            implies_caller: workshop.testing.is_none() && entrance::implies_caller(plan, pipeline),
            workshop,
            plan,
            pipeline,
            peers,
            env: env.clone(),
            seat: Seat::default(),
            worker,
            scout: None,
            before: Before::Nothing,
            made: Made::default(),
        }
    }

    pub fn build_all(mut self, problems: &mut Vec<Problem>) -> Made {
        let pipeline = self.pipeline;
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

impl Site for Fitter<'_> {
    fn env(&self) -> &Env {
        &self.env
    }

    fn stage(&self) -> &str {
        &self.seat.name
    }

    fn kind(&self) -> &str {
        &self.pipeline.intake.kind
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
        let (plan, env, seat, policy) = (self.plan, &self.env, &self.seat, &self.pipeline.policy);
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
        let key = (self.env.pipeline.clone(), terms.clone(), settings.clone());
        let known = &mut self.workshop.claims;
        known.retain(|(_, claims)| claims.strong_count() > 0);
        let same = known.iter().find(|(other, _)| *other == key);
        same.and_then(|(_, claims)| claims.upgrade()).or_else(|| {
            let claims = Arc::new(Claims::new(Link::of(&terms.broker, settings), terms, &self.env));
            known.push((key, Arc::downgrade(&claims)));
            Some(claims)
        })
    }

    fn rates(&mut self) -> rate_limit::Table {
        let key = (self.env.pipeline.to_string(), self.seat.name.clone());
        self.workshop.rates.entry(key).or_default().clone()
    }
}
