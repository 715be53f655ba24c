//! Writes an envelope.

use base64::Engine;

use super::BASE64;
use crate::message::{Identity, Message, timestamp};

impl Message {
    /// Its envelope: one line of JSON, with no line break at the end.
    pub fn to_envelope(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write_envelope(&mut out);
        out
    }

    pub(crate) fn write_envelope(&self, out: &mut Vec<u8>) {
        out.reserve(self.payload().len() * 4 / 3 + 600);
        let id = match self.0.identity {
            Identity::Claimed(id) => id,
            _ => self.content_id(),
        };
        out.extend_from_slice(br#"{"id":""#);
        out.extend_from_slice(&id.digits());
        text(out, r#"","kind":"#, self.kind());
        out.extend_from_slice(br#","version":"#);
        out.extend_from_slice(itoa::Buffer::new().format(self.version()).as_bytes());
        text(out, r#","from_id":"#, self.from_id());
        out.extend_from_slice(br#","timestamp":""#);
        out.extend_from_slice(&timestamp::digits(self.timestamp()));
        out.push(b'"');
        for (prefix, value) in [
            (r#","to_id":"#, self.to_id()),
            (r#","content_key":"#, self.content_key()),
            (r#","in_reply_to":"#, self.in_reply_to()),
        ] {
            if let Some(value) = value {
                text(out, prefix, value);
            }
        }
        if !self.0.headers.is_empty() {
            for (index, (name, value)) in self.headers().enumerate() {
                text(out, if index == 0 { r#","headers":{"# } else { "," }, name);
                text(out, ":", value);
            }
            out.push(b'}');
        }
        match str::from_utf8(self.payload()) {
            Ok(payload) => text(out, r#","payload":"#, payload),
            Err(_) => bytes(out, r#","payload_base64":"#, self.payload()),
        }
        if let Some(seal) = &self.0.seal {
            bytes(out, r#","signature":"#, seal.signature());
            let proof = seal.proof();
            if !proof.is_empty() {
                bytes(out, r#","proof":"#, &proof);
            }
        }
        out.push(b'}');
    }
}

fn text(out: &mut Vec<u8>, prefix: &str, value: &str) {
    out.extend_from_slice(prefix.as_bytes());
    serde_json::to_writer(out, value).expect("a Vec takes any string");
}

fn bytes(out: &mut Vec<u8>, prefix: &str, value: &[u8]) {
    out.extend_from_slice(prefix.as_bytes());
    out.push(b'"');
    let start = out.len();
    out.resize(start + value.len().div_ceil(3) * 4, 0);
    BASE64.encode_slice(value, &mut out[start..]).expect("sized just above");
    out.push(b'"');
}
