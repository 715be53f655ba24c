//! The stages that the messages of one capture go through.

use std::collections::BTreeSet;

use super::save::History;
use super::{Replay, Seen};
use crate::config::Plan;
use crate::node::Error;
use crate::node::cases::bench::Loaded;
use crate::node::cases::file::Setup;
use crate::node::cases::rig::{Entrance, entrance};
use crate::node::cases::{Bench, Meters, Rig, Swaps};
use crate::observe::recording::Captured;
use crate::settings::suggest;

pub(super) struct Lane {
    pub pipeline: String,
    pub capture: String,
    pub new: Side,
    pub old: Option<Side>,
    pub history: History,
}

/// One config's pipeline.
pub(super) struct Side {
    loaded: Loaded,
    entrance: Entrance,
    rig: Rig,
    limits_rate: bool,
    /// The stages that a node would let send HTTP requests.
    online: Vec<String>,
}

impl Lane {
    pub fn new(
        replay: &Replay<'_>,
        bench: &mut Bench,
        first: &Captured,
        notes: &mut BTreeSet<String>,
    ) -> Result<Self, Error> {
        let (pipeline, capture) = (replay.pipeline.unwrap_or(first.pipeline()), first.capture());
        let mut side = |plan, swaps, which: &str| {
            let side = Side::new(bench, (plan, pipeline), swaps, replay.at, first);
            let side = side.map_err(|error| match error {
                Error::Usage(why) => Error::Usage(format!("in {which}, {why}")),
                other => other,
            })?;
            if side.entrance.0.is_none() {
                notes.insert(format!(
                    "in {which}, `{pipeline}` has no capture `{capture}`, so messages entered at \
                     its first stage; `--at STAGE` names another"
                ));
            }
            Ok::<_, Error>(side)
        };
        let none = Swaps::new();
        Ok(Self {
            new: side(replay.plan, &replay.swaps, "the config")?,
            old: replay.against.map(|plan| side(plan, &none, "the old config")).transpose()?,
            pipeline: pipeline.into(),
            capture: capture.into(),
            history: History::default(),
        })
    }
}

impl Side {
    fn new(
        bench: &mut Bench,
        (plan, name): (&Plan, &str),
        swaps: &Swaps,
        at: Option<&str>,
        first: &Captured,
    ) -> Result<Self, Error> {
        let pipeline = plan.pipeline(name).ok_or_else(|| {
            let hint = suggest(name, plan.pipelines.iter().map(|it| it.name.as_str()));
            Error::Usage(format!(
                "there is no pipeline `{name}` (`--pipeline` names another){hint}"
            ))
        })?;
        let entrance = entrance(pipeline, first.capture(), at).map_err(Error::Usage)?;
        let is_earlier = |stage: &str| entrance.0.as_ref().is_some_and(|first| first != stage);
        let stages = || pipeline.stages.iter().skip_while(|(stage, _)| is_earlier(stage));
        let limits_rate = stages()
            .filter_map(|(_, entry)| entry.builtin())
            .any(|it| it.name() == "rate-limit" && it.is_configured());
        let online =
            stages().filter(|(_, it)| it.wasm().is_some_and(|it| !it.limits.allow_http.is_empty()));
        let online = online.map(|(stage, _)| stage.into()).collect();
        let loaded = bench.load_pipeline(name, plan.clone().into(), swaps)?;
        let rig = fresh(bench, &loaded, first)?;
        Ok(Self { loaded, entrance, rig, limits_rate, online })
    }

    /// What the ticks before the message came to, and then the message.
    pub fn replay(&mut self, captured: &Captured) -> (Option<Seen>, Seen) {
        let (ticks, own) = self.rig.replay(captured, &self.entrance);
        (ticks.map(Seen::of), Seen::of(own))
    }

    /// What the message comes to with none before it.
    pub fn alone(&self, bench: &mut Bench, captured: &Captured) -> Result<Seen, Error> {
        Ok(Seen::of(fresh(bench, &self.loaded, captured)?.replay(captured, &self.entrance).1))
    }

    pub fn close(&mut self) -> Seen {
        Seen::of(self.rig.tick(true))
    }

    pub fn has_memory(&self) -> bool {
        self.limits_rate || self.rig.has_memory()
    }

    /// Why it may differ from a recording, even if nothing has changed.
    pub fn doubts(&self, pipeline: &str) -> impl Iterator<Item = String> {
        let state = self.has_memory().then(|| {
            format!(
                "`{pipeline}` keeps state, and a replay starts with none, which may be why outcomes \
                 differ; `--against OLD_CONFIG` starts both sides afresh"
            )
        });
        let denied =
            |stage| format!("stage `{stage}` may send HTTP requests, and a replay denies them");
        state.into_iter().chain(self.online.iter().map(denied))
    }
}

fn fresh(bench: &mut Bench, loaded: &Loaded, first: &Captured) -> Result<Rig, Error> {
    let setup = Setup { now: Some(first.time), node_key: first.node_key, ..Setup::default() };
    bench.rig(loaded, &setup, &Meters::default())?.map_err(Error::Failed)
}
