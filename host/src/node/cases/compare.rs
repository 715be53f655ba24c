//! Finds where what happened differs from what a case expects.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use super::file::{Entry, Expect, Fields, Table, Wanted};
use super::rig::ALONE;
use super::{Observed, Rig};
use crate::message::Message;
use crate::observe::text::spelled;
use crate::pipeline::{Brood, Outcome, Verdict};

pub(super) const NONE: &str = "(none)";
/// The bytes of a value that a report shows.
const MAX_SHOWN: usize = 2000;
/// The items of a list that a report shows.
const MAX_LISTED: usize = 20;

#[derive(Serialize)]
pub(crate) struct Difference {
    /// As the case spells it, such as `children[0].kind`.
    pub key: String,
    pub expected: String,
    pub actual: String,
}

/// Whether `init` did as expected.
pub(super) fn start(expected: Option<&str>, refusal: Option<&String>) -> Vec<Difference> {
    let (expected, actual) = match (expected, refusal) {
        (None, None) => return Vec::new(),
        (Some(part), Some(why)) if why.contains(part) => return Vec::new(),
        pair => pair,
    };
    let expected = expected.map_or("accepted".into(), |part| format!("refused: ...{part}..."));
    let actual = actual.map_or("accepted".into(), |why| format!("refused: {why}"));
    vec![Difference { key: "init".into(), expected, actual }]
}

pub(super) fn step(
    expect: &Expect,
    seen: Option<&Observed>,
    logs: &[String],
    rig: &mut Rig,
) -> Vec<Difference> {
    let mut found = Findings::default();
    if let Some(Observed { outcome, children, sent }) = seen {
        found.outcome(&expect.own, Some("continue"), outcome);
        if let Some(wanted) = &expect.children {
            let payloads = children.iter().map(|child| shown(child.message.payload()));
            found.list("children", wanted, payloads, |found, wanted, at| {
                found.outcome(wanted, None, &children[at]);
            });
        }
        if let Some(wanted) = &expect.children_sha256 {
            found.text("children-sha256", Some(wanted), Brood::of(children).sha256().as_deref());
        }
        if let Some(wanted) = &expect.sent {
            let copies = sent.iter().map(|(to, copy)| format!("{to} {}", shown(copy.payload())));
            found.list("sent", wanted, copies, |found, wanted, at| {
                found.text("to", wanted.to.as_deref(), Some(&sent[at].0));
                found.message(&wanted.fields, &sent[at].1);
            });
        }
    }
    if let Some(parts) = &expect.logs {
        found.parts("logs", parts, logs);
    }
    if let Some(wanted) = &expect.state {
        let state = rig.state();
        found.table("state", wanted, state.iter().map(|(key, value)| (&key[..], &value[..])));
    }
    found.differences
}

#[derive(Default)]
struct Findings {
    /// What each key starts with.
    within: String,
    differences: Vec<Difference>,
}

impl Findings {
    fn differ(&mut self, key: &str, expected: String, actual: String) {
        self.differences.push(Difference {
            key: format!("{}{key}", self.within),
            expected,
            actual,
        });
    }

    fn outcome(&mut self, wanted: &Wanted, default: Option<&str>, outcome: &Outcome) {
        let verdict = &outcome.verdict;
        if let Some(word) = wanted.verdict.or(default).filter(|word| *word != verdict.as_str()) {
            let stage = outcome.stage().filter(|stage| *stage != ALONE);
            let at = stage.map(|stage| format!(" (at `{stage}`)")).unwrap_or_default();
            let actual = match verdict {
                Verdict::Continue => "continue".into(),
                Verdict::Drop(reason) => format!("drop: {reason}{at}"),
                Verdict::Fail(failure) => format!("fail: {failure}{at}"),
            };
            self.differ("verdict", word.into(), actual);
        }
        self.text("reason", wanted.reason.as_deref(), verdict.reason());
        self.text("stage", wanted.stage.as_deref(), outcome.stage());
        if let Some(parts) = &wanted.detail {
            let detail = verdict.failure().map(|failure| failure.detail().to_owned());
            self.parts("detail", parts, detail.as_slice());
        }
        if let Some(warnings) = wanted.warnings.as_ref().filter(|it| **it != outcome.warnings) {
            self.differ("warnings", listed(warnings), listed(&outcome.warnings));
        }
        self.message(&wanted.fields, &outcome.message);
    }

    fn message(&mut self, wanted: &Fields, message: &Message) {
        if let Some(json) = &wanted.json {
            let pretty = |value| format!("{:#}", canonical(value));
            let actual = match serde_json::from_slice(message.payload()) {
                Ok(value) => pretty(value),
                Err(_) => format!("(not JSON) {}", String::from_utf8_lossy(message.payload())),
            };
            self.bytes("json", pretty(json.0.clone()).as_bytes(), actual.as_bytes());
        } else if let Some(payload) = wanted.bytes() {
            self.bytes("payload", &payload, message.payload());
        }
        let version = wanted.version.map(|version| version.to_string());
        self.text("kind", wanted.kind.as_deref(), Some(message.kind()));
        self.text("version", version.as_deref(), Some(&message.version().to_string()));
        self.text("from", wanted.from.as_ref().map(|name| &name.0[..]), Some(message.from_id()));
        self.text("to-id", wanted.to_id.as_deref(), message.to_id());
        self.text("content-key", wanted.content_key.as_deref(), message.content_key());
        self.text("in-reply-to", wanted.in_reply_to.as_deref(), message.in_reply_to());
        if let Some(headers) = &wanted.headers {
            self.table("headers", headers, message.headers().map(|(k, v)| (k, v.as_bytes())));
        }
        if let Some(meta) = &wanted.meta {
            self.table("meta", meta, message.metadata().map(|(k, v)| (k, v.as_bytes())));
        }
    }

    /// An empty text stands for one that is absent.
    fn text(&mut self, key: &str, wanted: Option<&str>, actual: Option<&str>) {
        let actual = actual.unwrap_or_default();
        if let Some(wanted) = wanted.filter(|wanted| *wanted != actual) {
            let or_none = |text: &str| if text.is_empty() { NONE } else { text }.to_owned();
            self.differ(key, or_none(wanted), or_none(actual));
        }
    }

    fn bytes(&mut self, key: &str, wanted: &[u8], actual: &[u8]) {
        if wanted != actual {
            let [wanted, actual] = contrasted(wanted, actual);
            self.differ(key, wanted, actual);
        }
    }

    /// Each part must be in one of `lines`. No parts means no lines.
    fn parts(&mut self, key: &str, parts: &[String], lines: &[String]) {
        let missing = parts.iter().filter(|part| !lines.iter().any(|line| line.contains(*part)));
        let missing = Vec::from_iter(missing.map(|part| format!("...{part}...")));
        if !missing.is_empty() || (parts.is_empty() && !lines.is_empty()) {
            self.differ(key, listed(&missing), listed(lines));
        }
    }

    /// Only the names that are given are compared. No names means no entries.
    fn table<'a>(
        &mut self,
        key: &str,
        wanted: &Table,
        actual: impl Iterator<Item = (&'a str, &'a [u8])>,
    ) {
        let actual = BTreeMap::from_iter(actual);
        if wanted.is_empty() && !actual.is_empty() {
            let entries = actual.iter().map(|(name, value)| format!("{name} = {}", shown(value)));
            self.differ(key, NONE.into(), listed(entries));
        }
        for (name, Entry(value)) in wanted {
            let key = format!("{key}.{name}");
            match (value.as_deref().map(str::as_bytes), actual.get(&name[..]).copied()) {
                (None, None) => {}
                (Some(wanted), Some(actual)) => self.bytes(&key, wanted, actual),
                (wanted, actual) => {
                    let or_none = |value: Option<&[u8]>| value.map_or(NONE.into(), shown);
                    self.differ(&key, or_none(wanted), or_none(actual));
                }
            }
        }
    }

    fn list(
        &mut self,
        key: &str,
        wanted: &[Wanted],
        actual: impl ExactSizeIterator<Item = String>,
        compare: impl Fn(&mut Self, &Wanted, usize),
    ) {
        if wanted.len() != actual.len() {
            let outlines = wanted.iter().map(|wanted| {
                let payload = wanted.fields.bytes().map_or("...".into(), |bytes| shown(&bytes));
                wanted.to.as_ref().map_or(payload.clone(), |to| format!("{to} {payload}"))
            });
            let counted = |count, items| match count {
                0..=MAX_LISTED => items,
                _ => format!("{items}\n({count} in all)"),
            };
            let actual = counted(actual.len(), listed(actual));
            return self.differ(key, counted(wanted.len(), listed(outlines)), actual);
        }
        for (at, wanted) in wanted.iter().enumerate() {
            self.within = format!("{key}[{at}].");
            compare(self, wanted, at);
        }
        self.within.clear();
    }
}

/// Long values are shown from a little before their first difference.
pub(super) fn contrasted(one: &[u8], other: &[u8]) -> [String; 2] {
    let same = one.iter().zip(other).take_while(|(a, b)| a == b).count();
    let skip = if same < MAX_SHOWN { 0 } else { same - 40 };
    [one, other].map(|bytes| match skip {
        0 => shown(bytes),
        _ => format!("(from byte {skip}) {}", shown(&bytes[skip..])),
    })
}

pub(super) fn listed(items: impl IntoIterator<Item: AsRef<str>>) -> String {
    let mut items = items.into_iter();
    let mut lines =
        Vec::from_iter(items.by_ref().take(MAX_LISTED).map(|it| it.as_ref().to_owned()));
    lines.extend(items.next().map(|_| "...".into()));
    if lines.is_empty() { NONE.into() } else { lines.join("\n") }
}

/// Bytes as bounded text, in which those that are not UTF-8 are escaped.
pub(crate) fn shown(bytes: &[u8]) -> String {
    if bytes.is_empty() {
        return "(empty)".into();
    }
    let mut text = spelled(&bytes[..bytes.len().min(MAX_SHOWN)]);
    if bytes.len() > MAX_SHOWN {
        text += &format!("... ({} bytes)", bytes.len());
    }
    text
}

/// With sorted keys, and with `1.0` as `1`: languages differ in both.
fn canonical(value: Value) -> Value {
    const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    match value {
        Value::Number(number) => match number.as_f64() {
            Some(float) if float.fract() == 0.0 && float.abs() < EXACT => (float as i64).into(),
            _ => number.into(),
        },
        Value::Array(items) => items.into_iter().map(canonical).collect(),
        Value::Object(mut entries) => {
            entries.sort_keys();
            entries.into_iter().map(|(key, value)| (key, canonical(value))).collect()
        }
        other => other,
    }
}
