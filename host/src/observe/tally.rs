//! Counts outcomes.

use std::fmt;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::pipeline::{Observer, Outcome, Verdict};

/// A stage can invent a reason for each message. Past this many, new ones count as `other`.
const MAX_REASONS: usize = 32;

/// How many messages ended in each way, children included.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Those that passed every stage.
    #[serde(rename = "continue")]
    pub continued: u64,
    /// Those stopped on purpose.
    #[serde(rename = "drop")]
    pub dropped: u64,
    /// Those that failed.
    #[serde(rename = "fail")]
    pub failed: u64,
    /// The failed ones that were kept.
    pub dead_letters: u64,
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::default(), |a, b| Self {
            continued: a.continued + b.continued,
            dropped: a.dropped + b.dropped,
            failed: a.failed + b.failed,
            dead_letters: a.dead_letters + b.dead_letters,
        })
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} continue, {} drop, {} fail", self.continued, self.dropped, self.failed)
    }
}

/// The outcomes of one pipeline.
#[derive(Default)]
pub(crate) struct Tally(Mutex<Sheet>);

#[derive(Clone, Default, Serialize)]
pub(crate) struct Sheet {
    #[serde(flatten)]
    pub counts: Counts,
    pub stops: Vec<Stops>,
}

/// The drops or failures of one stage for one reason.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stops {
    pub outcome: SmolStr,
    pub stage: SmolStr,
    pub reason: SmolStr,
    pub count: u64,
}

impl Tally {
    pub fn sheet(&self) -> Sheet {
        self.0.lock().clone()
    }
}

impl Observer for Tally {
    fn ended(&self, outcomes: &[&Outcome]) {
        let mut sheet = self.0.lock();
        for outcome in outcomes {
            match outcome.verdict {
                Verdict::Continue => sheet.counts.continued += 1,
                Verdict::Drop(_) => sheet.counts.dropped += 1,
                Verdict::Fail(_) => sheet.counts.failed += 1,
            }
            sheet.counts.dead_letters += u64::from(outcome.kept && !outcome.passed_on);
            if let Some(reason) = outcome.verdict.reason() {
                sheet.count(outcome.verdict.as_str(), &outcome.stage, reason);
            }
        }
    }
}

impl Sheet {
    fn count(&mut self, outcome: &'static str, stage: &SmolStr, reason: &str) {
        let mut reasons = 0;
        for stops in
            self.stops.iter_mut().filter(|stops| stops.stage == *stage && stops.outcome == outcome)
        {
            if stops.reason == reason {
                return stops.count += 1;
            }
            reasons += 1;
        }
        if reasons >= MAX_REASONS && reason != "other" {
            return self.count(outcome, stage, "other");
        }
        let outcome = SmolStr::new_static(outcome);
        self.stops.push(Stops { outcome, stage: stage.clone(), reason: reason.into(), count: 1 });
    }
}

impl fmt::Display for Sheet {
    /// The totals, and then a line for each reason.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.counts.fmt(f)?;
        self.stops.iter().try_for_each(|Stops { outcome, stage, reason, count }| {
            write!(f, "\n{count:>10} {outcome} at {stage}: {}", reason.escape_debug())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn invented_reasons_cannot_grow_it_without_bound() {
        let mut sheet = Sheet::default();
        (0..1000).for_each(|n| sheet.count("drop", &"s".into(), &n.to_string()));
        assert_eq!(sheet.stops.len(), MAX_REASONS + 1);
        assert_eq!(sheet.stops.iter().map(|stops| stops.count).sum::<u64>(), 1000);
    }
}
