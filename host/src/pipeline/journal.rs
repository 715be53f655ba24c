//! Writes that are not yet in the ledger, laid over it so that later messages see them.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use bytes::Bytes;
use foldhash::HashMap;

use super::storage::{Key, Reader, Space, StorageResult, Write};

/// The most threads that run one pipeline's stages. Each has an index, and numbers its trees
/// from that in steps of this.
pub(crate) const MAX_THREADS: u64 = 129;

pub(super) fn thread_of(tree: u64) -> usize {
    (tree % MAX_THREADS) as usize
}

pub(super) struct Journal {
    reader: Box<dyn Reader>,
    spaces: HashMap<Space, BTreeMap<Key, Entry>>,
    settled: u64,
    /// The tree in hand.
    tree: u64,
    refusable: bool,
    /// The keys that it has written, and the memory that they hold.
    touched: Vec<(Space, Key)>,
    held: usize,
    undo: Vec<Undo>,
    serial: u64,
}

struct Entry {
    value: Option<Bytes>,
    expires: Option<u64>,
    tree: u64,
    refusable: bool,
    serial: u64,
}

struct Undo {
    space: Space,
    key: Key,
    before: Option<Entry>,
    serial: u64,
}

/// A point that writes can be taken back to.
#[derive(Clone, Copy)]
pub(super) struct Mark(usize);

impl Entry {
    fn live(&self, now: u64) -> Option<&Bytes> {
        self.value.as_ref().filter(|_| self.expires.is_none_or(|expires| now < expires))
    }

    /// The memory that it holds on behalf of `tree`.
    fn charge(&self, key: &Key, tree: u64) -> usize {
        let value = self.value.as_ref().map_or(0, Bytes::len);
        if self.tree == tree { 2 * (size_of::<Write>() + key.len()) + value } else { 0 }
    }

    fn in_doubt(&self, tree: u64) -> Option<u64> {
        (self.refusable && self.tree != tree).then_some(self.tree)
    }
}

impl Journal {
    pub fn new(reader: Box<dyn Reader>) -> Self {
        Self {
            reader,
            spaces: HashMap::default(),
            settled: 0,
            tree: 0,
            refusable: false,
            touched: Vec::new(),
            held: 0,
            undo: Vec::new(),
            serial: 0,
        }
    }

    /// Goes on from this tree, which is the last of the thread whose index it takes.
    pub fn start_after(&mut self, tree: u64) {
        (self.tree, self.settled) = (tree, tree);
    }

    /// Starts the next tree.
    pub fn begin(&mut self, refusable: bool) {
        self.tree += MAX_THREADS;
        self.refusable = refusable;
    }

    pub fn tree(&self) -> u64 {
        self.tree
    }

    pub fn refusable(&self) -> bool {
        self.refusable
    }

    pub fn held(&self) -> usize {
        self.held
    }

    /// Ends the tree in hand, and gives its writes.
    pub fn end(&mut self) -> Vec<Write> {
        self.held = 0;
        let written = self.touched.drain(..).filter_map(|(space, key)| {
            let entry = self.spaces.get(&space)?.get(&key)?;
            let (value, expires) = (entry.value.clone(), entry.expires);
            (entry.tree == self.tree).then_some(Write { space, key, value, expires })
        });
        written.collect()
    }

    /// Lets go of the trees up to `settled`: the ledger now has the last word on them.
    pub fn catch_up(&mut self, settled: u64) {
        self.reader.release();
        if std::mem::replace(&mut self.settled, settled) == settled {
            return;
        }
        for entries in self.spaces.values_mut() {
            entries.retain(|_, entry| entry.tree > settled);
        }
        for undo in &mut self.undo {
            undo.before.take_if(|entry| entry.tree <= settled);
        }
    }

    /// A tree that wrote this key and may yet be refused. Until it settles, there is no
    /// telling what the key holds.
    pub fn in_doubt(&self, space: Space, key: &[u8]) -> Option<u64> {
        self.spaces.get(&space)?.get(key)?.in_doubt(self.tree)
    }

    /// The same, for all keys with a prefix.
    pub fn in_doubt_under(&self, space: Space, prefix: &[u8]) -> Option<u64> {
        let entries = under(self.spaces.get(&space), prefix, None);
        entries.filter_map(|(_, entry)| entry.in_doubt(self.tree)).max()
    }

    pub fn get(&mut self, space: Space, key: &[u8], now: u64) -> StorageResult<Option<Bytes>> {
        match self.spaces.get(&space).and_then(|entries| entries.get(key)) {
            Some(entry) => Ok(entry.live(now).cloned()),
            None => self.reader.get(space, key, now),
        }
    }

    pub fn keys(
        &mut self,
        space: Space,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        now: u64,
    ) -> StorageResult<Vec<Key>> {
        let entries = self.spaces.get(&space);
        let mut keys: Vec<Key> = Vec::new();
        let mut cursor = after.map(Key::from);
        // Stored keys that the journal overrides do not count, so one page may not do.
        while keys.len() < limit {
            let mut page = self.reader.keys(space, prefix, cursor.as_deref(), limit, now)?;
            let last_page = page.len() < limit;
            cursor = page.last().cloned();
            page.retain(|key| entries.is_none_or(|entries| !entries.contains_key(key)));
            keys.append(&mut page);
            if last_page {
                break;
            }
        }
        let live = under(entries, prefix, after).filter(|(_, entry)| entry.live(now).is_some());
        keys.extend(live.take(limit).map(|(key, _)| key.clone()));
        keys.sort_unstable();
        keys.truncate(limit);
        Ok(keys)
    }

    pub fn write(&mut self, Write { space, key, value, expires }: Write) {
        self.serial += 1;
        let (tree, refusable, serial) = (self.tree, self.refusable, self.serial);
        let entry = Entry { value, expires, tree, refusable, serial };
        self.held += entry.charge(&key, tree);
        let before = self.spaces.entry(space).or_default().insert(key.clone(), entry);
        match &before {
            Some(before) if before.tree == tree => self.held -= before.charge(&key, tree),
            _ => self.touched.push((space, key.clone())),
        }
        self.undo.push(Undo { space, key, before, serial });
    }

    pub fn mark(&self) -> Mark {
        Mark(self.undo.len())
    }

    /// The writes since `mark` stand.
    pub fn keep(&mut self, mark: Mark) {
        self.undo.truncate(mark.0);
    }

    /// Takes back the writes since `mark`, except where one that stands has replaced them.
    pub fn discard(&mut self, mark: Mark) {
        for Undo { space, key, before, serial } in self.undo.drain(mark.0..).rev() {
            let entries = self.spaces.entry(space).or_default();
            let Some(entry) = entries.get(&key).filter(|entry| entry.serial == serial) else {
                continue;
            };
            self.held -= entry.charge(&key, self.tree);
            match before {
                Some(before) => {
                    self.held += before.charge(&key, self.tree);
                    entries.insert(key, before)
                }
                None => entries.remove(&key),
            };
        }
    }
}

fn under<'j>(
    entries: Option<&'j BTreeMap<Key, Entry>>,
    prefix: &'j [u8],
    after: Option<&'j [u8]>,
) -> impl Iterator<Item = (&'j Key, &'j Entry)> {
    let start = after.filter(|after| *after >= prefix).map_or(Included(prefix), Excluded);
    let range = entries.map(|entries| entries.range::<[u8], _>((start, Unbounded)));
    range.into_iter().flatten().take_while(move |(key, _)| key.starts_with(prefix))
}
