//! Tells a message from the further copies of it that overlapping filters bring.
//!
//! Equal content alone proves nothing: a sensor may well say the same twice. So a copy is one
//! that is *expected*. When a message comes by one filter, an equal one is expected by each
//! other filter that matches it. If that never comes, and the next such message is taken for
//! it, that message still gets through by the first filter.

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;

use foldhash::{HashMap, quality::RandomState};
use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::Filter;
use super::decode::{Property, Publish};

/// Past this, what was expected is forgotten: a repeat is better than no bound.
const MAX_EXPECTED: usize = 1 << 16;
/// Stands for any filter. No label is zero.
const ANY: u32 = 0;

/// A filter's MQTT 5 subscription identifier. It outlives the process, in the session.
/// A shared filter has none, since its copy may go to another node.
pub(super) fn label(filter: &Filter) -> Option<u32> {
    let hash = Sha256::digest(filter.as_str());
    (!filter.is_shared()).then(|| u32::from_be_bytes([0, hash[0], hash[1], hash[2]]) + 1)
}

#[derive(Default)]
pub(super) struct Copies {
    filters: Vec<(Filter, u32)>,
    /// By content and label.
    expected: HashMap<(u64, u32), u32>,
    hasher: RandomState,
}

impl Copies {
    pub fn among(filters: &[Filter]) -> Self {
        let filters = filters.iter().filter_map(|filter| Some((filter.clone(), label(filter)?)));
        Self { filters: filters.collect(), ..Self::default() }
    }

    pub fn is_copy(&mut self, publish: &Publish<'_>) -> bool {
        if self.filters.len() < 2 {
            return false;
        }
        let mut labels = publish.properties.filter_map(|property| match property {
            Property::Label(label) => Some(label),
            _ => None,
        });
        let by = match (labels.next(), labels.next()) {
            // In both versions, a broker replays a retained message once for each filter.
            _ if publish.retained => ANY,
            (Some(label), None) => label,
            _ => return false,
        };
        let matching = self.filters.iter().filter(|(filter, _)| filter.matches(&publish.topic));
        let mut others: SmallVec<[u32; 4]> =
            matching.map(|(_, label)| if by == ANY { ANY } else { *label }).collect();
        match others.iter().position(|label| *label == by) {
            Some(own) if others.len() > 1 => others.swap_remove(own),
            _ => return false,
        };
        let content = self.hasher.hash_one((&publish.topic, publish.payload, publish.oversize));
        if let Entry::Occupied(mut count) = self.expected.entry((content, by)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
            return true;
        }
        if self.expected.len() >= MAX_EXPECTED {
            self.expected.clear();
        }
        for label in others {
            let count = self.expected.entry((content, label)).or_default();
            *count = count.saturating_add(1);
        }
        false
    }
}
