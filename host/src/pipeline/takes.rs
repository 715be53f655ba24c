//! Follows a captured message to the end of its walk, so that it is recorded with its outcome.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use smol_str::SmolStr;

use super::invocation::Underway;
use super::record::{Record, Role};
use super::walk::Walk;
use super::{Failure, Outcome, Reason, Verdict};
use crate::message::Message;

/// Where a capture's messages go.
pub(crate) trait Reel: Send + Sync {
    fn put(&self, take: Take);
}

/// A message as it passed a capture, and what came of it.
pub(crate) struct Take {
    pub time: u64,
    pub message: Message,
    pub brood: Brood,
    /// None if the stages have not had the last word, as when it waits for a retry.
    pub outcome: Option<Outcome>,
    pub asker: Option<Asker>,
}

/// Who has asked for an action.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Asker {
    /// None if `auth` knew of none.
    pub client: Option<SmolStr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idempotency_key: Option<SmolStr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub correlation_id: Option<SmolStr>,
}

/// A message's descendants, in constant space.
#[derive(Clone, Default)]
pub(crate) struct Brood {
    pub count: u64,
    hash: Sha256,
}

impl Brood {
    pub fn of(children: &[Outcome]) -> Self {
        let mut brood = Self::default();
        children.iter().for_each(|child| brood.add_child(child));
        brood
    }

    fn add(&mut self, kind: &str, payload: &[u8], verdict: &Verdict) {
        self.count += 1;
        let reason = verdict.reason().unwrap_or_default();
        for part in [kind.as_bytes(), payload, verdict.as_str().as_bytes(), reason.as_bytes()] {
            self.hash.update((part.len() as u64).to_be_bytes());
            self.hash.update(part);
        }
    }

    fn add_child(&mut self, Outcome { message, verdict, .. }: &Outcome) {
        self.add(message.kind(), message.payload(), verdict);
    }

    pub fn sha256(&self) -> Option<String> {
        (self.count > 0).then(|| hex::encode(self.hash.clone().finalize()))
    }
}

/// Those of the message in hand come last, after those of its ancestors.
pub(crate) type Takes = Vec<(Arc<dyn Reel>, Take)>;

impl Walk {
    /// The last `own` of the open takes are of the message that ends in `record`.
    #[cold]
    pub fn end_takes(&mut self, own: usize, record: &Record) {
        let first = match record.role {
            Role::Midway(_) => return,
            Role::Child => self.takes.len() - own,
            Role::Root(..) | Role::Tick(_) => 0,
        };
        // A replay sends nothing, so what a destination answers is no outcome to compare with.
        let undecided = |it: &Failure| {
            matches!(it.reason(), Reason::Unreachable | Reason::Rejected | Reason::LedgerFull)
                || *it == Failure::halted()
                || *it == Failure::cancelled()
        };
        let is_open = record.is_parked() || record.outcome.verdict.failure().is_some_and(undecided);
        for (reel, take) in self.takes.drain(first..) {
            reel.put(Take { outcome: (!is_open).then(|| record.outcome.clone()), ..take });
        }
        self.takes.iter_mut().for_each(|(_, take)| take.brood.add_child(&record.outcome));
    }

    /// At the end of a leg. An action's events count as its children.
    pub fn pass_takes_on(&mut self, underway: &mut Underway, suspended: bool) {
        if suspended {
            return underway.takes.append(&mut self.takes);
        }
        let facts = &underway.record.facts;
        for (_, take) in &mut self.takes {
            for (kind, payload) in underway.record.events() {
                take.brood.add(kind, payload, &Verdict::Continue);
            }
            take.asker = Some(Asker {
                client: facts.actor.as_ref().map(|actor| actor.client.clone()),
                idempotency_key: facts.idempotency_key.clone(),
                correlation_id: Some(facts.correlation_id.clone()).filter(|it| !it.is_empty()),
            });
        }
    }
}
