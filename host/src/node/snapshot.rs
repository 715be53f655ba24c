//! Takes a snapshot of a running node.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;

use super::remote::{Board, Posted};
use super::{Phase, Remote};
use crate::config::PipelinePlan;
use crate::ledger::Census;
use crate::observe::Process;
use crate::observe::snapshot::{Connection, Fill, Http, Pipeline, Reloads, Snapshot, Stage};
use crate::pipeline::parked_at;

impl Remote {
    fn state(&self) -> &'static str {
        match *self.0.phase.borrow() {
            _ if self.0.control.is_draining() => "draining",
            Phase::Starting => "starting",
            Phase::Ready => "ready",
            Phase::Ended(_) => "draining",
        }
    }

    /// It is ready, and no pipeline is paused.
    pub(super) fn takes_messages(&self) -> bool {
        self.state() == "ready"
            && !self.0.board.lock().pipelines.values().any(|it| it.running.inbox.is_paused())
    }

    /// It reads the ledger, and so may block.
    pub fn status(&self) -> Snapshot {
        let Board {
            plan, ledger, started, pipelines, listening, reload, stored, unused_state, ..
        } = self.0.board.lock().clone();
        let census = ledger.upgrade().and_then(|ledger| {
            ledger.census().inspect_err(|why| tracing::warn!("cannot read the ledger: {why}")).ok()
        });
        // After the ledger, so that the times are those of the counts.
        let (uptime, time) = (started.elapsed(), UNIX_EPOCH.elapsed().unwrap_or_default());
        let pipelines = plan.pipelines.iter().filter_map(|plan| {
            let posted = pipelines.get(&plan.name)?;
            let view = View { node: self, plan, posted, census: census.as_ref() };
            Some((plan.name.clone(), view.pipeline()))
        });
        let state = self.state();
        Snapshot {
            node: plan.node.name.0.clone(),
            key: self.0.key.to_string(),
            state: state.into(),
            ready: state == "ready",
            time_ms: time.as_millis() as u64,
            uptime_secs: uptime.as_secs(),
            uptime_ms: uptime.as_millis() as u64,
            http: listening.map(|it| Http {
                address: it.address,
                url: it.url,
                connections: it.headcount.get() as u64,
            }),
            pipelines: pipelines.collect(),
            reloads: reload.as_ref().map_or_else(Reloads::default, |last| Reloads {
                ok: last.count - last.failures,
                failed: last.failures,
            }),
            reload: json!(reload),
            stored: stored.iter().map(|it| json!(it)).collect(),
            unused_state: json!(unused_state),
            dead_letters: census.as_ref().map(|it| it.dead_letters.values().sum()),
            ledger: census.as_ref().map(|it| Fill { bytes: it.bytes, limit: it.limit }),
            process: Process::now(),
        }
    }
}

/// All that is known of one pipeline.
struct View<'v> {
    node: &'v Remote,
    plan: &'v PipelinePlan,
    posted: &'v Posted,
    census: Option<&'v Census>,
}

impl View<'_> {
    fn pipeline(&self) -> Pipeline {
        let (name, inbox) = (&self.plan.name, &self.posted.running.inbox);
        let stages = self.plan.stages.iter().map(|(name, entry)| {
            self.stage(name, entry.wasm().map(|wasm| wasm.path.display().to_string()))
        });
        Pipeline {
            base: json!(self.plan.base),
            paused: inbox.is_paused(),
            queued: inbox.depth() as u64,
            received: inbox.pushed(),
            dead_letters: self.census.map(|it| it.dead_letters.get(name).copied().unwrap_or(0)),
            stages: stages.collect(),
            outcomes: self.node.0.tally(name).sheet().into(),
            connections: self.inputs().chain(self.destinations()).collect(),
        }
    }

    fn stage(&self, name: &str, file: Option<String>) -> Stage {
        let mut stage = Stage { name: name.into(), file, ..Stage::default() };
        if let Some(version) = self.posted.versions.get(name) {
            stage.version = version.status();
            let notes = Some(version.describe()).filter(|notes| !notes.is_empty());
            stage.version.extend(notes.map(|notes| ("notes".into(), notes.into())));
        }
        if let Some(reading) = self.node.0.meters.read(&self.plan.name, name) {
            stage.note(&reading);
        }
        let parked = parked_at(name);
        stage.waiting = self.census.and_then(|it| it.parked.get(&self.place(&parked)).copied());
        stage.oldest_secs = self.oldest_secs(&parked);
        stage
    }

    fn inputs(&self) -> impl Iterator<Item = Connection> {
        let readers = self.posted.readers.iter().map(|reader| {
            (reader.source.to_string(), if reader.has_ended() { "ended" } else { "open" }.into())
        });
        let sessions = self.posted.sessions.iter();
        let sessions =
            sessions.map(|(broker, state)| (format!("mqtt:{broker}"), state.get().to_string()));
        let consumers = self.posted.consumers.iter();
        let sessions = sessions
            .chain(consumers.map(|(name, watch)| (name.clone(), watch.state().to_string())));
        let served = self.plan.from.iter().filter(|source| source.is_served());
        let served = served.map(|source| (source.to_string(), "open".into()));
        readers.chain(sessions).chain(served).map(|(name, state)| connection(name, "in", state))
    }

    fn destinations(&self) -> impl Iterator<Item = Connection> {
        self.posted.running.destinations().into_iter().map(|gauge| {
            let exit = self.posted.exits.get(gauge.name.as_str());
            let link = connection(gauge.name.to_string(), "out", gauge.state());
            Connection {
                up: link.up && !gauge.is_down(),
                waiting: Some(gauge.waiting()),
                stage: exit.map(|exit| exit.stage.clone()),
                pipeline: exit.and_then(|exit| exit.pipeline.clone()),
                sent: Some(gauge.sent()),
                oldest_secs: self.oldest_secs(&gauge.name),
                ..link
            }
        })
    }

    fn oldest_secs(&self, destination: &str) -> Option<f64> {
        self.census?.oldest.get(&self.place(destination)).map(Duration::as_secs_f64)
    }

    fn place(&self, destination: &str) -> (String, String) {
        (self.plan.name.clone(), destination.into())
    }
}

fn connection(name: String, direction: &str, state: String) -> Connection {
    let up = matches!(state.as_str(), "open" | "connected");
    Connection { name, direction: direction.into(), state, up, ..Connection::default() }
}
