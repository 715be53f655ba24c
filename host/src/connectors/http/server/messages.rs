//! The messages that a request brings: its body, or each line of it.

use bytes::Bytes;
use http::StatusCode;
use http::header::CONTENT_TYPE;

use super::{Reply, Request, Response};
use crate::message::Message;
use crate::pipeline::{Failure, Reason};
use crate::settings::Size;
use crate::text::lines_in_utf8;

/// The least that the default allows a body of JSON Lines.
const LINES_BODY: Size = Size::mib(16);
/// About what a line takes on its way and as an answer, beside its own message.
const LINE_COST: usize = 1024;
const LINES_TYPES: [&str; 5] = ["ndjson", "jsonl", "jsonlines", "json-lines", "ldjson"];
/// These are about the connection, and say nothing of the message.
const FRAMING: [&str; 6] =
    ["connection", "content-length", "expect", "keep-alive", "transfer-encoding", "upgrade"];
/// A header with one of these as a word of its name is taken for a credential.
const CREDENTIALS: [&str; 12] = [
    "access-key",
    "api-key",
    "apikey",
    "auth",
    "authentication",
    "authorization",
    "cookie",
    "credential",
    "jwt",
    "password",
    "secret",
    "token",
];

/// What a request has brought.
pub(crate) enum Posted {
    One(Message),
    Lines(Vec<Message>),
    /// One message that was not read, so that only its metadata is here, and the limit.
    Oversize(Message, Size),
}

impl Posted {
    pub fn messages(&self) -> &[Message] {
        match self {
            Self::One(message) | Self::Oversize(message, _) => std::slice::from_ref(message),
            Self::Lines(messages) => messages,
        }
    }

    /// `replies` has one for each message.
    pub fn answer(&self, mut replies: Vec<Reply>) -> Response {
        match self {
            Self::Lines(_) => Response::lines(&replies),
            _ => replies.pop().unwrap_or_else(Reply::stopping).into(),
        }
    }
}

impl Request {
    /// `largest` is the most that one message can take.
    pub async fn messages(&mut self, largest: usize) -> Result<Posted, Reply> {
        let max_body = self.terms.settings.max_body.map(Size::bytes);
        let mut message = self.blank();
        if message.header("content-type").is_some_and(is_lines) {
            message.set_header("content-type", Some("application/json"));
            let limit = max_body.unwrap_or(largest.max(LINES_BODY.bytes()));
            return self.lines(&message, limit).await.map(Posted::Lines);
        }
        let limit = self.limit(largest);
        match self.body(limit).await {
            Ok(body) => Ok(Posted::One(with_payload(&message, body))),
            Err(reply) if reply.status == StatusCode::PAYLOAD_TOO_LARGE => {
                Ok(Posted::Oversize(message, Size(limit as u64)))
            }
            Err(reply) => Err(reply),
        }
    }

    /// The largest body or frame that is one message.
    pub(super) fn limit(&self, largest: usize) -> usize {
        self.terms.settings.max_body.map_or(largest, |most| most.bytes().min(largest))
    }

    async fn lines(&mut self, blank: &Message, limit: usize) -> Result<Vec<Message>, Reply> {
        self.require_unencoded("JSON Lines")?;
        let (body, most) = (self.body(limit).await?, self.terms.settings.max_lines.0);
        let body = lines_in_utf8(body).map_err(Reply::bad_request)?;
        let count = split(&body).count();
        if count as u64 > most {
            let detail = format_args!("the body has {count} lines, and the limit is {most}");
            return Err(Reply::refusal(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail));
        }
        if !self.visit.seat.hold(body.len() + count * (LINE_COST + blank.weight())) {
            return Err(Reply::busy());
        }
        Ok(split(&body).map(|line| with_payload(blank, body.slice_ref(line))).collect())
    }

    /// A message with all that the request says of itself.
    pub(super) fn blank(&self) -> Message {
        let (mut message, headers) = (Message::new("", []), &self.head.headers);
        let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        message.set_header("content-type", content_type.filter(|value| !value.is_empty()));
        message.set_meta("auth.client", self.client());
        message.set_meta("http.remote", Some(&self.origin.to_string()));
        for name in headers.keys().filter(|name| is_for_stages(name.as_str())) {
            let values = headers.get_all(name).iter();
            let values: Vec<_> = values.map(|it| String::from_utf8_lossy(it.as_bytes())).collect();
            message.set_meta(&format!("http.header.{name}"), Some(&values.join(", ")));
        }
        message
    }
}

/// `what` is a body or a frame.
pub(crate) fn oversize(what: &str, limit: Size) -> Failure {
    Failure::new(Reason::TooLarge, format_args!("the {what} is over the limit of {limit}"))
}

pub(super) fn with_payload(blank: &Message, payload: Bytes) -> Message {
    let mut message = blank.clone();
    message.set_payload(payload);
    message
}

/// A media type without its parameters.
pub(super) fn essence(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

fn is_lines(content_type: &str) -> bool {
    let essence = essence(content_type);
    let subtype = essence.split_once('/').unwrap_or_default().1;
    LINES_TYPES.contains(&subtype.trim_start_matches("x-"))
}

fn is_for_stages(name: &str) -> bool {
    let words = format!("-{}-", name.replace('_', "-"));
    let has = |word: &&str| {
        words
            .match_indices(word)
            .any(|(at, _)| words[..at].ends_with('-') && words[at + word.len()..].starts_with('-'))
    };
    // A WebSocket's subprotocols can hold a token.
    !FRAMING.contains(&name) && !name.starts_with("sec-websocket-") && !CREDENTIALS.iter().any(has)
}

/// As in a file: blank lines and each line's final `\r` are left out.
fn split(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    let lines = memchr::memchr_iter(b'\n', body).chain([body.len()]).map(move |end| {
        let line = &body[std::mem::replace(&mut start, end + 1)..end];
        line.strip_suffix(b"\r").unwrap_or(line)
    });
    lines.filter(|line| !line.trim_ascii().is_empty())
}
