//! The setting `shared`.

use std::fmt;

use schemars::JsonSchema;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::settings::Period;

const MAX_BUCKET_NAME: usize = 128;

/// `true`, `false`, or a table.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema)]
pub(crate) struct Sharing(#[schemars(with = "SwitchOrTable")] pub Option<Shared>);

#[derive(JsonSchema)]
#[schemars(untagged, inline)]
#[expect(dead_code, reason = "it only describes the setting")]
enum SwitchOrTable {
    Switch(bool),
    Table(Shared),
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(rename = "SharedDedupe")]
pub(crate) struct Shared {
    /// The bucket, which is made if it is missing. The default is "stagehost-dedupe-PIPELINE".
    pub(super) bucket: Option<BucketName>,
    /// The NATS broker that has it. It may be left out when there is one.
    pub broker: Option<String>,
    /// How long a node may be silent before others take over its claims. The default is "10s".
    pub(super) lease: Lease,
}

impl Default for Shared {
    fn default() -> Self {
        Self { bucket: None, broker: None, lease: Lease(Period::secs(10)) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub(super) struct BucketName(pub String);

impl TryFrom<String> for BucketName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        match (1..=MAX_BUCKET_NAME).contains(&name.len()) && name.bytes().all(allowed) {
            true => Ok(Self(name)),
            false => Err(format!(
                "`{name}` cannot name a bucket: use 1 to {MAX_BUCKET_NAME} of A-Z a-z 0-9 _ -"
            )),
        }
    }
}

/// A time from "1s" to "1h".
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "Period")]
pub(super) struct Lease(pub Period);

impl TryFrom<Period> for Lease {
    type Error = &'static str;

    fn try_from(time: Period) -> Result<Self, Self::Error> {
        let fits = (Period::secs(1).0..=Period::secs(3600).0).contains(&time.0);
        fits.then_some(Self(time)).ok_or(r#"a lease is from "1s" to "1h""#)
    }
}

/// By hand, since an untagged enum would hide what is wrong in the table.
impl<'de> Deserialize<'de> for Sharing {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(EitherForm)
    }
}

struct EitherForm;

impl<'de> Visitor<'de> for EitherForm {
    type Value = Sharing;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"true, false or a table such as { bucket = "seen" }"#)
    }

    fn visit_bool<E: Error>(self, on: bool) -> Result<Sharing, E> {
        Ok(Sharing(on.then(Shared::default)))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Sharing, A::Error> {
        Shared::deserialize(MapAccessDeserializer::new(map)).map(|table| Sharing(Some(table)))
    }
}
