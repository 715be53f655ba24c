//! What a session is told, and how that is written as JSON.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde_json::json;

use super::Reply;
use super::messages::essence;
use crate::message::Message;

const TEXT_SUBTYPES: [&str; 6] = ["json", "jsonl", "ndjson", "xml", "yaml", "urlencoded"];

pub(super) enum Event {
    /// A message, and what its destination writes of it.
    Result(Message, Bytes),
    /// Of the input with this number.
    Outcome(u64, Reply),
    /// Of a copy in another pipeline.
    Failure(Reply),
    /// Why a stream ends before its last outcome.
    Error(Reply),
}

impl Event {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Result(..) => "result",
            Self::Outcome(..) => "outcome",
            Self::Failure(_) => "failure",
            Self::Error(_) => "error",
        }
    }

    pub fn json(&self) -> String {
        let name = self.name();
        match self {
            Self::Result(message, bytes) => {
                let (kind, content_type) = (message.kind(), message.header("content-type"));
                let mut event =
                    json!({ "event": name, "kind": kind, "content-type": content_type });
                match as_text(message, bytes) {
                    Some(text) => event["text"] = text.into(),
                    None => event["base64"] = BASE64_STANDARD.encode(bytes).into(),
                }
                event.to_string()
            }
            Self::Outcome(input, reply) => {
                format!(r#"{{"event":"{name}","input":{input},{}"#, &reply.json[1..])
            }
            Self::Failure(reply) | Self::Error(reply) => {
                format!(r#"{{"event":"{name}",{}"#, &reply.json[1..])
            }
        }
    }
}

/// The content type decides, so that audio which happens to be UTF-8 is not taken for text.
pub(super) fn as_text<'b>(message: &Message, bytes: &'b [u8]) -> Option<&'b str> {
    let is_text = |essence: String| {
        let last_word = essence.rsplit(['/', '+', '-']).next().unwrap_or_default();
        essence.starts_with("text/") || TEXT_SUBTYPES.contains(&last_word)
    };
    message.header("content-type").map(essence).is_none_or(is_text).then_some(())?;
    str::from_utf8(bytes).ok()
}
