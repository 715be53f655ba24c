//! A stage's own settings.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::{Deserializer, Error};

/// What a stage gets as its `config`: any TOML value, as JSON.
#[derive(Clone, Debug, PartialEq, JsonSchema)]
pub(crate) struct Json(pub serde_json::Value);

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        to_json(toml::Value::deserialize(input)?).map(Self).map_err(D::Error::custom)
    }
}

fn to_json(value: toml::Value) -> Result<serde_json::Value, String> {
    Ok(match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Float(number) => {
            return Err(format!("JSON has no `{number}` to give the stage"));
        }
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect::<Result<_, _>>()?,
        toml::Value::Table(table) => {
            let pairs = table.into_iter().map(|(key, value)| Ok((key, to_json(value)?)));
            pairs.collect::<Result<_, String>>()?
        }
    })
}
