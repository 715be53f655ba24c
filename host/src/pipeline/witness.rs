//! Notes what one call did and saw, so that another stage can be put in the same position later.

use std::cell::OnceCell;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::{Key, Reader, Space, StorageResult, Verdict};
use crate::message::Message;

/// The most that is noted of one call's children and state.
const MAX_NOTED: usize = 16 << 20;

/// What a call did.
pub(crate) struct Account {
    pub verdict: Verdict,
    /// As the call left it.
    pub message: Message,
    /// Those that stand. Only the first of them, unless the account is `whole`.
    pub children: Vec<Message>,
    pub child_count: usize,
    /// Nothing is missing from it, or from what the call has [`Seen`].
    pub whole: bool,
    /// The memory that its children and what it has seen hold.
    pub weight: usize,
}

/// The time, and the part of a stage's state that a call met, as it was before the call.
#[derive(Default)]
pub(crate) struct Seen {
    /// The first time that it was told, or else when it began.
    pub time: u64,
    values: BTreeMap<Key, Option<Bytes>>,
    listed: BTreeSet<Key>,
    /// There were no keys in these but the ones `listed`.
    spans: Vec<Span>,
}

struct Span {
    prefix: Key,
    after: Option<Key>,
    last: Option<Key>,
}

pub(super) struct Witness {
    seen: Seen,
    notes_state: bool,
    told: OnceCell<u64>,
    children: Vec<Message>,
    child_count: usize,
    weight: usize,
    whole: bool,
}

impl Witness {
    pub fn new(time: u64, notes_state: bool) -> Self {
        Self {
            seen: Seen { time, ..Seen::default() },
            notes_state,
            told: OnceCell::new(),
            children: Vec::new(),
            child_count: 0,
            weight: 0,
            whole: true,
        }
    }

    pub fn time(&self, now: u64) {
        let _ = self.told.set(now);
    }

    /// Only the first sight of a key shows it as it was before the call.
    pub fn lacks(&self, key: &[u8]) -> bool {
        self.notes_state && self.whole && !self.seen.values.contains_key(key)
    }

    pub fn value(&mut self, key: &[u8], value: StorageResult<Option<Bytes>>) {
        let Ok(value) = value else { return self.whole = false };
        if self.admits(weight(key) + value.as_ref().map_or(0, Bytes::len)) {
            self.seen.values.insert(key.into(), value);
        }
    }

    pub fn listing(&mut self, prefix: &[u8], after: Option<&[u8]>, limit: usize, keys: &[Key]) {
        let all = keys.iter().map(|key| &key[..]).chain([prefix, after.unwrap_or_default()]);
        if self.notes_state && limit > 0 && self.admits(all.map(weight).sum()) {
            let last = keys.get(limit - 1).cloned();
            self.seen.spans.push(Span { prefix: prefix.into(), after: after.map(Key::from), last });
            self.seen.listed.extend(keys.iter().cloned());
        }
    }

    pub fn children(&mut self, children: &[Message]) {
        self.child_count += children.len();
        if self.admits(children.iter().map(Message::weight).sum()) {
            self.children.extend_from_slice(children);
        }
    }

    pub fn testify(self, verdict: Verdict, message: Message) -> (Account, Seen) {
        let Self { mut seen, told, children, child_count, weight, whole, .. } = self;
        seen.time = told.into_inner().unwrap_or(seen.time);
        (Account { verdict, message, children, child_count, whole, weight }, seen)
    }

    fn admits(&mut self, weight: usize) -> bool {
        self.whole &= self.weight + weight <= MAX_NOTED;
        if self.whole {
            self.weight += weight;
        }
        self.whole
    }
}

fn weight(key: &[u8]) -> usize {
    size_of::<(Key, Bytes)>() + key.len()
}

impl Seen {
    /// Answers as the call was answered, and from `ledger` where the call did not look.
    pub fn over(self, ledger: impl Reader + 'static) -> Box<dyn Reader> {
        Box::new(Overlay { seen: self, ledger })
    }

    /// Whether the key was there, if the call found out.
    fn had(&self, key: &[u8]) -> Option<bool> {
        match self.values.get(key) {
            Some(value) => Some(value.is_some()),
            None if self.listed.contains(key) => Some(true),
            None => self.spans.iter().any(|span| span.covers(key)).then_some(false),
        }
    }
}

impl Span {
    fn covers(&self, key: &[u8]) -> bool {
        key.starts_with(&self.prefix)
            && self.after.as_deref().is_none_or(|after| after < key)
            && self.last.as_deref().is_none_or(|last| key <= last)
    }
}

struct Overlay<R> {
    seen: Seen,
    ledger: R,
}

impl<R: Reader> Reader for Overlay<R> {
    fn get(&mut self, space: Space, key: &[u8], now: u64) -> StorageResult<Option<Bytes>> {
        match self.seen.values.get(key) {
            Some(value) => Ok(value.clone()),
            None if self.seen.had(key) == Some(false) => Ok(None),
            None => self.ledger.get(space, key, now),
        }
    }

    fn keys(
        &mut self,
        space: Space,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> StorageResult<Vec<Key>> {
        let Self { seen, ledger } = self;
        let (mut keys, mut cursor) = (BTreeSet::new(), after.map(Key::from));
        while keys.len() < limit {
            let page = ledger.keys(space, prefix, cursor.as_deref(), limit, now)?;
            cursor = page.get(limit - 1).cloned();
            keys.extend(page.into_iter().filter(|key| seen.had(key) != Some(false)));
            if cursor.is_none() {
                break;
            }
        }
        let asked = Span { prefix: prefix.into(), after: after.map(Key::from), last: None };
        let known = seen.values.keys().chain(&seen.listed);
        keys.extend(known.filter(|key| asked.covers(key) && seen.had(key) == Some(true)).cloned());
        Ok(keys.into_iter().take(limit).collect())
    }

    fn release(&mut self) {
        self.ledger.release();
    }
}
