//! The table `[http]`.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::Deserialize;

use super::lockout::FailedAuth;
use super::proxies::Network;
use crate::connectors::Tls;
use crate::settings::{Count, List, Off, Period, ShortOr, Size, Within};

/// The node's HTTP server.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(rename = "Http")]
pub(crate) struct Settings {
    /// The address and port, such as "127.0.0.1:8080". Port 0 takes any that is free.
    pub listen: Listen,
    /// Its certificate, to serve HTTPS. With `ca`, every sender needs a certificate too.
    pub tls: Option<Tls>,
    /// The largest body. The default is what the largest message needs, and for JSON Lines at
    /// least "16MiB".
    pub(super) max_body: Option<Size>,
    /// The most messages in one body of JSON Lines. The default is 10,000.
    #[serde(default = "number::<10_000>")]
    pub(super) max_lines: Count,
    /// The size of a request's first line and headers together. The default is "32KiB".
    #[serde(default = "max_headers")]
    pub(super) max_headers: Size,
    /// The most connections at once. The default is 512.
    #[serde(default = "number::<512>")]
    pub(super) max_connections: Count,
    /// How long a sender may take over its headers, pause in its body, or stay idle. The default
    /// is "10s".
    #[serde(default = "timeout")]
    pub(super) timeout: Period,
    /// The addresses and networks of the proxies whose `X-Forwarded-For` or `Forwarded` counts.
    #[serde(default)]
    pub(super) proxies: List<Network>,
    /// How often one address may fail to show a client's token, or "none" for no limit.
    failed_auth: Option<ShortOr<Off, FailedAuth>>,
}

fn number<const N: u64>() -> Count {
    Within(N)
}

fn max_headers() -> Size {
    Size(32 << 10)
}

fn timeout() -> Period {
    Period::secs(10)
}

impl Settings {
    /// How senders reach a server of these settings that is bound to `address`.
    pub fn url(&self, address: SocketAddr) -> String {
        format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" })
    }

    pub(super) fn failed_auth(&self) -> Option<FailedAuth> {
        match self.failed_auth {
            None => Some(FailedAuth::default()),
            Some(ShortOr::Long(limit)) => Some(limit),
            Some(ShortOr::Short(Off::None)) => None,
        }
    }

    pub fn check_tls(&self) -> Result<(), String> {
        self.tls.iter().try_for_each(|tls| tls.server().map(drop))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub(crate) struct Listen(pub SocketAddr);

impl TryFrom<String> for Listen {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let numeric = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
        numeric.unwrap_or(text).parse().map(Self).map_err(|_| {
            r#"`listen` is an IP address and a port, such as "127.0.0.1:8080", or "0.0.0.0:8080" for every interface"#
        })
    }
}
