//! What a stage has changed in a message.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::value::RawValue;

use super::text::{shortened, spelled};
use crate::message::Message;

const MAX_LISTED: usize = 32;
const MAX_TEXT: usize = 120;
/// A longer payload is compared as bytes.
const MAX_JSON: usize = 4 << 20;
/// Deeper values are compared whole.
const MAX_DEPTH: usize = 16;
/// How much is shown of what comes before the first difference in long payloads.
const LEAD: usize = 20;

/// Something is added if it has no `old`, and removed if it has no `new`.
#[derive(Serialize)]
pub(crate) struct Change {
    pub field: &'static str,
    /// A pointer into the payload, or the name of a header or of metadata.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub old: Option<String>,
    pub new: Option<String>,
}

#[derive(Default, Serialize)]
pub(crate) struct Changes {
    #[serde(rename = "changes")]
    pub listed: Vec<Change>,
    #[serde(rename = "more_changes")]
    pub more: usize,
}

type Read = fn(&Message) -> Option<String>;

/// Until a message meets an `id` stage, its id is only a hash that follows each edit.
const FIELDS: [(&str, Read); 9] = [
    ("id", |it| it.has_id().then(|| it.id().to_string())),
    ("kind", |it| Some(it.kind().into())),
    ("version", |it| Some(it.version().to_string())),
    ("from_id", |it| Some(it.from_id().into())),
    ("to_id", |it| it.to_id().map(String::from)),
    ("in_reply_to", |it| it.in_reply_to().map(String::from)),
    ("content_key", |it| it.content_key().map(String::from)),
    ("signed", |it| Some(it.is_signed().to_string())),
    ("verified", |it| Some(it.verified().to_string())),
];

impl Changes {
    pub fn between(old: &Message, new: &Message) -> Self {
        let mut changes = Self::default();
        if old.is(new) {
            return changes;
        }
        for (field, read) in FIELDS {
            changes.note(field, None, read(old).as_deref(), read(new).as_deref());
        }
        for (name, [old, new]) in paired(old.headers(), new.headers()) {
            changes.note("header", Some(name), old, new);
        }
        for (name, [old, new]) in paired(old.metadata(), new.metadata()) {
            changes.note("meta", Some(name), old, new);
        }
        if old.payload() != new.payload() {
            changes.payload(old.payload(), new.payload());
        }
        changes
    }

    fn note(
        &mut self,
        field: &'static str,
        name: Option<&str>,
        old: Option<&str>,
        new: Option<&str>,
    ) {
        if old != new {
            let short = |text: Option<&str>| text.map(|text| shortened(text, MAX_TEXT));
            self.push(|| Change { field, name: short(name), old: short(old), new: short(new) });
        }
    }

    fn push(&mut self, change: impl FnOnce() -> Change) {
        if self.listed.len() < MAX_LISTED { self.listed.push(change()) } else { self.more += 1 }
    }

    fn payload(&mut self, old: &[u8], new: &[u8]) {
        let known = self.listed.len() + self.more;
        if let (Some(old), Some(new)) = (json(old), json(new)) {
            self.inside("", 0, old, new);
        }
        // It is no pair of objects or arrays, or only its spacing or order has changed.
        if self.listed.len() + self.more == known {
            let same = old.iter().zip(new).take_while(|(old, new)| old == new).count();
            let fits = old.len().max(new.len()) <= MAX_TEXT;
            let from = if fits { 0 } else { same.saturating_sub(LEAD) };
            let (old, new) = (Some(excerpt(old, from)), Some(excerpt(new, from)));
            self.push(|| Change { field: "payload", name: None, old, new });
        }
    }

    /// False unless both are objects or both are arrays. Values stay as they are spelled, so that
    /// no number is rounded.
    fn inside(&mut self, pointer: &str, depth: usize, old: &str, new: &str) -> bool {
        let members = |json| serde_json::from_str::<BTreeMap<String, &RawValue>>(json).ok();
        let items = |json| serde_json::from_str::<Vec<&RawValue>>(json).ok();
        if let Some((old, new)) = members(old).zip(members(new)) {
            for (name, [old, new]) in paired(old.into_iter(), new.into_iter()) {
                let step = name.replace('~', "~0").replace('/', "~1");
                self.value(&format!("{pointer}/{}", shortened(&step, MAX_TEXT)), depth, old, new);
            }
        } else if let Some((old, new)) = items(old).zip(items(new)) {
            for at in 0..old.len().max(new.len()) {
                self.value(
                    &format!("{pointer}/{at}"),
                    depth,
                    old.get(at).copied(),
                    new.get(at).copied(),
                );
            }
        } else {
            return false;
        }
        true
    }

    fn value(
        &mut self,
        pointer: &str,
        depth: usize,
        old: Option<&RawValue>,
        new: Option<&RawValue>,
    ) {
        let (old, new) = (old.map(RawValue::get), new.map(RawValue::get));
        let text = |json| serde_json::from_str::<String>(json).ok();
        let is_told = old.zip(new).is_some_and(|(old, new)| {
            old == new
                || (depth < MAX_DEPTH && self.inside(pointer, depth + 1, old, new))
                || text(old).is_some_and(|old| Some(old) == text(new))
        });
        if !is_told {
            self.note("payload", Some(pointer), old, new);
        }
    }
}

fn json(payload: &[u8]) -> Option<&str> {
    (payload.len() <= MAX_JSON).then(|| str::from_utf8(payload).ok())?
}

fn excerpt(payload: &[u8], from: usize) -> String {
    let to = payload.len().min(from + MAX_TEXT);
    let dots = |is_cut| if is_cut { "..." } else { "" };
    format!("{}{}{}", dots(from > 0), spelled(&payload[from..to]), dots(to < payload.len()))
}

/// The old and the new value of each name.
fn paired<K: Ord, V>(
    old: impl Iterator<Item = (K, V)>,
    new: impl Iterator<Item = (K, V)>,
) -> BTreeMap<K, [Option<V>; 2]> {
    let mut pairs: BTreeMap<_, _> = old.map(|(name, value)| (name, [Some(value), None])).collect();
    new.for_each(|(name, value)| pairs.entry(name).or_insert([None, None])[1] = Some(value));
    pairs
}
