//! The `[brokers.NAME]` table.

use std::{borrow::Cow, fmt};

use rustls::pki_types::ServerName;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde::de::{Deserializer, Error, Unexpected, Visitor};
use url::{Host, Url};

use super::filter::{MAX_STRING, check_text};
use crate::connectors::Tls;
use crate::settings::{Period, Secret};

const PORT: u16 = 1883;
const TLS_PORT: u16 = 8883;
const KEEP_ALIVE: Period = Period::secs(30);
const SESSION_EXPIRY: Period = Period::secs(7 * 86_400);
const MAX_PREFIX: usize = 256;

/// An MQTT broker.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(rename = "MqttBroker")]
pub(crate) struct BrokerSettings {
    /// Where it listens: `mqtt://host:port`, or `mqtts://host:port` for TLS. The default
    /// ports are 1883 and 8883.
    pub url: BrokerUrl,
    /// The protocol version: "3.1.1", the default, or "5".
    #[serde(default)]
    pub version: Version,
    /// What each of this node's client ids starts with. The default is the node's name.
    #[serde(default, deserialize_with = "prefix")]
    pub client_id: Option<String>,
    /// How long a silent connection counts as alive. The default is "30s".
    #[serde(default = "default_keep_alive", deserialize_with = "keep_alive")]
    pub keep_alive: Period,
    /// In MQTT 5, how long the broker keeps messages for an input that is away.
    /// The default is "7d".
    #[serde(default = "default_session_expiry")]
    pub session_expiry: Period,
    /// A node that is told to stop leaves its `$share` groups, so that the other nodes get its
    /// share. What is published while a group has no member is lost.
    #[serde(default)]
    pub leave_on_stop: bool,
    /// The name to log in with.
    pub username: Option<String>,
    /// The password to log in with.
    pub password: Option<Secret>,
    /// Certificates, for `mqtts://`.
    pub tls: Option<Tls>,
}

impl BrokerSettings {
    /// Finds the faults that no one key shows.
    pub fn check(&self) -> Result<(), String> {
        if self.tls.is_some() && self.url.tls_name.is_none() {
            return Err("`tls` needs an `mqtts://` URL; `mqtt://` is not encrypted".into());
        }
        let username = self.username.as_deref().unwrap_or_default();
        let password = self.password.as_ref().map_or("", Secret::expose);
        check_text("`username`", username)?;
        if password.len() > MAX_STRING {
            return Err(format!("`password` is over {MAX_STRING} bytes"));
        }
        if self.version == Version::V3 && username.is_empty() && !password.is_empty() {
            return Err("in MQTT 3.1.1 a `password` needs a `username`".into());
        }
        Ok(())
    }
}

fn default_keep_alive() -> Period {
    KEEP_ALIVE
}

fn default_session_expiry() -> Period {
    SESSION_EXPIRY
}

fn keep_alive<'de, D: Deserializer<'de>>(input: D) -> Result<Period, D::Error> {
    let period = Period::deserialize(input)?;
    match u16::try_from(period.0.as_secs()) {
        Ok(1..) if period.0.subsec_nanos() == 0 => Ok(period),
        _ => Err(D::Error::custom(r#"MQTT counts this in whole seconds, from "1s" to "65535s""#)),
    }
}

fn prefix<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let prefix = String::deserialize(input)?;
    if !(1..=MAX_PREFIX).contains(&prefix.len()) {
        return Err(D::Error::custom(format!("a client id has 1 to {MAX_PREFIX} bytes")));
    }
    check_text("this client id", &prefix).map_err(D::Error::custom)?;
    Ok(Some(prefix))
}

/// A broker's address, such as "mqtt://127.0.0.1:1883".
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct BrokerUrl {
    host: Host,
    port: u16,
    /// With `mqtts://`, the name that the broker's certificate must have.
    pub(super) tls_name: Option<ServerName<'static>>,
}

impl BrokerUrl {
    /// `host:port`, as a resolver takes it.
    pub(super) fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }
}

impl TryFrom<String> for BrokerUrl {
    type Error = String;

    /// No error repeats the text, which may hold a password.
    fn try_from(text: String) -> Result<Self, String> {
        let fault =
            |why: &str| format!("{why}; write it as `mqtt://host:port` or `mqtts://host:port`");
        if !text.contains("://") {
            return Err(fault("this URL has no scheme") + ", or `nats://host:port` for NATS");
        }
        let url = Url::parse(&text).map_err(|why| fault(&format!("this is not a URL ({why})")))?;
        let (secure, port) = match url.scheme() {
            "mqtt" => (false, url.port().unwrap_or(PORT)),
            "mqtts" => (true, url.port().unwrap_or(TLS_PORT)),
            other => return Err(fault(&format!("`{other}://` is not supported"))),
        };
        if !url.username().is_empty() || url.password().is_some() {
            return Err("put the login in `username` and `password`, not in the URL".into());
        }
        if !matches!(url.path(), "" | "/") || url.query().or(url.fragment()).is_some() {
            return Err(fault("a broker's URL has no path; topics go in `from` and `to`"));
        }
        let host = url.host().ok_or_else(|| fault("this URL has no host"))?.to_owned();
        if port == 0 {
            return Err(fault("no broker listens on port 0"));
        }
        let name = || ServerName::try_from(host.to_string().replace(['[', ']'], ""));
        let tls_name = secure.then(name).transpose();
        let tls_name = tls_name.map_err(|_| fault("no certificate can name this host"))?;
        Ok(Self { host, port, tls_name })
    }
}

impl fmt::Display for BrokerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.tls_name.is_some() { "mqtts" } else { "mqtt" };
        write!(f, "{scheme}://{}", self.address())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Version {
    /// 3.1.1, which rumqttc calls v4.
    #[default]
    V3,
    V5,
}

impl<'de> Deserialize<'de> for Version {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(VersionName)
    }
}

struct VersionName;

impl Visitor<'_> for VersionName {
    type Value = Version;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"the MQTT version "3.1.1" or "5""#)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Version, E> {
        match text {
            "3.1.1" => Ok(Version::V3),
            "5" | "5.0" => Ok(Version::V5),
            _ => Err(E::invalid_value(Unexpected::Str(text), &self)),
        }
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Version, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Version, E> {
        self.visit_str(&number.to_string())
    }
}

impl JsonSchema for Version {
    fn schema_name() -> Cow<'static, str> {
        "MqttVersion".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "enum": ["3.1.1", "5", "5.0", 5] })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str, more: &str) -> Result<BrokerSettings, String> {
        let text = format!("url = '{url}'\n{more}");
        let settings: BrokerSettings = toml::from_str(&text).map_err(|e| e.message().to_owned())?;
        settings.check().map(|()| settings)
    }

    #[test]
    fn a_url_is_a_host_and_perhaps_a_port() {
        for (url, address) in [
            ("mqtt://broker", "broker:1883"),
            ("mqtt://127.0.0.1:9/", "127.0.0.1:9"),
            ("mqtt://[::1]:2", "[::1]:2"),
            ("mqtts://broker", "broker:8883"),
            ("mqtts://[::1]:2", "[::1]:2"),
        ] {
            assert_eq!(read(url, "").unwrap().url.address(), address);
        }
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (url, why) in [
            ("broker:1883", "no scheme"),
            ("http://broker", "`http://` is not supported"),
            ("mqtt://", "no host"),
            ("mqtt://me:hunter2@broker:70000", "invalid port"),
            ("mqtt://broker:0", "port 0"),
            ("mqtts://a..b", "no certificate"),
            ("mqtt://broker/a/b", "no path"),
            ("mqtt://me:hunter2@broker", "`username` and `password`"),
        ] {
            let error = read(url, "").unwrap_err();
            assert!(error.contains(why) && !error.contains("hunter2"), "{url}: {error}");
        }
    }

    #[test]
    fn the_version_is_a_string_or_the_number_five() {
        for (line, version) in [
            ("", Version::V3),
            ("version = '3.1.1'", Version::V3),
            ("version = '5'", Version::V5),
            ("version = 5", Version::V5),
        ] {
            assert_eq!(read("mqtt://b", line).unwrap().version, version);
        }
    }

    #[test]
    fn what_mqtt_cannot_carry_is_refused() {
        for (line, why) in [
            ("version = 4", r#""3.1.1" or "5""#),
            ("keep-alive = '1500ms'", "whole seconds"),
            ("keep-alive = '1d'", "whole seconds"),
            ("client-id = ''", "1 to 256 bytes"),
            (r#"username = "a\u0000""#, "control character"),
            ("password = 'p'", "needs a `username`"),
            ("tls = {}", "needs an `mqtts://` URL"),
            ("keepalive = '5s'", "unknown field"),
        ] {
            let error = read("mqtt://b", line).unwrap_err();
            assert!(error.contains(why), "{line}: {error}");
        }
    }
}
