//! How the config names an input.

use std::{fmt, path::PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::forms::{exactly_one, only_with};
use super::lines_in::interval::Interval;
use super::mqtt::{Filter, Subscription};
use crate::settings::{Count, Period, ShortOr};

/// An input.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "ShortOr<SourceWord, SourceTable>")]
#[schemars(with = "ShortOr<SourceWord, SourceTable>")]
pub(crate) enum Source {
    Stdin,
    File(PathBuf),
    Mqtt { broker: Option<String>, subscription: Subscription },
    Http { public: bool },
    Mesh,
    Interval(Interval),
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum SourceWord {
    Stdin,
    /// `POST /pipelines/NAME`, with a client's token.
    Http,
    /// Envelopes from other nodes, on `POST /mesh/message`.
    Mesh,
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
    /// `POST /pipelines/NAME`.
    http: Option<HttpInput>,
    /// A message at the start, and then one each time that this has passed.
    interval: Option<Period>,
    /// The payload of an interval's messages. The default is empty.
    payload: Option<String>,
    /// How many messages an interval brings before it ends. The default is no end.
    count: Option<Count>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct HttpInput {
    /// Anyone may post, without a token.
    #[serde(default)]
    public: bool,
}

impl Source {
    /// Whether it comes through the node's HTTP server.
    pub fn is_served(&self) -> bool {
        matches!(self, Self::Http { .. } | Self::Mesh)
    }
}

impl TryFrom<ShortOr<SourceWord, SourceTable>> for Source {
    type Error = String;

    fn try_from(written: ShortOr<SourceWord, SourceTable>) -> Result<Self, String> {
        let table = match written {
            ShortOr::Short(SourceWord::Stdin) => return Ok(Self::Stdin),
            ShortOr::Short(SourceWord::Http) => return Ok(Self::Http { public: false }),
            ShortOr::Short(SourceWord::Mesh) => return Ok(Self::Mesh),
            ShortOr::Long(table) => table,
        };
        let is_mqtt = table.mqtt.is_some();
        only_with(
            "mqtt",
            is_mqtt,
            [("broker", table.broker.is_some()), ("skip-retained", table.skip_retained.is_some())],
        )?;
        only_with(
            "interval",
            table.interval.is_some(),
            [("payload", table.payload.is_some()), ("count", table.count.is_some())],
        )?;
        let interval = table.interval.map(|every| Interval {
            every: every.0,
            payload: table.payload.unwrap_or_default().into(),
            count: table.count.map(|count| count.0),
        });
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
                ("http", table.http.map(|HttpInput { public }| Self::Http { public })),
                ("interval", interval.map(Self::Interval)),
            ],
        )
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin => f.write_str("stdin"),
            Self::Http { .. } => f.write_str("http"),
            Self::Mesh => f.write_str("mesh"),
            Self::Interval(interval) => write!(f, "interval:{}", Period(interval.every)),
            Self::File(path) => write!(f, "file:{}", path.display()),
            Self::Mqtt { broker, subscription } => {
                write!(f, "mqtt:{}:{}", broker.as_deref().unwrap_or_default(), subscription.filter)
            }
        }
    }
}
