//! How the config names an input.

use std::{fmt, path::PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::forms::{exactly_one, only_with};
use super::lines_in::{Framing, interval::Interval};
use super::mqtt::{Filter, Subscription};
use super::nats;
use crate::settings::{Count, Period, ShortOr, Within};

/// An input.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "ShortOr<SourceWord, SourceTable>")]
#[schemars(with = "ShortOr<SourceWord, SourceTable>")]
pub(crate) enum Source {
    Stdin(Framing),
    File(PathBuf, Framing),
    Mqtt { broker: Option<String>, subscription: Subscription },
    Nats { broker: Option<String>, subscription: nats::Subscription },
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
    /// How a file or stdin is cut into messages. The default is "lines".
    format: Option<Framing>,
    /// A topic filter to subscribe to.
    mqtt: Option<Filter>,
    /// A subject to read from a JetStream stream. It may have wildcards.
    nats: Option<nats::Filter>,
    /// The broker, if there are several.
    broker: Option<String>,
    /// Drops the retained messages that a broker sends on subscribing.
    skip_retained: Option<bool>,
    /// The stream. The default is the one that holds the subject, or else a new one.
    stream: Option<nats::Label>,
    /// The consumer that the nodes share. The default comes from the pipeline and the subject.
    consumer: Option<nats::Label>,
    /// How long after a node falls silent its messages go to another. The default is "30s".
    ack_wait: Option<Period>,
    /// How many messages of a stream a node may hold at once. The default is 128.
    max_in_hand: Option<Within<1, 10_000>>,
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

    /// Whether other nodes may take a share of its messages.
    pub fn is_shared(&self) -> bool {
        match self {
            Self::Mqtt { subscription, .. } => {
                subscription.filter.to_string().starts_with("$share/")
            }
            other => matches!(other, Self::Nats { .. }),
        }
    }
}

impl TryFrom<ShortOr<SourceWord, SourceTable>> for Source {
    type Error = String;

    fn try_from(written: ShortOr<SourceWord, SourceTable>) -> Result<Self, String> {
        let table = match written {
            ShortOr::Short(SourceWord::Stdin) => return Ok(Self::Stdin(Framing::Lines)),
            ShortOr::Short(SourceWord::Http) => return Ok(Self::Http { public: false }),
            ShortOr::Short(SourceWord::Mesh) => return Ok(Self::Mesh),
            ShortOr::Long(table) => table,
        };
        only_with("file", table.file.is_some(), [("format", table.format.is_some())])?;
        let framing = table.format.unwrap_or_default();
        let (is_mqtt, is_nats) = (table.mqtt.is_some(), table.nats.is_some());
        only_with("mqtt` or `nats", is_mqtt || is_nats, [("broker", table.broker.is_some())])?;
        only_with("mqtt", is_mqtt, [("skip-retained", table.skip_retained.is_some())])?;
        only_with(
            "nats",
            is_nats,
            [
                ("stream", table.stream.is_some()),
                ("consumer", table.consumer.is_some()),
                ("ack-wait", table.ack_wait.is_some()),
                ("max-in-hand", table.max_in_hand.is_some()),
            ],
        )?;
        let ack_wait = table.ack_wait.unwrap_or(nats::Subscription::ACK_WAIT).0;
        if !(1..=86_400).contains(&ack_wait.as_secs()) {
            return Err(r#"`ack-wait` is from "1s" to "1d""#.into());
        }
        let nats = table.nats.map(|filter| Self::Nats {
            broker: table.broker.clone(),
            subscription: nats::Subscription {
                filter,
                stream: table.stream,
                consumer: table.consumer,
                ack_wait,
                max_in_hand: table
                    .max_in_hand
                    .map_or(nats::Subscription::MAX_IN_HAND, |it| it.0 as usize),
            },
        });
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
                        if path.as_os_str() == "-" {
                            Self::Stdin(framing)
                        } else {
                            Self::File(path, framing)
                        }
                    }),
                ),
                (
                    "mqtt",
                    table.mqtt.map(|filter| Self::Mqtt {
                        broker: table.broker,
                        subscription: Subscription { filter, skip_retained },
                    }),
                ),
                ("nats", nats),
                ("http", table.http.map(|HttpInput { public }| Self::Http { public })),
                ("interval", interval.map(Self::Interval)),
            ],
        )
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdin(_) => f.write_str("stdin"),
            Self::Http { .. } => f.write_str("http"),
            Self::Mesh => f.write_str("mesh"),
            Self::Interval(interval) => write!(f, "interval:{}", Period(interval.every)),
            Self::File(path, _) => write!(f, "file:{}", path.display()),
            Self::Mqtt { broker, subscription } => {
                write!(f, "mqtt:{}:{}", broker.as_deref().unwrap_or_default(), subscription.filter)
            }
            Self::Nats { broker, subscription } => {
                write!(
                    f,
                    "nats:{}:{}",
                    broker.as_deref().unwrap_or_default(),
                    subscription.filter
                )?;
                // One subject may be read from several streams.
                subscription.stream.iter().try_for_each(|stream| write!(f, "@{}", stream.0))
            }
        }
    }
}
