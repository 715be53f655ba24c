//! Judges whether other runs are alive, by this node's own clock alone.

use std::time::{Duration, Instant};

use foldhash::HashMap;

/// A live run beats this often in a lease.
pub(super) const BEATS: u32 = 4;
/// A run's heartbeat is read at most this often.
const FRESH: Duration = Duration::from_millis(50);
const MAX_RUNS: usize = 1024;

/// The last that a run has said.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Beat {
    pub revision: u64,
    /// It holds no claim with a lower serial.
    pub oldest: u64,
}

#[derive(Default)]
pub(super) struct Watch(HashMap<String, Sighting>);

struct Sighting {
    beat: Beat,
    at: Instant,
    lease: Duration,
    /// How long it has been seen not to beat.
    silence: Duration,
}

impl Sighting {
    fn is_dead(&self) -> bool {
        self.silence >= self.lease
    }
}

impl Watch {
    pub fn is_fresh(&self, run: &str, now: Instant) -> bool {
        self.0.get(run).is_some_and(|seen| now - seen.at < FRESH)
    }

    /// Answers whether that has just shown the run to be dead.
    pub fn note(&mut self, run: &str, beat: Beat, lease: Duration, now: Instant) -> bool {
        if let Some(seen) = self.0.get_mut(run).filter(|seen| seen.beat == beat) {
            let was_dead = seen.is_dead();
            // While nobody looked, or an answer was slow, the run may have had no way to beat.
            seen.silence += (now - seen.at).min(lease / BEATS);
            seen.at = now;
            return seen.is_dead() && !was_dead;
        }
        if self.0.len() >= MAX_RUNS {
            self.0.clear();
        }
        self.0.insert(run.into(), Sighting { beat, at: now, lease, silence: Duration::ZERO });
        false
    }

    /// Whether this claim of `run` may be taken over.
    pub fn has_lapsed(&self, run: &str, serial: u64) -> bool {
        self.0.get(run).is_some_and(|seen| seen.is_dead() || serial < seen.beat.oldest)
    }

    /// The bucket has been away, so no run could beat. Each gets a whole lease again.
    pub fn excuse(&mut self) {
        self.0.retain(|_, seen| seen.is_dead());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(8);

    /// Sees the same beat at each of `seconds`, and answers whether the run's claim has lapsed.
    fn sees(watch: &mut Watch, start: Instant, revision: u64, seconds: &[u64]) -> bool {
        for second in seconds {
            let now = start + Duration::from_secs(*second);
            watch.note("a", Beat { revision, oldest: 5 }, LEASE, now);
        }
        watch.has_lapsed("a", 5)
    }

    #[test]
    fn a_run_is_dead_after_a_whole_lease_of_seen_silence_and_until_it_beats() {
        let (watch, start) = (&mut Watch::default(), Instant::now());
        assert!(!sees(watch, start, 1, &[0, 2, 4, 6]));
        assert!(!sees(watch, start, 2, &[7, 100, 102, 104]));
        watch.excuse();
        assert!(!sees(watch, start, 2, &[105, 107, 109, 111]));
        assert!(sees(watch, start, 2, &[113]));
        watch.excuse();
        assert!(sees(watch, start, 2, &[114]));
        assert!(!sees(watch, start, 3, &[115]));
        assert!(watch.has_lapsed("a", 4));
    }
}
