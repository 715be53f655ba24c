//! What a node has done between two snapshots. `top --json` prints this.

use std::collections::BTreeMap;

use serde::Serialize;
use smol_str::SmolStr;

use crate::observe::snapshot::{self, Snapshot, Verdicts};

/// Two snapshots whose start times differ by more are of different runs.
const SAME_START_MS: u64 = 100;

#[derive(Serialize)]
pub(super) struct Frame {
    pub node: String,
    pub state: SmolStr,
    pub time_ms: u64,
    pub uptime_secs: u64,
    /// What its rates are measured over.
    pub seconds: f64,
    /// No stage was called, so the shares are those since the start.
    pub idle: bool,
    /// In cores.
    pub cpu: Option<f64>,
    pub memory: Option<u64>,
    pub slowest: Option<Place>,
    pub pipelines: BTreeMap<String, Pipeline>,
}

#[derive(Serialize)]
pub(super) struct Place {
    pub pipeline: String,
    pub stage: SmolStr,
}

#[derive(Serialize)]
pub(super) struct Pipeline {
    pub paused: bool,
    pub rates: Rates,
    pub queued: u64,
    pub outbox: u64,
    pub dead_letters: Option<u64>,
    pub stages: Vec<Stage>,
    /// The most frequent first.
    pub reasons: Vec<Reason>,
    /// Its connections that are down, or behind.
    pub troubles: Vec<Trouble>,
}

/// A second.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Rates {
    #[serde(rename = "in")]
    pub taken: f64,
    #[serde(rename = "continue")]
    pub continued: f64,
    #[serde(rename = "drop")]
    pub dropped: f64,
    #[serde(rename = "fail")]
    pub failed: f64,
}

#[derive(Serialize)]
pub(super) struct Stage {
    pub name: SmolStr,
    pub rates: Rates,
    pub mean: Option<f64>,
    pub p99: Option<f64>,
    /// Of the time of all stages of the node.
    pub share: f64,
    /// Of a call.
    pub fuel: Option<u64>,
    pub memory: Option<u64>,
    pub waiting: u64,
    #[serde(skip)]
    seconds: f64,
    #[serde(skip)]
    seconds_ever: f64,
}

#[derive(Serialize)]
pub(super) struct Reason {
    pub stage: SmolStr,
    pub outcome: SmolStr,
    pub reason: SmolStr,
    pub count: u64,
    pub rate: f64,
}

#[derive(Serialize)]
pub(super) struct Trouble {
    pub name: String,
    pub direction: SmolStr,
    pub state: String,
    pub up: bool,
    pub waiting: u64,
    pub oldest_secs: Option<f64>,
}

impl Frame {
    /// Without a snapshot from earlier in the same run, it goes from the node's start.
    pub fn between(before: Option<&Snapshot>, now: &Snapshot) -> Self {
        let start = |it: &Snapshot| it.time_ms.saturating_sub(it.uptime_ms);
        let before = before.filter(|it| {
            it.uptime_ms <= now.uptime_ms && start(it).abs_diff(start(now)) <= SAME_START_MS
        });
        let span = Span((now.uptime_ms - before.map_or(0, |it| it.uptime_ms)).max(1) as f64 / 1e3);
        let pipelines = now.pipelines.iter().map(|(name, pipeline)| {
            (name.clone(), span.pipeline(before.and_then(|it| it.pipelines.get(name)), pipeline))
        });
        let cpu_before = before.and_then(|it| it.process.cpu_secs);
        let mut frame = Self {
            node: now.node.clone(),
            state: now.state.clone(),
            time_ms: now.time_ms,
            uptime_secs: now.uptime_secs,
            seconds: span.0,
            idle: false,
            cpu: now.process.cpu_secs.zip(cpu_before).map(|(now, then)| (now - then) / span.0),
            memory: now.process.memory,
            slowest: None,
            pipelines: pipelines.collect(),
        };
        frame.share_out();
        frame
    }

    fn share_out(&mut self) {
        let stages = || self.pipelines.values().flat_map(|pipeline| &pipeline.stages);
        let idle = stages().all(|stage| stage.rates.taken == 0.0);
        let time = |stage: &Stage| if idle { stage.seconds_ever } else { stage.seconds };
        let (all, mut most) = (stages().map(time).sum::<f64>(), 0.0);
        self.idle = idle;
        for (name, pipeline) in &mut self.pipelines {
            for stage in pipeline.stages.iter_mut().filter(|stage| time(stage) > 0.0) {
                stage.share = time(stage) / all;
                if stage.share > most {
                    most = stage.share;
                    self.slowest =
                        Some(Place { pipeline: name.clone(), stage: stage.name.clone() });
                }
            }
        }
    }
}

/// The seconds between two snapshots.
#[derive(Clone, Copy)]
struct Span(f64);

impl Span {
    fn rate(self, before: Option<u64>, now: u64) -> f64 {
        now.saturating_sub(before.unwrap_or(0)) as f64 / self.0
    }

    fn rates(self, before: Option<Verdicts>, now: Verdicts) -> Rates {
        let [continued, dropped, failed] =
            [0, 1, 2].map(|at| self.rate(before.map(|it| it.named()[at].1), now.named()[at].1));
        Rates { taken: continued + dropped + failed, continued, dropped, failed }
    }

    fn pipeline(self, before: Option<&snapshot::Pipeline>, now: &snapshot::Pipeline) -> Pipeline {
        let stages = now.stages.iter().filter_map(|stage| {
            self.stage(
                before.and_then(|it| it.stages.iter().find(|it| it.name == stage.name)),
                stage,
            )
        });
        let troubles = now.connections.iter().filter_map(|it| {
            let waiting = it.waiting.unwrap_or(0);
            (waiting > 0 || (!it.up && it.state != "ended")).then(|| Trouble {
                name: it.name.clone(),
                direction: it.direction.clone(),
                state: it.state.clone(),
                up: it.up,
                waiting,
                oldest_secs: it.oldest_secs,
            })
        });
        let copies = now.connections.iter().filter_map(|it| it.waiting);
        Pipeline {
            paused: now.paused,
            rates: Rates {
                taken: self.rate(before.map(|it| it.received), now.received),
                ..self.rates(before.map(|it| it.outcomes.verdicts), now.outcomes.verdicts)
            },
            queued: now.queued,
            outbox: copies.chain(now.stages.iter().filter_map(|it| it.waiting)).sum(),
            dead_letters: now.dead_letters,
            stages: stages.collect(),
            reasons: self.reasons(before, now),
            troubles: troubles.collect(),
        }
    }

    fn reasons(self, before: Option<&snapshot::Pipeline>, now: &snapshot::Pipeline) -> Vec<Reason> {
        let before = before.into_iter().flat_map(|it| &it.outcomes.stops);
        let before: BTreeMap<_, _> =
            before.map(|it| ((&it.stage, &it.outcome, &it.reason), it.count)).collect();
        let reasons = now.current_stops().map(|it| Reason {
            stage: it.stage.clone(),
            outcome: it.outcome.clone(),
            reason: it.reason.clone(),
            count: it.count,
            rate: self.rate(before.get(&(&it.stage, &it.outcome, &it.reason)).copied(), it.count),
        });
        let mut reasons: Vec<_> = reasons.collect();
        reasons.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.count.cmp(&a.count)));
        reasons
    }

    /// A stage that had no call, or none that was timed, keeps its figures since the start.
    fn stage(self, before: Option<&snapshot::Stage>, now: &snapshot::Stage) -> Option<Stage> {
        let (calls, ever) = (now.calls?, now.timed.as_ref()?);
        let rates = self.rates(before.and_then(|it| it.calls), calls);
        let lately = before.and_then(|it| it.timed.as_ref()).map(|it| ever.since(it));
        let timed = lately.iter().chain([ever]).find(|it| it.calls > 0);
        let mean = timed.map(|it| it.seconds / it.calls as f64);
        let fuel = now.fuel.and_then(|fuel| match rates.taken > 0.0 {
            true => Some((self.rate(before.and_then(|it| it.fuel), fuel) / rates.taken) as u64),
            false => fuel.checked_div(calls.continued + calls.dropped + calls.failed),
        });
        Some(Stage {
            name: now.name.clone(),
            rates,
            mean,
            p99: timed.map(|it| it.p99),
            share: 0.0,
            fuel,
            memory: now.memory,
            waiting: now.waiting.unwrap_or(0),
            seconds: mean.unwrap_or(0.0) * rates.taken * self.0,
            seconds_ever: ever.seconds,
        })
    }
}
