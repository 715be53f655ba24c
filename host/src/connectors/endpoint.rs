//! How the config names an input or a destination.

use std::{fmt, path::PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::Format;
use super::mqtt::{self, Filter, Subscription};
use crate::message::Template;
use crate::settings::ShortOr;

/// An input.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "ShortOr<SourceWord, SourceTable>")]
#[schemars(with = "ShortOr<SourceWord, SourceTable>")]
pub(crate) enum Source {
    Stdin,
    File(PathBuf),
    Mqtt { broker: Option<String>, subscription: Subscription },
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum SourceWord {
    Stdin,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct SourceTable {
    /// A file with a message on each line, read from its start on every run. `-` is stdin.
    file: Option<PathBuf>,
    /// A topic filter to subscribe to.
    mqtt: Option<Filter>,
    /// The broker, if there are several.
    broker: Option<String>,
    /// Drops the retained messages that a broker sends on subscribing.
    skip_retained: Option<bool>,
}

impl TryFrom<ShortOr<SourceWord, SourceTable>> for Source {
    type Error = String;

    fn try_from(written: ShortOr<SourceWord, SourceTable>) -> Result<Self, String> {
        let table = match written {
            ShortOr::Short(SourceWord::Stdin) => return Ok(Self::Stdin),
            ShortOr::Long(table) => table,
        };
        let is_mqtt = table.mqtt.is_some();
        only_with(
            "mqtt",
            is_mqtt,
            [("broker", table.broker.is_some()), ("skip-retained", table.skip_retained.is_some())],
        )?;
        let skip_retained = table.skip_retained.unwrap_or_default();
        exactly_one(
            "an input",
            [
                (
                    "file",
                    table.file.map(|path| {
                        if path.as_os_str() == "-" { Self::Stdin } else { Self::File(path) }
                    }),
                ),
                (
                    "mqtt",
                    table.mqtt.map(|filter| Self::Mqtt {
                        broker: table.broker,
                        subscription: Subscription { filter, skip_retained },
                    }),
                ),
            ],
        )
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => f.write_str("stdin"),
            Self::File(path) => write!(f, "file:{}", path.display()),
            Self::Mqtt { broker, subscription } => {
                write!(f, "mqtt:{}:{}", broker.as_deref().unwrap_or_default(), subscription.filter)
            }
        }
    }
}

/// A destination.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "ShortOr<TargetWord, TargetTable>")]
#[schemars(with = "ShortOr<TargetWord, TargetTable>")]
pub(crate) struct Target {
    pub address: Address,
    pub name: Option<String>,
    pub format: Option<Format>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address {
    Stdout,
    File(Template),
    Mqtt { broker: Option<String>, topic: Template },
    Pipeline(String),
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum TargetWord {
    Stdout,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct TargetTable {
    /// A file to append lines to; a template. `-` is stdout.
    file: Option<Template>,
    /// A topic to publish to; a template.
    mqtt: Option<Template>,
    /// The broker, if there are several.
    broker: Option<String>,
    /// Another pipeline, which gets a copy.
    pipeline: Option<String>,
    /// What the ledger knows it by, so that its address can change. The default is its address.
    name: Option<String>,
    /// What is written. The default is `payload` for `to`, and `envelope` for `transport`.
    format: Option<Format>,
}

impl TryFrom<ShortOr<TargetWord, TargetTable>> for Target {
    type Error = String;

    fn try_from(written: ShortOr<TargetWord, TargetTable>) -> Result<Self, String> {
        let table = match written {
            ShortOr::Short(TargetWord::Stdout) => {
                return Ok(Self { address: Address::Stdout, name: None, format: None });
            }
            ShortOr::Long(table) => table,
        };
        only_with("mqtt", table.mqtt.is_some(), [("broker", table.broker.is_some())])?;
        table.mqtt.as_ref().map(mqtt::check_topic).transpose()?;
        if table.pipeline.is_some() && table.format.is_some() {
            return Err("a pipeline gets the whole message, so `format` does not apply".into());
        }
        let file = |path: Template| match path.source() {
            "-" | "/dev/stdout" => Address::Stdout,
            _ => Address::File(path),
        };
        let address = exactly_one(
            "a destination",
            [
                ("file", table.file.map(file)),
                ("mqtt", table.mqtt.map(|topic| Address::Mqtt { broker: table.broker, topic })),
                ("pipeline", table.pipeline.map(Address::Pipeline)),
            ],
        )?;
        Ok(Self { address, name: table.name, format: table.format })
    }
}

impl Target {
    /// What its rows in the ledger go by, as a destination of `stage`.
    pub fn key(&self, stage: &str) -> String {
        match &self.name {
            Some(name) => name.clone(),
            None if stage == "notify" => self.address.to_string(),
            None => format!("{stage}:{}", self.address),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdout => f.write_str("stdout"),
            Self::File(path) => write!(f, "file:{}", path.source()),
            Self::Mqtt { broker, topic } => {
                write!(f, "mqtt:{}:{}", broker.as_deref().unwrap_or_default(), topic.source())
            }
            Self::Pipeline(name) => write!(f, "pipeline:{name}"),
        }
    }
}

fn exactly_one<T, const N: usize>(what: &str, forms: [(&str, Option<T>); N]) -> Result<T, String> {
    let keys = forms.each_ref().map(|(key, _)| *key).join("`, `");
    let mut given = forms.into_iter().filter_map(|(_, form)| form);
    match (given.next(), given.next()) {
        (Some(form), None) => Ok(form),
        _ => Err(format!("{what} needs exactly one of `{keys}`")),
    }
}

fn only_with<const N: usize>(
    key: &str,
    present: bool,
    extras: [(&str, bool); N],
) -> Result<(), String> {
    match extras.iter().find(|(_, given)| *given && !present) {
        Some((extra, _)) => Err(format!("`{extra}` applies only with `{key}`")),
        None => Ok(()),
    }
}
