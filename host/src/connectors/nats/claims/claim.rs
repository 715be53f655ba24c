//! A claim, from when its message gets it until that message is settled.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{ClaimKey, Claims, End};
use crate::pipeline::{Control, Pledge};

/// How often a wait looks for a halt.
const GLANCE: Duration = Duration::from_millis(100);

/// A key that a message has in hand.
pub(crate) struct Claim {
    /// When its mark is to expire, if not with the bucket's own limit.
    pub expires: Option<u64>,
    claims: Arc<Claims>,
    key: ClaimKey,
    serial: u64,
    revision: u64,
    stands_aside: bool,
    resolved: Option<Instant>,
}

impl Claim {
    pub(super) fn new(claims: &Arc<Claims>, key: &ClaimKey, serial: u64, revision: u64) -> Self {
        let (claims, key) = (claims.clone(), key.clone());
        Self { expires: None, claims, key, serial, revision, stands_aside: false, resolved: None }
    }
}

impl Pledge for Claim {
    fn resolve(&mut self, taken: bool) {
        if self.resolved.is_none() {
            self.resolved = Some(Instant::now());
            let end = if taken { End::Done(self.expires) } else { End::Release(self.revision) };
            let desk = &self.claims.0;
            desk.close(&mut desk.table.lock(), self.key.clone(), end);
        }
    }

    fn wait(&self, control: &Control) {
        let desk = &self.claims.0;
        let Some(until) = self.resolved.map(|at| at + desk.protocol.lease()) else { return };
        let mut table = desk.table.lock();
        while table.slots.get(&self.key).is_some_and(|slot| slot.serial == self.serial)
            && Instant::now() < until
            && !control.is_halted()
        {
            desk.changed.wait_for(&mut table, GLANCE);
        }
    }

    fn stand_aside(&mut self) {
        if self.resolved.is_none() && !std::mem::replace(&mut self.stands_aside, true) {
            let (desk, key, revision) = (self.claims.0.clone(), self.key.clone(), self.revision);
            self.claims.0.spawn(async move { desk.protocol.release(&key, revision).await });
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.resolve(false);
    }
}
