//! A stage's durable state, and the reads and writes of the ledger that lie under it.

use std::time::Duration;

use bytes::Bytes;

use super::Context;
use crate::pipeline::{Failure, Reason, Space, StorageResult, Write};
use crate::settings::Size;

/// The state that one input and all its descendants may write: it commits as one.
const MAX_TREE_STATE: Size = Size::mib(256);
const MAX_STATE_KEY: usize = 4096;
const MAX_KEYS_LISTED: usize = 10_000;

impl Context<'_> {
    /// Reads this stage's durable state.
    pub fn state_get(&mut self, key: &str) -> Option<Vec<u8>> {
        let key = self.scoped(key);
        let value = self.read(self.seat.state, key.as_bytes());
        if let Some(witness) = self.witness.as_mut().filter(|it| it.lacks(key.as_bytes())) {
            witness.value(key.as_bytes(), Ok(value.clone()));
        }
        value.map(Vec::from)
    }

    /// Writes durable state, which is committed with the message's outcome.
    pub fn state_set(&mut self, key: &str, value: impl Into<Vec<u8>>, ttl: Option<Duration>) {
        let ttl = ttl.map(|ttl| u64::try_from(ttl.as_nanos()).unwrap_or(u64::MAX));
        let expires = ttl.map(|ttl| self.walk.env.clock.now().saturating_add(ttl));
        self.write_state(key, Some(value.into().into()), expires);
    }

    /// Removes a key of the state.
    pub fn state_delete(&mut self, key: &str) {
        self.write_state(key, None, None);
    }

    /// Up to `limit` keys of the state, and at most 10,000, in byte order, starting past `after`.
    pub fn state_keys(&mut self, prefix: &str, after: Option<&str>, limit: usize) -> Vec<String> {
        let (prefix, after) = (self.scoped(prefix), after.map(|after| self.scoped(after)));
        let (prefix, after) = (prefix.as_bytes(), after.as_deref().map(str::as_bytes));
        let (space, scope) = (self.seat.state, self.scoped("").len());
        self.walk.before_listing(space, prefix);
        let (now, limit) = (self.walk.env.clock.now(), limit.min(MAX_KEYS_LISTED));
        let keys = self.walk.journal.keys(space, prefix, after, limit, now);
        let keys = self.or_violate(keys);
        if let Some(witness) = &mut self.witness {
            witness.listing(prefix, after, limit, &keys);
        }
        keys.iter().map(|key| String::from_utf8_lossy(&key[scope..]).into()).collect()
    }

    /// For built-ins, which have spaces of their own.
    pub(crate) fn read(&mut self, space: Space, key: &[u8]) -> Option<Bytes> {
        self.claim(space, key);
        if let Some(tree) = self.walk.journal.in_doubt(space, key) {
            self.walk.wait_for(tree);
            self.walk.enter();
        }
        let value = self.walk.journal.get(space, key, self.walk.env.clock.now());
        self.or_violate(value)
    }

    pub(crate) fn write(&mut self, write: Write) {
        if self.trip.effects.writer.is_empty() {
            self.trip.effects.writer = self.seat.name.clone();
        }
        self.walk.journal.write(write);
    }

    fn write_state(&mut self, key: &str, value: Option<Bytes>, expires: Option<u64>) {
        if key.len() > MAX_STATE_KEY {
            let detail = format_args!("a state key is over {MAX_STATE_KEY} bytes");
            return self.violate(Reason::TooLarge, detail);
        }
        if self.is_forbidden(|duty| duty.read_only.then_some("write state, as `mutates` is false"))
        {
            return;
        }
        let key = self.scoped(key);
        let write = Write { space: self.seat.state, key: key.as_bytes().into(), value, expires };
        if self.walk.journal.held() + write.weight() > MAX_TREE_STATE.bytes() {
            let detail = format_args!("one input has written over {MAX_TREE_STATE} of state");
            return self.violate(Reason::TooLarge, detail);
        }
        self.claim(write.space, &write.key);
        if let Some(witness) = self.witness.as_mut().filter(|it| it.lacks(&write.key)) {
            let now = self.walk.env.clock.now();
            witness.value(&write.key, self.walk.journal.get(write.space, &write.key, now));
        }
        if self.hold(write.weight()) {
            self.write(write);
        }
    }

    #[inline]
    fn claim(&mut self, space: Space, key: &[u8]) {
        if !self.walk.claim(space, key) {
            // A leg is run again from its start.
            self.trip.traceless |= self.trip.underway.is_some();
            self.violation.get_or_insert_with(Failure::crossed);
        }
    }

    fn or_violate<T: Default>(&mut self, read: StorageResult<T>) -> T {
        read.unwrap_or_else(|error| {
            self.violate(Reason::StageError, format_args!("cannot read the ledger: {error}"));
            T::default()
        })
    }
}
