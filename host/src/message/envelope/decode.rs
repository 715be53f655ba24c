//! Reads an envelope, strictly.

use std::{borrow::Cow, fmt, sync::Arc};

use base64::Engine;
use foldhash::HashSet;
use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, Visitor};
use smol_str::SmolStr;

use super::{BASE64, ENTRY, EnvelopeError, MAX_FIELDS, is_node_name};
use crate::message::pairs::Pairs;
use crate::message::seal::{Given, MAX_STEPS, Proof, SIBLING_ON_RIGHT, STEP, Seal};
use crate::message::{Fields, Id, Identity, Message, timestamp};

impl Message {
    /// Checks the envelope's form alone. Its id and signature are for `verify` to judge.
    pub(crate) fn from_envelope(bytes: &[u8]) -> Result<Self, EnvelopeError> {
        Self::decode(bytes, MAX_FIELDS)
    }

    /// One that this node has written. A program that embeds it can give a message any headers.
    pub(crate) fn from_own_envelope(bytes: &[u8]) -> Result<Self, EnvelopeError> {
        Self::decode(bytes, usize::MAX)
    }

    fn decode(bytes: &[u8], room: usize) -> Result<Self, EnvelopeError> {
        let malformed = |why: &dyn fmt::Display| EnvelopeError::Malformed(why.to_string());
        let text = str::from_utf8(bytes).map_err(|error| malformed(&error))?;
        let mut wire = Wire { room: Room(Some(room)), ..Wire::default() };
        let mut parser = serde_json::Deserializer::from_str(text);
        let decoded = match parser.deserialize_map(&mut wire).and_then(|()| parser.end()) {
            Ok(()) => wire.into_message().map_err(|why| malformed(&why)),
            Err(_) if wire.room.0.is_none() => Err(EnvelopeError::TooLarge),
            Err(error) => Err(malformed(&error)),
        };
        // Another format may have other fields, so its number decides before they do.
        decoded.map_err(|error| match serde_json::from_str(text) {
            Ok(FormatAlone { format }) if format != 1 && text.trim_start().starts_with('{') => {
                EnvelopeError::UnsupportedFormat(format)
            }
            _ => error,
        })
    }
}

#[derive(Deserialize)]
struct FormatAlone {
    format: i128,
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// What is left for the fields beside the payload. `None` once they have taken more.
#[derive(Default)]
struct Room(Option<usize>);

impl Room {
    fn take<E: Error>(&mut self, bytes: usize) -> Result<(), E> {
        self.0 = self.0.and_then(|left| left.checked_sub(bytes));
        self.0.map(drop).ok_or_else(|| E::custom("no room"))
    }
}

#[derive(Default)]
struct Wire<'a> {
    room: Room,
    format: Option<i64>,
    id: Option<Text<'a>>,
    kind: Option<SmolStr>,
    version: Option<u32>,
    from_id: Option<SmolStr>,
    timestamp: Option<Text<'a>>,
    payload: Option<String>,
    payload_base64: Option<Text<'a>>,
    to_id: Option<SmolStr>,
    content_key: Option<SmolStr>,
    in_reply_to: Option<SmolStr>,
    headers: Option<Pairs>,
    signature: Option<Text<'a>>,
    proof: Option<Text<'a>>,
}

impl Wire<'_> {
    fn into_message(self) -> Result<Message, &'static str> {
        if self.format.is_some_and(|format| format != 1) {
            return Err("`format` is not 1");
        }
        let id = self.id.ok_or("`id` is missing")?;
        let id = Id::parse(&id.0).ok_or("`id` is not 32 lower-case hex digits")?;
        let from_id = self.from_id.ok_or("`from_id` is missing")?;
        if !is_node_name(&from_id) {
            return Err("`from_id` is not a node name");
        }
        let timestamp = timestamp::parse(&self.timestamp.ok_or("`timestamp` is missing")?.0)
            .ok_or("`timestamp` is not of the form 2026-12-21T00:00:00.123456789Z")?;
        let payload = match (self.payload, self.payload_base64) {
            (Some(text), None) => text.into_bytes(),
            (None, Some(encoded)) => base64(&encoded).ok_or("`payload_base64` is not base64")?,
            _ => return Err("it needs exactly one of `payload` and `payload_base64`"),
        };
        let optional = [&self.to_id, &self.content_key, &self.in_reply_to];
        if optional.into_iter().flatten().any(SmolStr::is_empty) {
            return Err("`to_id`, `content_key` and `in_reply_to` cannot be empty");
        }
        let seal = match (self.signature, self.proof) {
            (Some(signature), proof) => Some(seal(&signature, proof.as_ref())?),
            (None, Some(_)) => return Err("it has a `proof` and no `signature`"),
            (None, None) => None,
        };
        Ok(Message(Arc::new(Fields {
            kind: self.kind.ok_or("`kind` is missing")?,
            version: self.version.ok_or("`version` is missing")?,
            to_id: self.to_id,
            content_key: self.content_key,
            in_reply_to: self.in_reply_to,
            headers: self.headers.unwrap_or_default(),
            payload: payload.into(),
            identity: Identity::Claimed(id),
            from_id,
            timestamp,
            seal,
            ..Fields::default()
        })))
    }
}

fn base64(text: &Text<'_>) -> Option<Vec<u8>> {
    BASE64.decode(text.0.as_bytes()).ok()
}

fn seal(signature: &Text<'_>, proof: Option<&Text<'_>>) -> Result<Seal, &'static str> {
    // The decoder wants room for whole groups of three.
    let mut bytes = [0; MAX_STEPS * STEP + 3];
    let length = BASE64.decode_slice(signature.0.as_bytes(), &mut bytes);
    let signature = length
        .ok()
        .and_then(|length| bytes[..length].try_into().ok())
        .ok_or("`signature` is not 64 bytes in base64")?;
    let length = proof.map_or(Ok(0), |proof| BASE64.decode_slice(proof.0.as_bytes(), &mut bytes));
    let proof = length
        .ok()
        .map(|length| &bytes[..length])
        .filter(|proof| proof.len().is_multiple_of(STEP) && proof.len() <= MAX_STEPS * STEP)
        .filter(|proof| proof.chunks(STEP).all(|step| step[0] <= SIBLING_ON_RIGHT))
        .ok_or("`proof` is not up to 16 steps of a side and a hash, in base64")?;
    Ok(Seal::Given(Arc::new(Given::new(signature, Proof::from_slice(proof)))))
}

// Written out, because a derived reader lets an unknown field repeat and takes null for absent.
impl<'de> Visitor<'de> for &mut Wire<'de> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let mut unknown = HashSet::default();
        while let Some(Text(name)) = map.next_key()? {
            macro_rules! read {
                ($($field:ident)*) => {
                    match &*name {
                        $(stringify!($field) => self.$field.replace(map.next_value()?).is_some(),)*
                        "headers" => {
                            let headers = map.next_value_seed(Headers(&mut self.room))?;
                            self.headers.replace(headers).is_some()
                        }
                        _ => {
                            self.room.take(name.len() + ENTRY)?;
                            map.next_value::<IgnoredAny>().map(|_| !unknown.insert(name.clone()))?
                        }
                    }
                };
            }
            let repeated = read!(format id kind version from_id timestamp payload payload_base64
                to_id content_key in_reply_to signature proof);
            if repeated {
                return Err(A::Error::custom(format_args!("`{name:.64}` is repeated")));
            }
        }
        let texts = [&self.kind, &self.to_id, &self.content_key, &self.in_reply_to];
        self.room.take(texts.into_iter().flatten().map(SmolStr::len).sum())
    }
}

struct Headers<'r>(&'r mut Room);

impl<'de> DeserializeSeed<'de> for Headers<'_> {
    type Value = Pairs;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Pairs, D::Error> {
        parser.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Headers<'_> {
    type Value = Pairs;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of strings")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Pairs, A::Error> {
        let mut pairs = Vec::new();
        while let Some((name, value)) = map.next_entry::<SmolStr, SmolStr>()? {
            self.0.take(name.len() + value.len() + ENTRY)?;
            pairs.push((name, value));
        }
        Pairs::from_unique(pairs).ok_or_else(|| A::Error::custom("a header name is repeated"))
    }
}
