//! Names, secrets, hashes and keys.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{Deserializer, Error};

/// A password or token. No log or error shows it.
#[derive(Clone, PartialEq, JsonSchema)]
pub(crate) struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        // The parser's own error would repeat the value.
        String::deserialize(input).map(Self).map_err(|_| D::Error::custom("expected a string"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// The name of a node, pipeline, stage or broker.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(extend("pattern" = Name::PATTERN))]
pub(crate) struct Name(pub String);

impl Name {
    pub const PATTERN: &str = "^[A-Za-z0-9._-]{1,64}$";
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        match crate::message::is_node_name(&name) {
            true => Ok(Self(name)),
            false => Err(format!("`{name}` cannot be a name: use 1 to 64 of A-Z a-z 0-9 . _ -")),
        }
    }
}

/// A role or a permission. Stages get them joined by commas.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub(crate) struct Grant(pub String);

impl TryFrom<String> for Grant {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        match name.is_empty() || name.contains(|c: char| c == ',' || c.is_control()) {
            true => Err(format!(
                "{name:?} cannot be a role or a permission; list each on its own, with no comma"
            )),
            false => Ok(Self(name)),
        }
    }
}

/// A SHA-256, in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct Sha256Hex(pub [u8; 32]);

impl TryFrom<String> for Sha256Hex {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let hash = hex::FromHex::from_hex(text.trim_start_matches("sha256:"));
        hash.map(Self).map_err(|_| "a SHA-256 is 64 hex digits, as `sha256sum` prints them")
    }
}

impl fmt::Display for Sha256Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A public key, in base64.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct KeyText(pub crate::PublicKey);

impl TryFrom<String> for KeyText {
    type Error = crate::KeyError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}
