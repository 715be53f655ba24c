//! Reads an envelope, strictly.

use std::{borrow::Cow, fmt, sync::Arc};

use base64::Engine;
use foldhash::HashSet;
use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, MapAccess, Visitor};
use smol_str::SmolStr;

use super::{BASE64, EnvelopeError, is_node_name};
use crate::message::pairs::Pairs;
use crate::message::seal::{Given, MAX_STEPS, Proof, SIBLING_ON_RIGHT, STEP, Seal};
use crate::message::{Fields, Id, Identity, Message, timestamp};

impl Message {
    /// Checks the envelope's form alone. Its id and signature are for `verify` to judge.
    pub(crate) fn from_envelope(bytes: &[u8]) -> Result<Self, EnvelopeError> {
        let malformed = |why: &dyn fmt::Display| EnvelopeError::Malformed(why.to_string());
        let text = str::from_utf8(bytes).map_err(|error| malformed(&error))?;
        let decoded = serde_json::from_str::<Wire<'_>>(text)
            .map_err(|error| malformed(&error))
            .and_then(|wire| wire.into_message().map_err(|why| malformed(&why)));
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

#[derive(Default)]
struct Wire<'a> {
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
impl<'de> Deserialize<'de> for Wire<'de> {
    fn deserialize<D: Deserializer<'de>>(parser: D) -> Result<Self, D::Error> {
        parser.deserialize_map(Wire::default())
    }
}

impl<'de> Visitor<'de> for Wire<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        let mut unknown = HashSet::default();
        while let Some(Text(name)) = map.next_key()? {
            macro_rules! read {
                ($($field:ident)*) => {
                    match &*name {
                        $(stringify!($field) => self.$field.replace(map.next_value()?).is_some(),)*
                        _ => map.next_value::<IgnoredAny>().map(|_| !unknown.insert(name.clone()))?,
                    }
                };
            }
            let repeated = read!(format id kind version from_id timestamp payload payload_base64
                to_id content_key in_reply_to headers signature proof);
            if repeated {
                return Err(A::Error::custom(format_args!("`{name:.64}` is repeated")));
            }
        }
        Ok(self)
    }
}

impl<'de> Deserialize<'de> for Pairs {
    fn deserialize<D: Deserializer<'de>>(parser: D) -> Result<Self, D::Error> {
        parser.deserialize_map(Pairs::default())
    }
}

impl<'de> Visitor<'de> for Pairs {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of strings")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self, A::Error> {
        let pairs =
            std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>()?;
        Self::from_unique(pairs).ok_or_else(|| A::Error::custom("a header name is repeated"))
    }
}
