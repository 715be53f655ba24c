//! What a destination writes of a message.

use std::io::Write;

use bytes::Bytes;
use schemars::JsonSchema;
use serde::{Deserialize, de::IgnoredAny};

use crate::message::Message;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Format {
    /// The payload, made into one line on a line output.
    Payload,
    /// The signed envelope.
    Envelope,
    /// The payload's bytes alone, with no line break after them.
    Raw,
}

impl Format {
    /// For a destination that frames messages itself.
    pub fn encoder(self) -> fn(&Message) -> Bytes {
        match self {
            Self::Payload | Self::Raw => Message::shared_payload,
            Self::Envelope => |message| message.to_envelope().into(),
        }
    }

    pub fn write_line(self, message: &Message, out: &mut Vec<u8>) {
        let payload = message.payload();
        match self {
            Self::Raw => return out.extend_from_slice(payload),
            Self::Envelope => message.write_envelope(out),
            Self::Payload if memchr::memchr2(b'\n', b'\r', payload).is_none() => {
                out.extend_from_slice(payload);
            }
            // JSON allows a bare line break only between tokens.
            Self::Payload if serde_json::from_slice::<IgnoredAny>(payload).is_ok() => {
                out.extend(
                    payload.iter().map(|&b| if matches!(b, b'\n' | b'\r') { b' ' } else { b }),
                );
            }
            Self::Payload => write_string(payload, out),
        }
        out.push(b'\n');
    }
}

/// A JSON string. A byte that is not UTF-8 is escaped as the character of its number.
fn write_string(bytes: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for chunk in bytes.utf8_chunks() {
        let quoted = serde_json::Value::from(chunk.valid()).to_string();
        out.extend_from_slice(&quoted.as_bytes()[1..quoted.len() - 1]);
        for byte in chunk.invalid() {
            write!(out, "\\u{byte:04x}").expect("a Vec takes any bytes");
        }
    }
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(format: Format, payload: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        format.write_line(&Message::new("k", payload), &mut out);
        out
    }

    #[test]
    fn a_message_is_always_one_line() {
        assert_eq!(line(Format::Payload, b"\x00\x80\xff"), b"\x00\x80\xff\n");
        assert_eq!(line(Format::Payload, b"{\r\n\"f\": 1.10\n}"), b"{  \"f\": 1.10 }\n");
        assert_eq!(line(Format::Payload, b"say \"a\"\nb\xff"), b"\"say \\\"a\\\"\\nb\\u00ff\"\n");
        assert_eq!(line(Format::Raw, b"a\nb"), b"a\nb");
    }
}
