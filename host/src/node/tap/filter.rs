//! Which messages a tap shows.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memchr::memmem::Finder;
use serde::{Deserialize, Serialize};

use crate::connectors::{Condition, Field};
use crate::message::{Kinds, Message, Pointer};
use crate::pipeline::Event;

/// A payload up to this long costs about as much to read as its event costs to queue.
const SHORT: usize = 256;

/// All must hold. Of several patterns for one thing, one must match.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Filters {
    pub kinds: Vec<String>,
    /// The starts of ids.
    pub ids: Vec<String>,
    pub reasons: Vec<String>,
    pub senders: Vec<String>,
    pub meta: Vec<(String, String)>,
    pub headers: Vec<(String, String)>,
    pub pointers: Vec<(String, String)>,
    pub texts: Vec<String>,
    pub sample: u64,
}

pub(super) struct Filter {
    condition: Condition,
    reasons: Option<Kinds>,
    senders: Option<Kinds>,
    ids: Vec<String>,
    pointers: Vec<(Pointer, Kinds)>,
    texts: Vec<Finder<'static>>,
    sample: u64,
    matched: AtomicU64,
}

impl Filter {
    pub fn new(filters: &Filters) -> Result<Self, String> {
        let any_of = |patterns: &[String]| (!patterns.is_empty()).then(|| Kinds(patterns.into()));
        let tests = (any_of(&filters.kinds).map(|kinds| (Field::Kind, kinds)).into_iter())
            .chain(by_name(&filters.meta).map(|(name, it)| (Field::Meta(name), it)))
            .chain(by_name(&filters.headers).map(|(name, it)| (Field::Header(name), it)));
        let pointers = by_name(&filters.pointers).map(|(name, it)| Ok((name.try_into()?, it)));
        Ok(Self {
            condition: Condition(tests.collect()),
            reasons: any_of(&filters.reasons),
            senders: any_of(&filters.senders),
            ids: filters.ids.clone(),
            pointers: pointers.collect::<Result<_, String>>()?,
            texts: filters.texts.iter().map(|text| Finder::new(text).into_owned()).collect(),
            sample: filters.sample.max(1),
            matched: AtomicU64::new(0),
        })
    }

    /// Where the event happens. What it rules out takes no room in the queue.
    pub fn admits_early(&self, event: &Event) -> bool {
        let (message, reason) = (event.message(), event.verdict().reason());
        self.condition.holds(message)
            && self.senders.as_ref().is_none_or(|it| it.matches(message.from_id()))
            && self.reasons.as_ref().is_none_or(|it| reason.is_some_and(|word| it.matches(word)))
            && (self.is_put_off(message) || self.admits(message))
    }

    /// After the queue.
    pub fn admits_late(&self, event: &Event) -> bool {
        !self.is_put_off(event.message()) || self.admits(event.message())
    }

    /// An id may have to be hashed from the payload.
    fn is_put_off(&self, message: &Message) -> bool {
        message.payload().len() > SHORT
            && !(self.ids.is_empty() && self.pointers.is_empty() && self.texts.is_empty())
    }

    fn admits(&self, message: &Message) -> bool {
        let payload = message.payload();
        let has_id = || {
            let id = message.id().to_string();
            self.ids.iter().any(|start| id.starts_with(start))
        };
        self.texts.iter().all(|text| text.find(payload).is_some())
            && (self.ids.is_empty() || has_id())
            && self.pointers.iter().all(|(pointer, patterns)| {
                pointer.read(payload).is_ok_and(|value| patterns.matches(&value))
            })
            && self.matched.fetch_add(1, Relaxed).is_multiple_of(self.sample)
    }
}

fn by_name(pairs: &[(String, String)]) -> impl Iterator<Item = (String, Kinds)> {
    let mut patterns = BTreeMap::<_, Vec<_>>::new();
    for (name, pattern) in pairs.iter().cloned() {
        patterns.entry(name).or_default().push(pattern);
    }
    patterns.into_iter().map(|(name, patterns)| (name, Kinds(patterns)))
}
