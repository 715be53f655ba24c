//! What each stage has done, counted so cheaply that it is always on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use smol_str::SmolStr;

use super::Verdict;

/// Beside a call this long, reading the clock costs nothing, so the next is timed as well.
const SLOW: Duration = Duration::from_micros(20);
/// Otherwise one in about 64 is. The gap varies, or it could keep step with the traffic.
const GAP: std::ops::Range<u64> = 32..96;

/// It has one writer at a time, and so needs no atomic addition.
#[derive(Default)]
struct Count(AtomicU64);

impl Count {
    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    fn set(&self, count: u64) {
        self.0.store(count, Relaxed);
    }

    #[inline]
    fn add(&self, count: u64) {
        self.set(self.get().wrapping_add(count));
    }
}

/// Of one stage on one thread.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Meter {
    /// How many calls go untimed before the next is timed, and how many did before that.
    untimed: Count,
    gap: Count,
    continued: Count,
    dropped: Count,
    failed: Count,
    fuel: Count,
    memory: Count,
    restarts: Count,
    nanos: Count,
    buckets: [Count; Reading::BOUNDS.len() + 1],
}

/// The sums of one stage since the node started. They outlast reloads.
#[derive(Clone, Debug, Default)]
pub(crate) struct Reading {
    /// Its calls, by their answer. A retry is another call.
    pub continued: u64,
    pub dropped: u64,
    pub failed: u64,
    pub fuel: u64,
    /// What its instances held at the end of their last calls, in bytes.
    pub memory: u64,
    /// The instances that were made in place of one that had trapped or grown too large.
    pub restarts: u64,
    /// The time of the calls in `buckets`. A timed call stands for those since the last.
    pub nanos: u64,
    /// The calls up to each of `BOUNDS` and above the one before, and last those above all.
    pub buckets: [u64; Self::BOUNDS.len() + 1],
}

impl Reading {
    /// In nanoseconds.
    pub const BOUNDS: [u64; 15] = [
        1_000,
        3_000,
        10_000,
        30_000,
        100_000,
        300_000,
        1_000_000,
        3_000_000,
        10_000_000,
        30_000_000,
        100_000_000,
        300_000_000,
        1_000_000_000,
        3_000_000_000,
        10_000_000_000,
    ];
}

impl Meter {
    /// Whether the next call is to be timed.
    #[inline]
    pub(super) fn is_due(&self) -> bool {
        let untimed = self.untimed.get();
        self.untimed.set(untimed.saturating_sub(1));
        untimed == 0
    }

    #[inline]
    pub(super) fn count(&self, verdict: &Verdict) {
        match verdict {
            Verdict::Continue => self.continued.add(1),
            Verdict::Drop(_) => self.dropped.add(1),
            Verdict::Fail(_) => self.failed.add(1),
        }
    }

    pub(super) fn time(&self, took: Duration) {
        let (nanos, weight) = (took.as_nanos() as u64, self.gap.get() + 1);
        self.nanos.add(nanos.saturating_mul(weight));
        self.buckets[Reading::BOUNDS.partition_point(|bound| *bound < nanos)].add(weight);
        // While there have been few calls, a wide gap would leave little to go by.
        let calls = self.continued.get() + self.dropped.get() + self.failed.get();
        let gap = if took >= SLOW { 0 } else { fastrand::u64(GAP).min(calls / 128) };
        self.gap.set(gap);
        self.untimed.set(gap);
    }

    #[inline]
    pub(super) fn note_call(&self, fuel: u64, memory: usize) {
        self.fuel.add(fuel);
        self.memory.set(memory as u64);
    }

    pub(super) fn note_restart(&self) {
        self.restarts.add(1);
    }
}

/// The meters of a node, by pipeline and stage, and then by worker.
#[derive(Default)]
pub(crate) struct Meters(Mutex<BTreeMap<(SmolStr, SmolStr), OfWorkers>>);

type OfWorkers = Vec<Arc<Meter>>;

fn is_in_use(meter: &Arc<Meter>) -> bool {
    Arc::strong_count(meter) > 1
}

impl Meters {
    /// A stage gets the meter of the one that it is to replace. They never run at once.
    pub fn of(&self, pipeline: &SmolStr, stage: &SmolStr, worker: usize) -> Arc<Meter> {
        let mut all = self.0.lock();
        let meters = all.entry((pipeline.clone(), stage.clone())).or_default();
        meters.resize_with(meters.len().max(worker + 1), Arc::default);
        meters[worker].clone()
    }

    /// Forgets the stages that are gone.
    pub fn tidy(&self) {
        self.0.lock().retain(|_, meters| meters.iter().any(is_in_use));
    }

    /// There is none for a place where nothing runs.
    pub fn read(&self, pipeline: &str, stage: &str) -> Option<Reading> {
        let all = self.0.lock();
        let meters =
            all.get(&(pipeline.into(), stage.into())).filter(|it| it.iter().any(is_in_use))?;
        let sum = |count: &dyn Fn(&Meter) -> &Count| {
            meters.iter().fold(0, |sum: u64, it| sum.wrapping_add(count(it).get()))
        };
        Some(Reading {
            continued: sum(&|it| &it.continued),
            dropped: sum(&|it| &it.dropped),
            failed: sum(&|it| &it.failed),
            fuel: sum(&|it| &it.fuel),
            memory: meters.iter().filter(|it| is_in_use(it)).map(|it| it.memory.get()).sum(),
            restarts: sum(&|it| &it.restarts),
            nanos: sum(&|it| &it.nanos),
            buckets: std::array::from_fn(|at| sum(&|it| &it.buckets[at])),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_fast_calls_are_timed_and_the_sums_are_still_true() {
        fastrand::seed(9);
        let meters = Meters::default();
        let meter = meters.of(&"p".into(), &"s".into(), 0);
        let mut timed = 0;
        for call in 0..1_000_000 {
            if meter.is_due() {
                timed += 1;
                meter.time(Duration::from_nanos(if call % 2 == 0 { 500 } else { 5_500 }));
            }
            meter.count(&Verdict::Continue);
        }
        let reading = meters.read("p", "s").unwrap();
        assert!(timed < 20_000, "{timed}");
        assert!(reading.buckets.iter().sum::<u64>().abs_diff(1_000_000) < 100, "{reading:?}");
        assert!((reading.nanos / 1_000_000).abs_diff(3_000) < 100, "{reading:?}");
    }
}
