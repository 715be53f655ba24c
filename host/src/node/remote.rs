//! What an operator can see of a running node, and ask of it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Instant;

use serde::Serialize;
use smol_str::SmolStr;
use tokio::sync::oneshot;

use super::destinations::Route;
use super::inputs::Reader;
use super::reloader::{Reloaded, Request};
use super::serving::Listening;
use super::versions::Version;
use super::{Error, Shared};
use crate::config::Plan;
use crate::connectors::mqtt::StateHandle;
use crate::connectors::{Address, nats};
use crate::ledger::Ledger;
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
    pub stored: Vec<super::mirror::Standing>,
    pub unused_state: Vec<UnusedState>,
}

#[derive(Clone)]
pub(super) struct Posted {
    pub running: Running,
    pub versions: BTreeMap<SmolStr, Version>,
    pub readers: Vec<Reader>,
    pub sessions: Vec<(String, StateHandle)>,
    pub consumers: Vec<(String, nats::Watch)>,
    /// By the destination's name.
    pub exits: BTreeMap<String, Exit>,
}

/// Where a destination stands in the graph.
#[derive(Clone)]
pub(super) struct Exit {
    pub stage: SmolStr,
    pub pipeline: Option<String>,
}

impl Exit {
    pub fn of(route: &Route) -> Self {
        let pipeline = route.target.as_ref().and_then(|(target, _)| match &target.address {
            Address::Pipeline(name) => Some(name.clone()),
            _ => None,
        });
        Self { stage: route.stage.clone(), pipeline }
    }
}

#[derive(Clone, Serialize)]
pub(super) struct LastReload {
    pub ok: bool,
    pub time: String,
    pub count: u64,
    /// How many of those were refused.
    #[serde(skip)]
    pub failures: u64,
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
}
