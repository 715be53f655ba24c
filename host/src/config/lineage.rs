//! Whether a pipeline keeps lineage, and for how long.

use std::fmt;

use schemars::JsonSchema;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::settings::Period;

/// `true`, `false`, or a table.
#[derive(Clone, Copy, Debug, PartialEq, JsonSchema)]
#[schemars(untagged)]
pub(crate) enum Lineage {
    Switch(bool),
    Table(LineageTable),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct LineageTable {
    /// How long a tree is kept after its last change. The default is 7 days.
    keep: Period,
}

impl Default for LineageTable {
    fn default() -> Self {
        Self { keep: Period::secs(7 * 86_400) }
    }
}

impl Lineage {
    /// `None` if it is off.
    pub(super) fn keep(self) -> Option<Period> {
        match self {
            Self::Switch(on) => on.then(|| LineageTable::default().keep),
            Self::Table(table) => Some(table.keep),
        }
    }
}

/// By hand, since an untagged enum would hide what is wrong in the table.
impl<'de> Deserialize<'de> for Lineage {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(EitherForm)
    }
}

struct EitherForm;

impl<'de> Visitor<'de> for EitherForm {
    type Value = Lineage;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"true, false or a table such as { keep = "7d" }"#)
    }

    fn visit_bool<E: Error>(self, on: bool) -> Result<Lineage, E> {
        Ok(Lineage::Switch(on))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Lineage, A::Error> {
        LineageTable::deserialize(MapAccessDeserializer::new(map)).map(Lineage::Table)
    }
}
