//! Keys that nodes claim in a key-value bucket, so that only one of them takes a message.
//!
//! A claim names one run of one node, and stands while that run's heartbeat goes on. It ends as
//! a mark that says "done", or is released. This file keeps track of what this run has asked
//! for and holds, and `protocol.rs` talks to the bucket.

mod bucket;
mod claim;
mod entry;
mod protocol;
mod watch;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};
use tokio_util::sync::CancellationToken;

use super::Link;
use crate::message::Clock;
use crate::pipeline::Env;
pub(crate) use claim::Claim;
use protocol::{Found, Protocol};

/// A claim that was made ahead of its message is released if that has not come by then. Another
/// node may be waiting for it, while this one waits for that node.
const LIFE_AHEAD: Duration = Duration::from_secs(1);
/// With this many marks still to be written, nothing more is claimed.
const MAX_CLOSING: usize = 16_384;

pub(crate) type ClaimKey = Arc<str>;

/// Where and how keys are claimed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Terms {
    pub broker: String,
    pub bucket: String,
    pub lease: Duration,
    /// How long the bucket must keep a mark.
    pub keep: Duration,
}

/// One run's claims for one pipeline, on all its workers. It connects when it is first asked.
pub(crate) struct Claims(Arc<Desk>);

pub(crate) enum Attempt {
    Won(Claim),
    /// A message with this key has been taken.
    Done,
    /// Another run has it in hand. Of runs that wait for each other, at least one `outranks`.
    Held {
        outranks: bool,
    },
    /// There is no answer yet, or another message of this run has it in hand.
    Pending,
}

struct Desk {
    protocol: Protocol,
    clock: Arc<Clock>,
    table: Mutex<Table>,
    changed: Condvar,
    /// Nothing more will be claimed.
    retired: CancellationToken,
    /// What is still under way is given up.
    ended: CancellationToken,
}

#[derive(Default)]
struct Table {
    slots: HashMap<ClaimKey, Slot>,
    /// The last that a slot was given.
    serial: u64,
    closing: usize,
}

struct Slot {
    serial: u64,
    state: State,
}

enum State {
    /// Never given up, as a request without an answer may have made a claim.
    Asking,
    Answered {
        found: Found,
        at: Instant,
        again: bool,
    },
    InHand {
        tree: u64,
    },
    /// Its mark or its release is being written.
    Closing,
}

impl Claims {
    pub fn new(link: Link, terms: Terms, env: &Env) -> Self {
        Self(Arc::new(Desk {
            protocol: Protocol::new(link, terms, env),
            clock: env.clock.clone(),
            table: Mutex::default(),
            changed: Condvar::new(),
            retired: CancellationToken::new(),
            ended: CancellationToken::new(),
        }))
    }

    /// Ids from before this time may have been forgotten. Ask once a claim has been won.
    pub fn horizon(&self) -> u64 {
        self.0.protocol.bucket.horizon()
    }

    /// Asks for a key that is about to be claimed, so that the answer is there by then.
    pub fn foresee(&self, key: ClaimKey) {
        let mut table = self.0.table.lock();
        if !table.slots.contains_key(&key) {
            self.0.open(&mut table, key);
        }
    }

    /// Lets go of all that was foreseen, and gives the keys.
    pub fn give_way(&self) -> Vec<ClaimKey> {
        self.0.sweep(Duration::ZERO)
    }

    /// Claims `key` for a message of `tree`, and waits at most `patience` for that. It asks about
    /// another's claim at most once in that time.
    pub fn claim(self: &Arc<Self>, key: &ClaimKey, tree: u64, patience: Duration) -> Attempt {
        let (desk, until) = (&self.0, Instant::now() + patience);
        let mut attempt = Attempt::Pending;
        let mut table = desk.table.lock();
        loop {
            match table.slots.get_mut(key) {
                None => desk.open(&mut table, key.clone()),
                Some(slot) => match slot.state {
                    State::Answered { found: Found::Mine(revision), again, .. } => {
                        slot.state = State::InHand { tree };
                        let serial = slot.serial;
                        desk.look_again_if(again, &mut table);
                        return Attempt::Won(Claim::new(self, key, serial, revision));
                    }
                    State::Answered { found: Found::Done(expires), again, .. } => {
                        table.slots.remove(key);
                        if expires.is_some_and(|expires| expires <= desk.clock.now()) {
                            continue;
                        }
                        desk.look_again_if(again, &mut table);
                        return Attempt::Done;
                    }
                    State::Answered { found: Found::Held { outranks }, at, .. } => {
                        attempt = Attempt::Held { outranks };
                        if at.elapsed() >= patience {
                            desk.ask(key.clone(), slot, true);
                        }
                    }
                    // The two are taken together or not at all, and a wait would never end.
                    State::InHand { tree: holder } if holder == tree => return Attempt::Done,
                    State::Asking | State::InHand { .. } | State::Closing => {}
                },
            }
            if Instant::now() >= until {
                return attempt;
            }
            desk.changed.wait_until(&mut table, until);
        }
    }
}

impl Drop for Claims {
    fn drop(&mut self) {
        self.0.retired.cancel();
    }
}

impl Desk {
    fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let work = self.ended.clone().run_until_cancelled_owned(work);
        self.protocol.bucket.link.runtime().spawn(work);
    }

    fn open(self: &Arc<Self>, table: &mut Table, key: ClaimKey) {
        if table.closing >= MAX_CLOSING {
            return;
        }
        if table.serial == 0 {
            self.spawn(self.clone().keep_alive());
            self.spawn(self.clone().tidy());
        }
        table.serial += 1;
        let mut slot = Slot { serial: table.serial, state: State::Asking };
        self.ask(key.clone(), &mut slot, false);
        table.slots.insert(key, slot);
    }

    fn ask(self: &Arc<Self>, key: ClaimKey, slot: &mut Slot, again: bool) {
        slot.state = State::Asking;
        let (desk, serial) = (self.clone(), slot.serial);
        self.spawn(async move {
            let found = desk.protocol.claim(&key, serial, again).await;
            if let Some(slot) = desk.table.lock().slots.get_mut(&key) {
                slot.state = State::Answered { found, at: Instant::now(), again };
            }
            desk.changed.notify_all();
        });
    }

    /// A run that has let go of one key has most likely let go of those behind it.
    fn look_again_if(self: &Arc<Self>, was_held: bool, table: &mut Table) {
        if was_held {
            for (key, slot) in &mut table.slots {
                if let State::Answered { found: Found::Held { .. }, again: false, .. } = slot.state
                {
                    self.ask(key.clone(), slot, true);
                }
            }
        }
    }

    fn close(self: &Arc<Self>, table: &mut Table, key: ClaimKey, end: End) {
        let Some(slot) = table.slots.get_mut(&key) else { return };
        slot.state = State::Closing;
        table.closing += 1;
        let desk = self.clone();
        self.spawn(async move {
            match end {
                End::Done(expires) => desk.protocol.finish(&key, expires).await,
                End::Release(revision) => desk.protocol.release(&key, revision).await,
            }
            let mut table = desk.table.lock();
            table.slots.remove(&key);
            table.closing -= 1;
            desk.changed.notify_all();
        });
    }

    /// Lets go of the answers that nobody has come for in `age`, and gives their keys in order.
    fn sweep(self: &Arc<Self>, age: Duration) -> Vec<ClaimKey> {
        let mut table = self.table.lock();
        let unused = table.slots.iter().filter_map(|(key, slot)| match slot.state {
            State::Answered { found, at, .. } if at.elapsed() >= age => {
                Some((slot.serial, key.clone(), found))
            }
            _ => None,
        });
        let mut unused: Vec<_> = unused.collect();
        unused.sort_unstable_by_key(|(serial, ..)| *serial);
        for (_, key, found) in &unused {
            match *found {
                Found::Mine(revision) => {
                    self.close(&mut table, key.clone(), End::Release(revision))
                }
                Found::Done(_) | Found::Held { .. } => drop(table.slots.remove(key)),
            }
        }
        unused.into_iter().map(|(_, key, _)| key).collect()
    }

    async fn keep_alive(self: Arc<Self>) {
        loop {
            let next = tokio::time::Instant::now() + self.protocol.beat_interval();
            self.beat().await;
            tokio::time::sleep_until(next).await;
        }
    }

    async fn beat(&self) {
        let oldest = {
            let table = self.table.lock();
            table.slots.values().map(|slot| slot.serial).min().unwrap_or(table.serial + 1)
        };
        self.protocol.beat(oldest).await;
    }

    /// Once the stage has gone, what is left to be written has one more lease.
    async fn tidy(self: Arc<Self>) {
        let pause = || tokio::time::sleep(LIFE_AHEAD / 4);
        while self.retired.run_until_cancelled(pause()).await.is_some() {
            self.sweep(LIFE_AHEAD);
        }
        let until = Instant::now() + self.protocol.lease();
        while !self.table.lock().slots.is_empty() && Instant::now() < until {
            self.sweep(Duration::ZERO);
            pause().await;
        }
        self.ended.cancel();
    }
}

enum End {
    /// With the time when the mark expires, if it does.
    Done(Option<u64>),
    /// Of the claim with this revision.
    Release(u64),
}
