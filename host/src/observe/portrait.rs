//! A message as `tap` and `run --explain` show it.

use std::collections::BTreeMap;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::{Deserialize, Serialize};

use super::text::{shortened, spelled};
use crate::message::{Message, format_timestamp};

/// It leaves the signature out: to ask for one would cut a signing batch short.
#[derive(Serialize, Deserialize)]
pub(crate) struct Portrait {
    pub id: String,
    pub kind: String,
    pub version: u32,
    pub from_id: String,
    pub to_id: Option<String>,
    pub timestamp: String,
    pub content_key: Option<String>,
    pub in_reply_to: Option<String>,
    pub signed: bool,
    pub verified: bool,
    pub headers: BTreeMap<String, String>,
    pub metadata: BTreeMap<String, String>,
    /// Of the whole payload.
    pub bytes: usize,
    /// Only the start of the payload is here.
    pub cut: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payload_base64: Option<String>,
}

impl Portrait {
    /// No text in it is over `max` bytes, and no map has over `max` entries.
    pub fn of(message: &Message, max: usize) -> Self {
        let short = |text: &str| shortened(text, max);
        let pair = |(name, value): (&str, &str)| (short(name), short(value));
        let bytes = message.payload().len();
        let start = &message.payload()[..bytes.min(max)];
        let text = match str::from_utf8(start) {
            // The cut has split a character.
            Err(error) if bytes > max && error.error_len().is_none() => {
                str::from_utf8(&start[..error.valid_up_to()]).ok()
            }
            text => text.ok(),
        };
        Self {
            id: message.id().to_string(),
            kind: short(message.kind()),
            version: message.version(),
            from_id: short(message.from_id()),
            to_id: message.to_id().map(short),
            timestamp: format_timestamp(message.timestamp()),
            content_key: message.content_key().map(short),
            in_reply_to: message.in_reply_to().map(short),
            signed: message.is_signed(),
            verified: message.verified(),
            headers: message.headers().take(max).map(pair).collect(),
            metadata: message.metadata().take(max).map(pair).collect(),
            bytes,
            cut: bytes > max,
            payload: text.map(String::from),
            payload_base64: text.is_none().then(|| BASE64_STANDARD.encode(start)),
        }
    }

    /// The payload for people. It has yet to be escaped.
    pub fn text(&self) -> String {
        let binary = self.payload_base64.as_ref().and_then(|it| BASE64_STANDARD.decode(it).ok());
        let text = self.payload.clone().unwrap_or_else(|| spelled(&binary.unwrap_or_default()));
        if self.cut { format!("{text}... ({} bytes)", self.bytes) } else { text }
    }
}
