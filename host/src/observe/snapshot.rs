//! A node at one moment, as `status --json` prints it. `top`, the page and the metrics are all
//! made from this. Its counts are totals since the start, and readers take differences.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use smol_str::SmolStr;

use super::Process;
use super::tally::{Sheet, Stops};
use crate::pipeline::{INPUT, Reading};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub node: String,
    pub key: String,
    pub state: SmolStr,
    pub ready: bool,
    pub time_ms: u64,
    pub uptime_secs: u64,
    /// Unlike `time_ms`, it never steps.
    pub uptime_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<Http>,
    pub pipelines: BTreeMap<String, Pipeline>,
    pub reload: Value,
    pub reloads: Reloads,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stored: Vec<Value>,
    pub unused_state: Value,
    /// None, like all that is read from the ledger, if that cannot be read.
    pub dead_letters: Option<u64>,
    pub ledger: Option<Fill>,
    pub process: Process,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Http {
    pub address: SocketAddr,
    pub url: String,
    pub connections: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reloads {
    pub ok: u64,
    pub failed: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Fill {
    pub bytes: u64,
    pub limit: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pipeline {
    pub base: Value,
    pub paused: bool,
    /// The inputs that it has been given and has not begun.
    pub queued: u64,
    pub received: u64,
    /// Those now in the ledger.
    pub dead_letters: Option<u64>,
    pub stages: Vec<Stage>,
    pub outcomes: Outcomes,
    pub connections: Vec<Connection>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Verdicts {
    #[serde(rename = "continue")]
    pub continued: u64,
    #[serde(rename = "drop")]
    pub dropped: u64,
    #[serde(rename = "fail")]
    pub failed: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Outcomes {
    #[serde(flatten)]
    pub verdicts: Verdicts,
    pub dead_letters: u64,
    pub stops: Vec<Stops>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Stage {
    pub name: SmolStr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// Its `sha256`, `rollback`, `shadow` and `notes`.
    #[serde(flatten)]
    pub version: Map<String, Value>,
    /// None for a place where nothing runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calls: Option<Verdicts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timed: Option<Timed>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fuel: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restarts: Option<u64>,
    /// The messages that wait in the outbox to go through it, if there are any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oldest_secs: Option<f64>,
}

/// A stage's time, estimated from the calls that were timed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Timed {
    pub calls: u64,
    pub seconds: f64,
    pub p50: f64,
    pub p99: f64,
    /// As in [`Reading`].
    pub buckets: [u64; Reading::BOUNDS.len() + 1],
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Connection {
    pub name: String,
    pub direction: SmolStr,
    pub state: String,
    pub up: bool,
    /// A destination's copies in the outbox. The rest is of destinations too.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stage: Option<SmolStr>,
    /// The one that it feeds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pipeline: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub oldest_secs: Option<f64>,
}

impl Pipeline {
    /// Without those of stages that a reload has removed.
    pub fn current_stops(&self) -> impl Iterator<Item = &Stops> {
        let stands = |name| name == INPUT || self.stages.iter().any(|stage| stage.name == name);
        self.outcomes.stops.iter().filter(move |stops| stands(stops.stage.as_str()))
    }
}

impl Verdicts {
    pub fn named(self) -> [(&'static str, u64); 3] {
        [("continue", self.continued), ("drop", self.dropped), ("fail", self.failed)]
    }
}

impl From<Sheet> for Outcomes {
    fn from(Sheet { counts, stops }: Sheet) -> Self {
        let (continued, dropped, failed) = (counts.continued, counts.dropped, counts.failed);
        let verdicts = Verdicts { continued, dropped, failed };
        Self { verdicts, dead_letters: counts.dead_letters, stops }
    }
}

impl Stage {
    /// Call once its `file` is set.
    pub fn note(&mut self, reading: &Reading) {
        let Reading { continued, dropped, failed, .. } = *reading;
        self.calls = Some(Verdicts { continued, dropped, failed });
        self.timed = Some(Timed::new(reading.buckets, reading.nanos as f64 / 1e9));
        if self.file.is_some() {
            [self.fuel, self.memory, self.restarts] =
                [reading.fuel, reading.memory, reading.restarts].map(Some);
        }
    }
}

impl Timed {
    fn new(buckets: [u64; Reading::BOUNDS.len() + 1], seconds: f64) -> Self {
        let mut timed = Self { calls: buckets.iter().sum(), seconds, buckets, ..Self::default() };
        (timed.p50, timed.p99) = (timed.quantile(0.5), timed.quantile(0.99));
        timed
    }

    /// The upper end of each bucket but the last, in seconds.
    pub fn bounds() -> [f64; Reading::BOUNDS.len()] {
        Reading::BOUNDS.map(|nanos| nanos as f64 / 1e9)
    }

    /// Of the calls that came after `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let buckets =
            std::array::from_fn(|at| self.buckets[at].saturating_sub(earlier.buckets[at]));
        Self::new(buckets, (self.seconds - earlier.seconds).max(0.0))
    }

    /// It takes calls to be spread evenly in their bucket, as far up as their sum allows.
    fn quantile(&self, share: f64) -> f64 {
        let (bounds, counts) = (Self::bounds(), self.buckets.map(|count| count as f64));
        let low = |at: usize| at.checked_sub(1).map_or(0.0, |below| bounds[below]);
        let least: f64 = counts.iter().enumerate().map(|(at, count)| count * low(at)).sum();
        let (spare, mut rank) = ((self.seconds - least).max(0.0), share * self.calls as f64);
        for (at, count) in counts.into_iter().enumerate() {
            if count > 0.0 && rank <= count {
                let whole = bounds.get(at).map_or(f64::INFINITY, |high| high - low(at));
                return low(at) + (whole.min(2.0 * spare / count) * rank / count).min(spare);
            }
            rank -= count;
        }
        0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timed(calls: &[(u64, u64)]) -> Timed {
        let (mut buckets, mut sum) = ([0; Reading::BOUNDS.len() + 1], 0);
        for (count, nanos) in calls {
            buckets[Reading::BOUNDS.partition_point(|bound| bound < nanos)] += count;
            sum += count * nanos;
        }
        Timed::new(buckets, sum as f64 / 1e9)
    }

    #[test]
    fn a_quantile_lies_in_the_bucket_of_its_call() {
        let (early, late) = (timed(&[(980, 2_000)]), timed(&[(980, 2_000), (20, 50_000_000)]));
        assert!((1e-6..=3e-6).contains(&late.p50) && (0.03..=0.1).contains(&late.p99), "{late:?}");
        assert!((0.03..=0.1).contains(&late.since(&early).p50));
        assert_eq!(late.since(&late).p99, 0.0);
    }

    #[test]
    fn a_quantile_keeps_to_what_the_sum_allows() {
        assert!((timed(&[(1, 40_000_000)]).p99 - 0.04).abs() < 1e-9);
        assert!((timed(&[(1, 60_000_000_000)]).p99 - 60.0).abs() < 1e-9);
        assert!(timed(&[(500, 105_000_000)]).p99 < 0.111);
    }
}
