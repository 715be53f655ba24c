//! How the config describes an adapter.

use schemars::JsonSchema;
use serde::Deserialize;

use super::breaker;
use crate::connectors::Tls;
use crate::connectors::http::{Headers, Verb, Webhook};
use crate::pipeline::Retry;
use crate::settings::{Name, Period, Secret, Within};
use crate::stages::shape::Shape;

const CONCURRENCY: usize = 32;

/// A call to an outside system.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "Table")]
#[schemars(with = "Table")]
pub(crate) struct Adapter {
    pub name: String,
    pub webhook: Webhook,
    pub input: Option<Shape>,
    /// Set if it is idempotent.
    pub(super) retry: Option<Retry>,
    pub(super) concurrency: usize,
    pub(super) breaker: Option<breaker::Settings>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "AdapterTable")]
struct Table {
    /// What the record knows it by.
    name: Name,
    /// Where the request goes. Its path and query may hold pointers.
    url: Secret,
    /// The default is "POST".
    #[serde(default)]
    method: Verb,
    /// Headers for each request. Their values may hold pointers.
    #[serde(default)]
    headers: Headers,
    /// How long a request may take. The default is "30s".
    timeout: Option<Period>,
    /// Certificates, for an `https://` URL.
    tls: Option<Tls>,
    /// The body. The default is an object of `parameters` and `result`.
    input: Option<Shape>,
    /// Whether a request does no harm when it is repeated. Only then is it tried again.
    #[serde(default)]
    idempotent: bool,
    /// How often an idempotent call is tried, the first time included. The default is 5.
    attempts: Option<Within<1, 5>>,
    /// The wait after its first failure. Each later one is twice as long. The default is "200ms".
    backoff: Option<Period>,
    /// How many of its requests may be in flight. The default is 32.
    concurrency: Option<Within<1, 1024>>,
    /// A circuit breaker.
    breaker: Option<breaker::Settings>,
}

impl TryFrom<Table> for Adapter {
    type Error = String;

    fn try_from(table: Table) -> Result<Self, String> {
        let retries = table.attempts.is_some_and(|it| it.0 > 1) || table.backoff.is_some();
        if retries && !table.idempotent {
            return Err("`attempts` and `backoff` need `idempotent = true`; any other adapter is tried once".into());
        }
        let mut retry = Retry::starting_at(table.backoff);
        retry.attempts = table.attempts.map_or(retry.attempts, |it| Within(it.0));
        let mut webhook = Webhook::new(&table.url, table.headers, table.timeout, table.tls)?;
        webhook.verb = table.method;
        Ok(Self {
            name: table.name.0,
            webhook,
            input: table.input,
            retry: table.idempotent.then_some(retry),
            concurrency: table.concurrency.map_or(CONCURRENCY, |it| it.0 as usize),
            breaker: table.breaker,
        })
    }
}
