//! The `[brokers.NAME]` table of a NATS broker, and what an input asks of one.

use std::path::{Path, PathBuf};
use std::{fmt, time::Duration};

use async_nats::ConnectOptions;
use schemars::JsonSchema;
use serde::Deserialize;
use url::{Host, Url};

use super::Filter;
use crate::connectors::Tls;
use crate::settings::{List, Period, Secret, Within};
use crate::text::read_keys;

const PORT: u16 = 4222;

/// A NATS server, or a cluster of them, with JetStream.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(rename = "NatsBroker")]
pub(crate) struct Settings {
    /// Where its servers listen: `nats://host:port`, or `tls://host:port` for TLS. The default
    /// port is 4222.
    url: List<ServerUrl>,
    /// The name to log in with.
    username: Option<String>,
    /// The password to log in with.
    password: Option<Secret>,
    /// The token to log in with.
    token: Option<Secret>,
    /// A `.creds` file to log in with, which holds a user's JWT and seed.
    credentials: Option<PathBuf>,
    /// Certificates, for `tls://`.
    pub tls: Option<Tls>,
    /// How many servers keep each stream or bucket that the node creates. The default is 3 in a
    /// cluster, and otherwise 1.
    pub(super) replicas: Option<Within<1, 5>>,
    #[serde(skip)]
    credentials_text: Hidden,
}

#[derive(Clone, Default, PartialEq)]
struct Hidden(String);

impl fmt::Debug for Hidden {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl Settings {
    /// Reads the `credentials` file, so that a reload takes up a new one.
    pub fn load_credentials(&mut self, folder: &Path) -> Result<(), String> {
        let Some(path) = self.credentials.as_ref().map(|path| folder.join(path)) else {
            return Ok(());
        };
        let text =
            read_keys(&path).map_err(|why| format!("cannot read {}: {why}", path.display()))?;
        // The parser's own error may repeat the seed.
        ConnectOptions::with_credentials(&text)
            .map_err(|_| format!("{} does not hold a user's JWT and seed", path.display()))?;
        self.credentials_text = Hidden(text);
        Ok(())
    }

    /// Finds the faults that no one key shows.
    pub fn check(&self) -> Result<(), &'static str> {
        let logins = [self.username.is_some(), self.token.is_some(), self.credentials.is_some()];
        if self.url.0.is_empty() {
            Err("`url` needs at least one server")
        } else if self.url.0.iter().any(|url| url.secure != self.is_secure()) {
            Err("either all of these URLs are `tls://`, or none is")
        } else if self.tls.is_some() && !self.is_secure() {
            Err("`tls` needs a `tls://` URL; `nats://` may not be encrypted")
        } else if self.password.is_some() && self.username.is_none() {
            Err("a `password` needs a `username`")
        } else if logins.into_iter().filter(|given| *given).count() > 1 {
            Err("log in with only one of `username`, `token` and `credentials`")
        } else {
            Ok(())
        }
    }

    fn is_secure(&self) -> bool {
        self.url.0.iter().any(|url| url.secure)
    }

    pub(super) fn urls(&self) -> Vec<String> {
        self.url.0.iter().map(ServerUrl::to_string).collect()
    }

    /// With the login and the certificates.
    pub(super) fn options(&self) -> ConnectOptions {
        let mut options =
            ConnectOptions::with_credentials(&self.credentials_text.0).unwrap_or_default();
        if let Some(name) = &self.username {
            let password = self.password.as_ref().map_or("", Secret::expose);
            options = options.user_and_password(name.clone(), password.into());
        }
        if let Some(token) = &self.token {
            options = options.token(token.expose().into());
        }
        if self.is_secure() {
            let tls = self.tls.clone().unwrap_or_default();
            options = options.require_tls(true).tls_client_config(tls.client());
        }
        options
    }
}

/// Whether a broker with this URL is one of NATS.
pub(crate) fn is_url(text: &str) -> bool {
    let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    matches!(scheme.as_deref(), Some("nats" | "natss" | "tls"))
}

/// A server's address, such as "nats://127.0.0.1:4222".
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
struct ServerUrl {
    host: Host,
    port: u16,
    secure: bool,
}

impl TryFrom<String> for ServerUrl {
    type Error = String;

    /// No error repeats the text, which may hold a password.
    fn try_from(text: String) -> Result<Self, String> {
        let fault =
            |why: &str| format!("{why}; write it as `nats://host:port` or `tls://host:port`");
        if !is_url(&text) {
            return Err(fault("this is not the URL of a NATS server"));
        }
        if text.contains(',') && !text.contains('@') {
            return Err(r#"write several servers as a list: `["nats://a", "nats://b"]`"#.into());
        }
        let url = Url::parse(&text).map_err(|why| fault(&format!("this is not a URL ({why})")))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(
                "put the login in `username` and `password`, or `token`, not in the URL".into()
            );
        }
        if !matches!(url.path(), "" | "/") || url.query().or(url.fragment()).is_some() {
            return Err(fault("a server's URL has no path; subjects go in `from` and `to`"));
        }
        let host = url.host().ok_or_else(|| fault("this URL has no host"))?.to_owned();
        match url.port().unwrap_or(PORT) {
            0 => Err(fault("no server listens on port 0")),
            port => Ok(Self { host, port, secure: url.scheme() != "nats" }),
        }
    }
}

impl fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}:{}", if self.secure { "tls" } else { "nats" }, self.host, self.port)
    }
}

/// The name of a stream or a consumer.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", rename = "NatsName")]
pub(crate) struct Label(pub String);

impl TryFrom<String> for Label {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        let fits = |c: char| c.is_ascii_graphic() && !r".*>/\".contains(c);
        match (1..=200).contains(&text.len()) && text.chars().all(fits) {
            true => Ok(Self(text)),
            false => Err(
                r"a name in NATS is 1 to 200 characters of ASCII, with no space and none of `.*>/\`",
            ),
        }
    }
}

/// What an input reads.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Subscription {
    pub filter: Filter,
    pub stream: Option<Label>,
    pub consumer: Option<Label>,
    pub ack_wait: Duration,
    pub max_in_hand: usize,
}

impl Subscription {
    pub const ACK_WAIT: Period = Period::secs(30);
    pub const MAX_IN_HAND: usize = 128;
}
