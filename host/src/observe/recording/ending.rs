//! What came of a message from its capture on, as far as two runs can agree on it.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::message::{Message, is_reserved_meta};
use crate::pipeline::{Brood, Outcome};

const VERDICTS: [&str; 3] = ["continue", "drop", "fail"];
/// The host makes these up afresh in each run.
const TRACE_HEADERS: [&str; 2] = ["traceparent", "tracestate"];

#[derive(Clone)]
pub(crate) struct Ending {
    pub verdict: &'static str,
    pub stage: Option<String>,
    pub reason: Option<String>,
    pub detail: Option<String>,
    pub payload: Bytes,
    /// By the names that cases have for them, such as `to-id` and `headers.NAME`.
    pub fields: BTreeMap<String, String>,
    pub children: u64,
    pub children_sha256: Option<String>,
}

/// An ending in a line. Of the message, it has only what has changed since the capture.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Written {
    verdict: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    stage: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_base64: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    fields: BTreeMap<String, Option<String>>,
    #[serde(default)]
    children: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    children_sha256: Option<String>,
}

impl Ending {
    pub fn of(outcome: &Outcome, brood: &Brood) -> Self {
        Self {
            verdict: outcome.verdict.as_str(),
            stage: outcome.stage().map(Into::into),
            reason: outcome.verdict.reason().map(Into::into),
            detail: outcome.verdict.failure().map(|failure| failure.detail().into()),
            payload: outcome.message.shared_payload(),
            fields: fields(&outcome.message),
            children: brood.count,
            children_sha256: brood.sha256(),
        }
    }

    pub fn continues(&self) -> bool {
        self.verdict == "continue"
    }

    pub(super) fn written_beside(self, captured: &Message) -> Written {
        let Self { stage, reason, detail, children, children_sha256, .. } = self;
        let (payload, payload_base64) = match str::from_utf8(&self.payload) {
            _ if self.payload == captured.payload() => (None, None),
            Ok(text) => (Some(text.into()), None),
            Err(_) => (None, Some(BASE64_STANDARD.encode(&self.payload))),
        };
        let (before, after) = (fields(captured), self.fields);
        let changed =
            before.keys().chain(after.keys()).filter(|it| before.get(*it) != after.get(*it));
        let fields = changed.map(|name| (name.clone(), after.get(name).cloned())).collect();
        let verdict = self.verdict.into();
        Written {
            verdict,
            stage,
            reason,
            detail,
            payload,
            payload_base64,
            fields,
            children,
            children_sha256,
        }
    }
}

impl Written {
    pub fn read_beside(self, captured: &Message) -> Result<Ending, String> {
        let Self { stage, reason, detail, children, children_sha256, .. } = self;
        let verdict = VERDICTS.into_iter().find(|word| *word == self.verdict);
        let verdict = verdict.ok_or("`outcome.verdict` is not continue, drop or fail")?;
        let payload = match (self.payload, self.payload_base64) {
            (Some(text), _) => text.into(),
            (_, Some(encoded)) => BASE64_STANDARD
                .decode(encoded)
                .map_err(|_| "`outcome.payload_base64` is not base64")?
                .into(),
            (None, None) => captured.shared_payload(),
        };
        let mut fields = fields(captured);
        for (name, value) in self.fields {
            match value {
                Some(value) => fields.insert(name, value),
                None => fields.remove(&name),
            };
        }
        Ok(Ending { verdict, stage, reason, detail, payload, fields, children, children_sha256 })
    }
}

/// All that a stage can set, but for the payload.
fn fields(message: &Message) -> BTreeMap<String, String> {
    let version = message.version().to_string();
    let own = [
        ("kind", Some(message.kind())),
        ("version", Some(&version)),
        ("to-id", message.to_id()),
        ("content-key", message.content_key()),
        ("in-reply-to", message.in_reply_to()),
    ];
    let own = own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    let headers = message.headers().filter(|(name, _)| !TRACE_HEADERS.contains(name));
    let meta = message.metadata().filter(|(name, _)| !is_reserved_meta(name));
    own.chain(headers.map(|(name, value)| (format!("headers.{name}"), value)))
        .chain(meta.map(|(name, value)| (format!("meta.{name}"), value)))
        .map(|(name, value)| (name, value.to_owned()))
        .collect()
}
