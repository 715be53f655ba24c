//! Decides what each failure comes to, by the pipeline's `on-error`, and logs it.

use super::{Settler, Trouble};
use crate::pipeline::record::{Fate, Record, Role};
use crate::pipeline::{Failure, Halt, INPUT, OnError, Outcome, Reason, Verdict};

/// A pipeline's quota of dead letters that a stranger can cause.
const STRANGERS_COUNT: u64 = 1000;
const STRANGERS_BYTES: u64 = 16 << 20;

impl Settler {
    /// Applies `on-error` to the failed records. Answers with the cause if it stops the node.
    pub(super) fn judge(&mut self, records: &mut [Record]) -> Option<Halt> {
        let mut strangers = None;
        let mut fatal = None;
        for record in &mut *records {
            if let Some(failure) = self.refusing.clone().filter(|_| !self.is_refused(record.tree)) {
                self.refuse(record, failure);
            }
            let Some(failure) = record.outcome.verdict.failure().cloned() else {
                self.note_waiting(record);
                continue;
            };
            if self.is_refused(record.tree) || record.is_cancelled() {
                let is_news = !record.is_cancelled() && !failure.is_given_back();
                if self.policy.last_resort() == OnError::Log && is_news {
                    self.report_failure(&record.outcome);
                }
                self.refuse(record, failure);
                continue;
            }
            if self.is_fatal(record) {
                fatal = Some(fatal_cause(&record.outcome));
                self.refuse(record, failure.clone());
                self.refusing = Some(Failure::halted());
                continue;
            }
            if record.is_parked() {
                self.note_parked(record);
                continue;
            }
            match record.role {
                // The walk makes it the message's own failure, which comes back as such.
                Role::Midway(_) => continue,
                Role::Tick(_) => {
                    self.report(&record.outcome, "its tick failed", false);
                    continue;
                }
                Role::Root(..) | Role::Child => {}
            }
            record.outcome.kept = matches!(self.policy.last_resort(), OnError::DeadLetter | OnError::Panic)
                // What the input turned away is not whole, and its caller still has it.
                && !(record.refusable && record.outcome.stage == INPUT)
                // An invocation's failure is in its record, and must not be replayed.
                && record.effects.leg.is_none();
            if record.outcome.kept && record.is_strangers_doing() {
                let (count, bytes) = strangers.get_or_insert_with(|| {
                    self.storage.strangers(&self.env.pipeline).unwrap_or((STRANGERS_COUNT, 0))
                });
                *count += 1;
                *bytes += record.outcome.message.weight() as u64;
                if *count > STRANGERS_COUNT || *bytes > STRANGERS_BYTES {
                    record.outcome.verdict = Verdict::drop(failure.reason().as_str());
                    record.outcome.kept = false;
                    continue;
                }
            }
            record.outcome.passed_on =
                self.policy.errors_as.is_some() && !record.is_strangers_doing();
            self.report_failure(&record.outcome);
            if record.refusable && !record.outcome.kept {
                self.refuse(record, failure);
            } else if record.refusable {
                let trouble = || Trouble { outcome: record.outcome.clone(), refused: false };
                self.trouble.entry(record.tree).or_insert_with(trouble);
            }
        }
        fatal
    }

    fn note_parked(&mut self, record: &mut Record) {
        record.outcome.kept = true;
        self.mailbox.set_parked(true);
        if record.effects.parking.failures > Some(0) {
            self.report(&record.outcome, "it will be tried again", false);
        }
        if record.refusable {
            let trouble = || Trouble { outcome: record.outcome.clone(), refused: false };
            self.trouble.entry(record.tree).or_insert_with(trouble);
        }
    }

    /// A waiting caller is told why a copy went to the outbox.
    fn note_waiting(&mut self, record: &Record) {
        for copy in record.effects.sends.iter().filter(|_| record.refusable) {
            if let Fate::Waits { why: Some(why), .. } = &copy.fate {
                let stage = self.lanes[copy.lane].stage.clone();
                let verdict = Verdict::Fail((**why).clone());
                let outcome = Outcome { stage, verdict, kept: true, ..record.outcome.clone() };
                self.trouble.entry(record.tree).or_insert(Trouble { outcome, refused: false });
            }
        }
    }

    /// Whether it stops the node.
    pub(super) fn is_fatal(&self, record: &Record) -> bool {
        self.policy.last_resort() == OnError::Panic
            && matches!(record.outcome.verdict, Verdict::Fail(_))
            && !record.is_strangers_doing()
            && !record.is_parked()
            && !record.is_cancelled()
    }

    pub(super) fn report_failure(&mut self, outcome: &Outcome) {
        match self.policy.last_resort() {
            OnError::Log => self.report(outcome, "failed", true),
            _ if outcome.kept && !outcome.passed_on => self.report(outcome, "dead letter", false),
            _ => {}
        }
    }

    fn report(&mut self, outcome: &Outcome, what: &str, always: bool) {
        if let Some(failure) = outcome.verdict.failure().filter(|_| always || self.log.allows()) {
            let Outcome { pipeline, stage, message, .. } = outcome;
            let (id, reason, detail) = (message.id(), failure.reason(), failure.detail());
            tracing::warn!(%pipeline, %stage, %id, %reason, detail, "{what}");
        }
    }
}

pub(super) fn fatal_cause(Outcome { pipeline, stage, verdict, .. }: &Outcome) -> Halt {
    let failure = verdict.failure().map(Failure::to_string).unwrap_or_default();
    Halt::Fault(format!(
        "stage `{stage}` of pipeline `{pipeline}` failed, and `on-error` is \"panic\": {failure}"
    ))
}

impl Record {
    pub(super) fn is_strangers_doing(&self) -> bool {
        let untimely =
            |failure: &Failure| matches!(failure.reason(), Reason::TooOld | Reason::TooNew);
        self.exposed || self.outcome.verdict.failure().is_some_and(untimely)
    }
}
