//! Keeps the workers of one pipeline from using a key of the ledger at once.
//!
//! Each worker sees the ledger and its own journal. So a tree that uses a key waits until the
//! tree of another worker that used it last is settled. They get it in the order of asking.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::journal::thread_of;
use super::walk::Walk;
use super::{Key, Space};

const FIRST_SWEEP: usize = 4096;

#[derive(Default)]
pub(super) struct Claims {
    /// The tree that last asked for each key.
    last: HashMap<(Space, Key), u64>,
    /// The tree that each waiting tree waits for.
    waits: HashMap<u64, u64>,
    after_sweep: usize,
}

/// One worker's hold on them.
pub(super) struct Claimant {
    all: Arc<Mutex<Claims>>,
    /// The keys of the tree in hand.
    pub held: HashSet<(Space, Key)>,
}

impl Claimant {
    pub fn new(all: Arc<Mutex<Claims>>) -> Self {
        Self { all, held: HashSet::default() }
    }
}

impl Walk {
    /// Comes before any use of a key. False if the wait for it would never end.
    #[inline]
    pub fn claim(&mut self, space: Space, key: &[u8]) -> bool {
        self.claimant.is_none() || self.contend((space, key.into()))
    }

    fn contend(&mut self, key: (Space, Key)) -> bool {
        let Some(claimant) = self.claimant.as_mut().filter(|it| !it.held.contains(&key)) else {
            return true;
        };
        let (tree, all) = (self.journal.tree(), claimant.all.clone());
        let mut claims = all.lock();
        let unsettled = |other: &u64| self.outlet.settled(*other) < *other;
        let before = claims
            .last
            .get(&key)
            .copied()
            .filter(|other| thread_of(*other) != thread_of(tree) && unsettled(other));
        if std::iter::successors(before, |other| claims.waits.get(other).copied())
            .any(|it| it == tree)
        {
            return false;
        }
        claims.last.insert(key.clone(), tree);
        claimant.held.insert(key);
        if claims.last.len() > FIRST_SWEEP.max(2 * claims.after_sweep) {
            claims.last.retain(|_, other| unsettled(other));
            claims.after_sweep = claims.last.len();
        }
        claims.waits.extend(before.map(|other| (tree, other)));
        drop(claims);
        if let Some(other) = before {
            self.wait_for(other);
            all.lock().waits.remove(&tree);
            self.enter();
        }
        // Its snapshot may be from before another worker's commit.
        self.catch_up();
        true
    }

    /// A listing claims nothing, and shows what all finished messages have written.
    pub fn before_listing(&mut self, space: Space, prefix: &[u8]) {
        if self.claimant.is_some() {
            self.settle();
        } else if let Some(tree) = self.journal.in_doubt_under(space, prefix) {
            self.wait_for(tree);
        }
        self.enter();
    }
}
