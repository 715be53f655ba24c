//! How the config names a destination.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use super::forms::{exactly_one, only_with};
use super::http::{Headers, Webhook};
use super::{Condition, Format, Tls, mqtt, nats};
use crate::message::Template;
use crate::settings::{Period, Secret, ShortOr, Within};

/// A destination.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "ShortOr<TargetWord, TargetTable>")]
#[schemars(with = "ShortOr<TargetWord, TargetTable>")]
pub(crate) struct Target {
    pub address: Address,
    pub name: Option<String>,
    pub format: Option<Format>,
    pub when: Option<Condition>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Address {
    Stdout,
    /// The WebSocket or streamed request that the message came from.
    Caller,
    File(Template),
    Mqtt {
        broker: Option<String>,
        topic: Template,
        manner: mqtt::Manner,
    },
    Nats {
        broker: Option<String>,
        subject: Template,
    },
    Pipeline(String),
    Url(Box<Webhook>),
    /// The peer that each message names. Its stage makes a destination of each `Peer`.
    Mesh,
    Peer(String),
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum TargetWord {
    Stdout,
    /// The WebSocket or streamed request that the message came from, if it is still open.
    Caller,
    /// Only for `transport`: straight to the peer that a message's `to-id` names.
    Mesh,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct TargetTable {
    /// A file to append lines to; a template. `-` is stdout.
    file: Option<Template>,
    /// A topic to publish to; a template.
    mqtt: Option<Template>,
    /// A subject of a JetStream stream to publish to; a template.
    nats: Option<Template>,
    /// The broker, if there are several.
    broker: Option<String>,
    /// The MQTT quality of service: 0, 1 (the default) or 2.
    qos: Option<Within<0, 2>>,
    /// Whether the broker keeps each topic's last message for new subscribers.
    retain: Option<bool>,
    /// A URL to post to. Its path and query are a template.
    url: Option<Secret>,
    /// Headers for each request. Their values are templates.
    headers: Option<Headers>,
    /// How long a request may take. The default is "30s".
    timeout: Option<Period>,
    /// Certificates, for an `https://` URL.
    tls: Option<Tls>,
    /// Another pipeline, which gets a copy.
    pipeline: Option<String>,
    /// `true` for `"caller"`, where that needs other keys.
    caller: Option<bool>,
    /// What the ledger knows it by, so that its address can change. The default is its address.
    name: Option<String>,
    /// What is written. The default is `payload` for `to`, and `envelope` for `transport`.
    format: Option<Format>,
    /// Which messages it gets. The default is all.
    when: Option<Condition>,
}

impl TryFrom<ShortOr<TargetWord, TargetTable>> for Target {
    type Error = String;

    fn try_from(written: ShortOr<TargetWord, TargetTable>) -> Result<Self, String> {
        let table = match written {
            ShortOr::Short(TargetWord::Stdout) => return Ok(Address::Stdout.into()),
            ShortOr::Short(TargetWord::Caller) => return Ok(Address::Caller.into()),
            ShortOr::Short(TargetWord::Mesh) => return Ok(Address::Mesh.into()),
            ShortOr::Long(table) => table,
        };
        let on_broker = table.mqtt.is_some() || table.nats.is_some();
        only_with("mqtt` or `nats", on_broker, [("broker", table.broker.is_some())])?;
        only_with(
            "mqtt",
            table.mqtt.is_some(),
            [("qos", table.qos.is_some()), ("retain", table.retain.is_some())],
        )?;
        only_with(
            "url",
            table.url.is_some(),
            [
                ("headers", table.headers.is_some()),
                ("timeout", table.timeout.is_some()),
                ("tls", table.tls.is_some()),
            ],
        )?;
        let headers = table.headers.unwrap_or_default();
        let webhook = table.url.map(|url| Webhook::new(&url, headers, table.timeout, table.tls));
        let manner = mqtt::Manner {
            qos: table.qos.map_or(1, |qos| qos.0 as u8),
            retain: table.retain.unwrap_or_default(),
        };
        table.mqtt.as_ref().map(mqtt::check_topic).transpose()?;
        table.nats.as_ref().map(nats::check_subject).transpose()?;
        let nats =
            table.nats.map(|subject| Address::Nats { broker: table.broker.clone(), subject });
        if table.pipeline.is_some() && table.format.is_some() {
            return Err("a pipeline gets the whole message, so `format` does not apply".into());
        }
        if table.name.as_ref().is_some_and(|name| name.starts_with('@')) {
            return Err("a `name` cannot start with `@`: the ledger keeps those for itself".into());
        }
        let file = |path: Template| match path.source() {
            "-" | "/dev/stdout" => Address::Stdout,
            _ => Address::File(path),
        };
        let address = exactly_one(
            "a destination",
            [
                ("file", table.file.map(file)),
                (
                    "mqtt",
                    table.mqtt.map(|topic| Address::Mqtt { broker: table.broker, topic, manner }),
                ),
                ("nats", nats),
                ("url", webhook.transpose()?.map(|webhook| Address::Url(webhook.into()))),
                ("pipeline", table.pipeline.map(Address::Pipeline)),
                ("caller", (table.caller == Some(true)).then_some(Address::Caller)),
            ],
        )?;
        Ok(Self { address, name: table.name, format: table.format, when: table.when })
    }
}

impl From<Address> for Target {
    fn from(address: Address) -> Self {
        Self { address, name: None, format: None, when: None }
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

impl Address {
    /// Whether it is a file, a broker or a server, which may be down and may outlast the run.
    pub fn is_outside(&self) -> bool {
        !matches!(self, Self::Stdout | Self::Pipeline(_) | Self::Caller)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stdout => f.write_str("stdout"),
            Self::Caller => f.write_str("caller"),
            Self::File(path) => write!(f, "file:{}", path.source()),
            Self::Mqtt { broker, topic, .. } => {
                write!(f, "mqtt:{}:{}", broker.as_deref().unwrap_or_default(), topic.source())
            }
            Self::Nats { broker, subject } => {
                write!(f, "nats:{}:{}", broker.as_deref().unwrap_or_default(), subject.source())
            }
            Self::Pipeline(name) => write!(f, "pipeline:{name}"),
            Self::Url(webhook) => write!(f, "url:{webhook}"),
            Self::Mesh => f.write_str("mesh"),
            Self::Peer(name) => write!(f, "mesh:{name}"),
        }
    }
}
