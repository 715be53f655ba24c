//! A destination's `when`.

use std::collections::BTreeMap;
use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::message::{Kinds, Message};
use crate::settings::List;

/// Which messages a destination gets: those for which every field matches one of its patterns.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "When")]
#[schemars(with = "When")]
pub(crate) struct Condition(pub Vec<(Field, Kinds)>);

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Field {
    Kind,
    Meta(String),
    Header(String),
}

/// All that is given must hold. In a pattern, `*` stands for any text.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct When {
    /// Patterns for the kind.
    kind: Option<List<String>>,
    /// Patterns for metadata, by name. What is absent matches none.
    #[serde(default)]
    meta: BTreeMap<String, List<String>>,
    /// The same for headers, such as `content-type`.
    #[serde(default)]
    header: BTreeMap<String, List<String>>,
}

impl TryFrom<When> for Condition {
    type Error = String;

    fn try_from(When { kind, meta, header }: When) -> Result<Self, String> {
        let tests = kind.map(|patterns| (Field::Kind, patterns)).into_iter();
        let tests: Vec<_> = tests
            .chain(meta.into_iter().map(|(name, patterns)| (Field::Meta(name), patterns)))
            .chain(header.into_iter().map(|(name, patterns)| (Field::Header(name), patterns)))
            .map(|(field, patterns)| (field, Kinds(patterns.0)))
            .collect();
        match tests.iter().find(|(_, patterns)| patterns.0.is_empty()) {
            Some((field, _)) => Err(format!("`{field}` has no pattern, so nothing would match")),
            None if tests.is_empty() => Err("`when` needs `kind`, `meta` or `header`".into()),
            None => Ok(Self(tests)),
        }
    }
}

impl Condition {
    pub fn holds(&self, message: &Message) -> bool {
        self.0.iter().all(|(field, patterns)| {
            let value = match field {
                Field::Kind => Some(message.kind()),
                Field::Meta(name) => message.meta(name),
                Field::Header(name) => message.header(name),
            };
            value.is_some_and(|value| patterns.matches(value))
        })
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kind => f.write_str("kind"),
            Self::Meta(name) => write!(f, "meta.{name}"),
            Self::Header(name) => write!(f, "header.{name}"),
        }
    }
}
