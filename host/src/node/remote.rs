//! What an operator can see of a running node, and ask of it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use serde::Serialize;
use serde_json::{Map, Value};
use smol_str::SmolStr;
use tokio::sync::oneshot;

use super::inputs::Reader;
use super::reloader::{Reloaded, Request};
use super::serving::Listening;
use super::versions::Version;
use super::{Error, Phase, Shared};
use crate::config::{Base, Plan};
use crate::connectors::Source;
use crate::connectors::mqtt::StateHandle;
use crate::ledger::Ledger;
use crate::observe::Sheet;
use crate::pipeline::Running;

#[derive(Clone)]
pub(crate) struct Remote(pub(super) Arc<Shared>);

/// Where the supervisor and the reloader post what `status` reads.
#[derive(Clone)]
pub(super) struct Board {
    pub plan: Arc<Plan>,
    /// Weak, so that a handle on a node that has ended does not keep its folder locked.
    pub ledger: Weak<Ledger>,
    pub started: Instant,
    pub pipelines: BTreeMap<String, Posted>,
    pub listening: Option<Listening>,
    pub reload: Option<LastReload>,
    pub unused_state: Vec<UnusedState>,
}

#[derive(Clone)]
pub(super) struct Posted {
    pub running: Running,
    pub versions: BTreeMap<SmolStr, Version>,
    pub readers: Vec<Reader>,
    pub sessions: Vec<(String, StateHandle)>,
}

#[derive(Serialize)]
pub(crate) struct Status {
    node: String,
    key: String,
    state: &'static str,
    ready: bool,
    uptime_secs: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    http: Option<Listening>,
    pipelines: BTreeMap<String, PipelineStatus>,
    reload: Option<LastReload>,
    unused_state: Vec<UnusedState>,
    dead_letters: Option<u64>,
}

#[derive(Serialize)]
struct PipelineStatus {
    base: Base,
    paused: bool,
    stages: Vec<Map<String, Value>>,
    outcomes: Sheet,
    connections: Vec<Connection>,
}

#[derive(Serialize)]
struct Connection {
    name: String,
    direction: &'static str,
    state: String,
    /// A destination's copies in the outbox.
    #[serde(skip_serializing_if = "Option::is_none")]
    waiting: Option<u64>,
}

#[derive(Clone, Serialize)]
pub(super) struct LastReload {
    pub ok: bool,
    pub time: String,
    pub count: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(flatten)]
    pub reloaded: Reloaded,
}

/// State that no stage of the running plan reads. Shared state has no pipeline.
#[derive(Clone, PartialEq, Serialize)]
pub(super) struct UnusedState {
    pub pipeline: String,
    pub stage: String,
    pub keys: u64,
}

impl Remote {
    pub async fn reload(&self) -> Result<Reloaded, Error> {
        let (caller, answer) = oneshot::channel();
        let _ = self.0.reloads.send(Request::Reload(caller));
        answer.await.unwrap_or(Err(Error::Stopped))
    }

    /// It reads the ledger, and so may block.
    pub fn status(&self) -> Status {
        let Board { plan, ledger, started, pipelines, listening, reload, unused_state } =
            self.0.board.lock().clone();
        let state = match *self.0.phase.borrow() {
            _ if self.0.control.is_draining() => "draining",
            Phase::Starting => "starting",
            Phase::Ready => "ready",
            Phase::Ended(_) => "draining",
        };
        let pipelines = plan.pipelines.iter().filter_map(|pipeline| {
            let posted = pipelines.get(&pipeline.name)?;
            let stages = pipeline.stages.iter().map(|(name, entry)| {
                let mut stage = Map::from_iter([("name".into(), name.into())]);
                stage.extend(
                    entry
                        .wasm()
                        .map(|wasm| ("file".into(), wasm.path.display().to_string().into())),
                );
                if let Some(version) = posted.versions.get(name) {
                    stage.extend(version.status());
                    stage.extend(
                        Some(version.describe())
                            .filter(|it| !it.is_empty())
                            .map(|it| ("notes".into(), it.into())),
                    );
                }
                stage
            });
            let status = PipelineStatus {
                base: pipeline.base,
                paused: posted.running.inbox.is_paused(),
                stages: stages.collect(),
                outcomes: self.0.tally(&pipeline.name).sheet(),
                connections: posted.connections(&pipeline.from),
            };
            Some((pipeline.name.clone(), status))
        });
        Status {
            node: plan.node.name.0.clone(),
            key: self.0.key.to_string(),
            state,
            ready: state == "ready",
            uptime_secs: started.elapsed().as_secs(),
            http: listening,
            pipelines: pipelines.collect(),
            reload,
            unused_state,
            dead_letters: ledger.upgrade().and_then(|ledger| ledger.dead_letters_after(0).ok()),
        }
    }
}

impl Posted {
    fn connections(&self, from: &[Source]) -> Vec<Connection> {
        let input = |name, state| Connection { name, direction: "in", state, waiting: None };
        let readers = self.readers.iter().map(|reader| {
            input(
                reader.source.to_string(),
                if reader.has_ended() { "ended" } else { "open" }.into(),
            )
        });
        let sessions = self
            .sessions
            .iter()
            .map(|(broker, state)| input(format!("mqtt:{broker}"), state.get().to_string()));
        let served = from.iter().filter(|source| source.is_served());
        let served = served.map(|source| input(source.to_string(), "open".into()));
        let destinations = self.running.destinations().into_iter().map(|gauge| Connection {
            name: gauge.name.to_string(),
            direction: "out",
            state: gauge.state(),
            waiting: Some(gauge.waiting()),
        });
        readers.chain(sessions).chain(served).chain(destinations).collect()
    }
}
