//! Asks the other nodes, through their bucket, whether one of them has taken a message.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::{By, Checked, Dedupe};
use crate::connectors::nats::{Attempt, Claim, ClaimKey, Claims, Terms};
use crate::message::Message;
use crate::pipeline::{Context, Holdup};
use crate::stages::Site;

/// Marks are kept this much longer than they must be, as the clocks of nodes differ.
const SKEW: Duration = Duration::from_secs(3600);
/// A wait looks again after a quarter of the time that it has taken, within these bounds.
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// A node that has waited this long for another gives up what it has claimed ahead, since the
/// other may be waiting for that.
const GIVE_WAY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(super) struct Fleet {
    claims: Arc<Claims>,
    /// What each key of this stage starts with.
    prefix: String,
    lease: Duration,
    /// When the first of the waits began that have been broken off since a key was last decided.
    /// So a queue of messages is given back after one wait, and not after one each.
    stuck_since: Cell<Option<Instant>>,
}

impl Fleet {
    /// `None` unless marks are shared, and the node is really to run.
    pub fn join(settings: &Dedupe, site: &mut dyn Site) -> Option<Self> {
        let shared = settings.shared.0.as_ref()?;
        let pipeline = site.env().pipeline.clone();
        let own_bucket = || format!("stagehost-dedupe-{}", pipeline.replace('.', "_"));
        let lease = shared.lease.0.0;
        let claims = site.claims(Terms {
            broker: shared.broker.clone()?,
            bucket: shared.bucket.as_ref().map_or_else(own_bucket, |name| name.0.clone()),
            lease,
            // An id is accepted from a window before its date until a window after.
            keep: (2 * settings.id_window().0).max(settings.window.0) + SKEW,
        })?;
        let prefix = format!("{pipeline}/{}", site.stage()).replace('.', "=");
        let fleet = Self { claims, prefix, lease, stuck_since: Cell::default() };
        let (ahead, by) = (fleet.clone(), settings.by);
        site.scout_verified(Box::new(move |message| ahead.foresee(message, by)));
        Some(fleet)
    }

    pub fn horizon(&self) -> u64 {
        self.claims.horizon()
    }

    /// `None` if the message is a duplicate.
    pub fn claim_id(&self, cx: &mut Context<'_>) -> Checked<Option<Claim>> {
        self.claim(&self.id_key(cx), cx)
    }

    /// The same, for a message that has a content key.
    pub fn claim_content(&self, cx: &mut Context<'_>) -> Checked<Option<Claim>> {
        self.claim(&self.content_key(cx.content_key().unwrap_or_default()), cx)
    }

    fn id_key(&self, message: &Message) -> ClaimKey {
        format!("{}.id.{}", self.prefix, message.id()).into()
    }

    fn content_key(&self, key: &str) -> ClaimKey {
        format!("{}.key.{}", self.prefix, hex::encode(Sha256::digest(key))).into()
    }

    fn foresee(&self, message: &Message, by: By) {
        if message.has_id() {
            self.claims.foresee(self.id_key(message));
        }
        if let Some(key) = message.content_key().filter(|_| by == By::ContentKey) {
            self.claims.foresee(self.content_key(key));
        }
    }

    fn claim(&self, key: &ClaimKey, cx: &mut Context<'_>) -> Checked<Option<Claim>> {
        cx.check()?;
        let start = Instant::now();
        let (since, mut holdup) = (self.stuck_since.get().unwrap_or(start), Holdup::default());
        self.stuck_since.set(Some(since));
        let mut held_since = None;
        let mut given_up = None;
        let claim = loop {
            let patience = (start.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
            match self.claims.claim(key, cx.tree(), patience) {
                Attempt::Won(claim) => break Some(claim),
                Attempt::Done => break None,
                Attempt::Held { outranks } => {
                    let waited = held_since.get_or_insert_with(Instant::now).elapsed();
                    if waited >= GIVE_WAY {
                        given_up.get_or_insert_with(|| self.claims.give_way());
                    }
                    // Two trees may each hold, for a child, a key that the other needs. By now
                    // a dead holder would have been taken over.
                    if outranks && waited >= 2 * self.lease {
                        cx.stand_aside();
                    }
                }
                Attempt::Pending => {}
            }
            cx.wait_on(&mut holdup, since, "its bucket, or for another node's claim")?;
        };
        self.stuck_since.set(None);
        let behind = given_up.into_iter().flatten().filter(|other| other != key);
        behind.for_each(|other| self.claims.foresee(other));
        Ok(claim)
    }
}
