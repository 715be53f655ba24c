//! A message as a case writes it, to give or to expect.

use std::{collections::BTreeMap, fmt};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Deserialize;
use serde::de::{Deserializer, Error, Unexpected, Visitor};
use serde_json::Value;

use super::refuse;
use crate::config::{NodeSettings, Spot};
use crate::message::json_fault;
use crate::settings::{Json, Name, Within};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct Fields {
    pub payload: Option<String>,
    payload_base64: Option<Base64>,
    pub json: Option<JsonPayload>,
    repeat: Option<Within<0, { NodeSettings::LARGEST_MESSAGE.0 }>>,
    pub kind: Option<String>,
    pub version: Option<u32>,
    #[serde(alias = "from-id")]
    pub from: Option<Name>,
    pub to_id: Option<String>,
    pub content_key: Option<String>,
    pub in_reply_to: Option<String>,
    pub headers: Option<Table>,
    pub meta: Option<Table>,
}

pub(crate) type Table = BTreeMap<String, Entry>;

impl Fields {
    /// Reads a table, but for the keys `apart`.
    pub(super) fn read(spot: &Spot<'_>, apart: &[&str]) -> Option<Self> {
        let fields: Self = spot.read_but(apart)?;
        let mut forms = vec!["payload", "payload-base64", "json"];
        forms.retain(|form| spot.get(form).is_some());
        if let [first, rest @ ..] = &forms[..] {
            refuse(spot, rest, &format!("cannot go with `{first}`"));
        }
        let most = NodeSettings::LARGEST_MESSAGE;
        match (fields.unit(), fields.repeat) {
            (_, None) => {}
            (None, _) => refuse(spot, &["repeat"], "needs `payload` or `payload-base64`"),
            (Some(unit), Some(times)) if unit.len() as u64 * times.0 > most.0 => {
                refuse(spot, &["repeat"], &format!("makes a payload of over {most}"));
            }
            _ => {}
        }
        Some(fields)
    }

    /// The payload, if one is given.
    pub fn bytes(&self) -> Option<Vec<u8>> {
        let times = self.repeat.map_or(1, |times| times.0 as usize);
        let json = || Some(self.json.as_ref()?.0.to_string().into());
        self.unit().map(|unit| unit.repeat(times)).or_else(json)
    }

    fn unit(&self) -> Option<&[u8]> {
        let text = self.payload.as_deref().map(str::as_bytes);
        text.or(self.payload_base64.as_ref().map(|bytes| &bytes.0[..]))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Base64(Vec<u8>);

impl TryFrom<String> for Base64 {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        BASE64_STANDARD.decode(text).map(Self).map_err(|why| format!("this is not base64: {why}"))
    }
}

/// A string is the text of the JSON, since TOML has no `null`.
#[derive(Deserialize)]
#[serde(try_from = "Json")]
pub(crate) struct JsonPayload(pub Value);

impl TryFrom<Json> for JsonPayload {
    type Error = String;

    fn try_from(Json(value): Json) -> Result<Self, String> {
        let Value::String(text) = value else { return Ok(Self(value)) };
        serde_json::from_str(&text)
            .map(Self)
            .map_err(|why| format!("this text {}", json_fault(&why)))
    }
}

/// A header, metadata or state value. `false` stands for one that is absent.
pub(crate) struct Entry(pub Option<String>);

impl<'de> Deserialize<'de> for Entry {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self(None))
    }
}

impl Visitor<'_> for Entry {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string, or `false` for none")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self, E> {
        Ok(Self(Some(text.into())))
    }

    fn visit_bool<E: Error>(self, flag: bool) -> Result<Self, E> {
        if flag { Err(E::invalid_value(Unexpected::Bool(flag), &self)) } else { Ok(Self(None)) }
    }
}
