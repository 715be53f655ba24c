//! The thread that carries out what the stages decided. For each batch of records it finds
//! room in the ledger, sends, commits once, and only then acknowledges. Guarantees 2 and 3
//! rest on that order.

mod backlog;
mod commit;
mod direct;
mod errands;
mod errors;
mod express;
mod judge;
mod lane;
mod returns;
mod room;
mod send;

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

pub(crate) use errors::ERRORS;
pub(super) use express::Express;
use lane::Lane;
pub(crate) use lane::{Destination, Gauge};
use returns::Returning;

use super::mailbox::Mailbox;
use super::record::{Fate, Record, Role};
use super::{
    Env, ErrorPolicy, Event, Failure, INPUT, Inbox, Outcome, Phase, Storage, Throttle, Verdict,
};

pub(super) type Gauges = Arc<Mutex<Vec<Arc<Gauge>>>>;

/// Hears of final outcomes once they are safe, and before their inputs are acknowledged.
pub(crate) trait Observer: Send + Sync {
    fn ended(&self, outcomes: &[&Outcome]);
}

/// The ways out of one pipeline.
pub(crate) struct Exits {
    /// In the order of their stages, and last the one for `ERRORS`.
    pub destinations: Vec<Destination>,
    pub policy: ErrorPolicy,
}

pub(super) struct Settler {
    env: Env,
    mailbox: Arc<Mailbox>,
    storage: Arc<dyn Storage>,
    observers: Vec<Arc<dyn Observer>>,
    lanes: Vec<Lane>,
    pub gauges: Gauges,
    ending: Option<errands::Ending>,
    policy: ErrorPolicy,
    /// Trees that have gone wrong, until their roots are answered.
    trouble: HashMap<u64, Trouble>,
    /// Set once an input that cannot be refused was not taken. What came after it may have
    /// read its writes, so none of that is taken either.
    refusing: Option<Failure>,
    returning: Returning,
    inbox: Arc<Inbox>,
    /// It has gone past the ledger's limit, to keep the way open for messages that free room.
    crammed: bool,
    /// How long the last batch spent in the ledger.
    commit_time: Duration,
    had_head_start: bool,
    log: Throttle,
}

/// The first failure in a tree, which is what a waiting caller is told.
struct Trouble {
    outcome: Outcome,
    refused: bool,
}

impl Settler {
    pub fn new(
        env: Env,
        mailbox: Arc<Mailbox>,
        storage: Arc<dyn Storage>,
        observers: Vec<Arc<dyn Observer>>,
        exits: Exits,
        inbox: Arc<Inbox>,
    ) -> Self {
        let mut settler = Self {
            lanes: Vec::new(),
            gauges: Gauges::default(),
            policy: ErrorPolicy::default(),
            trouble: HashMap::default(),
            refusing: None,
            returning: Returning::No,
            ending: None,
            crammed: false,
            commit_time: Duration::ZERO,
            had_head_start: false,
            log: Throttle::default(),
            env,
            mailbox,
            storage,
            observers,
            inbox,
        };
        settler.set_exits(exits);
        settler
    }

    pub fn run(mut self) {
        let mut batch = Vec::new();
        while !self.mailbox.has_ended() && !self.env.control.is_halted() {
            self.run_errands();
            let ease = self.ease().into_iter().chain(self.end_returns());
            self.recount();
            let next = self.pump().into_iter().chain(ease).chain(self.end_if_empty()).min();
            let begun = self.take(&mut batch, next);
            let (begun, mut rest) = batch.split_at_mut(begun);
            if !begun.is_empty() {
                self.land(begun);
            }
            while !rest.is_empty() && !self.env.control.is_halted() {
                let count = self.find_room(rest);
                let (part, later) = rest.split_at_mut(count);
                self.land(part);
                rest = later;
            }
            batch.clear();
        }
    }

    fn land(&mut self, records: &mut [Record]) {
        if self.send(records) && self.commit(records) {
            self.resolve_pledges(records);
            self.announce(records);
        }
    }

    fn announce(&mut self, records: &mut [Record]) {
        let ended = records.iter().filter(|record| record.is_final());
        let ended: Vec<_> = ended.filter(|it| !it.is_cancelled()).map(|it| &it.outcome).collect();
        self.observe(&ended);
        for record in records.iter().filter(|record| record.is_cancelled() && record.is_final()) {
            self.observe(&[&Outcome {
                verdict: Verdict::drop("cancelled"),
                ..record.outcome.clone()
            }]);
        }
        if self.env.bus.is_heard() {
            self.announce_waiting(records);
        }
        for record in &*records {
            let trouble = match record.ends_tree() && !self.trouble.is_empty() {
                true => self.trouble.remove(&record.tree),
                false => None,
            };
            match &record.role {
                Role::Root(ticket, _) => {
                    if ticket.prepaid {
                        self.inbox.note_prepaid_settled();
                    }
                    if let Some(ack) = &ticket.ack {
                        let outcome = trouble.as_ref().map_or(&record.outcome, |t| &t.outcome);
                        ack.settled(
                            ticket.tag,
                            outcome,
                            !trouble.as_ref().is_some_and(|t| t.refused),
                        );
                    }
                }
                Role::Midway(reply) => {
                    let failure = record.outcome.verdict.failure().cloned();
                    let _ = reply
                        .send(failure.map_or(Ok(()), |f| Err((record.outcome.stage.clone(), f))));
                }
                Role::Tick(_) | Role::Child => {}
            }
        }
        self.mailbox.settle(records);
    }

    #[cold]
    fn announce_waiting(&self, records: &[Record]) {
        let of_message = |record: &&Record| matches!(record.role, Role::Root(..) | Role::Child);
        for record in records.iter().filter(of_message).filter(|it| !it.is_final()) {
            let (outcome, now) = (record.outcome.clone(), self.env.clock.now());
            self.env.bus.announce(&Event::new(Phase::Waiting, outcome, now));
        }
    }

    fn observe(&self, outcomes: &[&Outcome]) {
        if !outcomes.is_empty() {
            self.observers.iter().for_each(|observer| observer.ended(outcomes));
        }
    }

    /// Fails `record`, and leaves its whole tree untaken.
    fn refuse(&mut self, record: &mut Record, failure: Failure) {
        let first = self.trouble.get(&record.tree).and_then(|it| it.outcome.verdict.failure());
        if !record.refusable && !first.unwrap_or(&failure).is_given_back() {
            self.refusing.get_or_insert_with(|| failure.clone());
        }
        if record.outcome.verdict.failure().is_none() {
            let sender = record.effects.sends.first().map(|copy| &self.lanes[copy.lane].stage);
            let writer = Some(&record.effects.writer).filter(|name| !name.is_empty());
            record.outcome.stage = writer.or(sender).cloned().unwrap_or(INPUT.into());
        }
        record.effects.parking = Default::default();
        record.outcome.verdict = Verdict::Fail(failure);
        record.outcome.kept = false;
        if !self.is_refused(record.tree) {
            self.trouble
                .insert(record.tree, Trouble { outcome: record.outcome.clone(), refused: true });
        }
    }

    fn is_owing(&self) -> bool {
        self.lanes.iter().any(|lane| lane.outbox_first && lane.backlog > 0)
    }

    fn is_refused(&self, tree: u64) -> bool {
        !self.trouble.is_empty() && self.trouble.get(&tree).is_some_and(|trouble| trouble.refused)
    }
}

impl Drop for Settler {
    fn drop(&mut self) {
        self.mailbox.abandon();
    }
}

impl Record {
    #[inline]
    fn is_cancelled(&self) -> bool {
        self.cancel.is_some() && self.outcome.verdict.failure() == Some(&Failure::cancelled())
    }

    /// Whether its outcome is counted now. If copies of a message wait in the outbox,
    /// the last of them decides. One that is parked, or that is interrupted, will come again.
    fn is_final(&self) -> bool {
        if let Some(leg) = &self.effects.leg {
            return !leg.suspended || self.outcome.verdict != Verdict::Continue;
        }
        let waits =
            || self.effects.sends.iter().any(|copy| matches!(copy.fate, Fate::Waits { .. }));
        matches!(self.role, Role::Root(..) | Role::Child)
            && !self.is_parked()
            && self.outcome.verdict.failure().map_or_else(|| !waits(), |f| !f.is_interruption())
    }
}
