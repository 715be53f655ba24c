//! The table `[traces]`.

use std::path::Path;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{NodeSettings, Spot, load_tls};
use crate::connectors::Tls;
use crate::connectors::http::{Headers, Webhook};
use crate::observe::traces::Settings;
use crate::pipeline::Sampling;
use crate::settings::{Period, Secret, Within};

const PATH: &str = "/v1/traces";
const TIMEOUT: Period = Period::secs(10);
const MAX_FOLLOWED: u64 = 1000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(rename = "Traces")]
pub(super) struct Table {
    /// The URL of a collector that takes OTLP over HTTP. `/v1/traces` is added to its path.
    otlp: Secret,
    /// The share that is exported of the traces that start here, from 0 to 1. The default is 1.
    sample: Option<f64>,
    /// How many more messages a second are traced because a sender that is not a client asks for
    /// it. The default is 1000.
    max_followed: Option<Within<0, 1_000_000>>,
    /// The `service.name` of the spans. The default is the node's name.
    service: Option<String>,
    /// Headers for each request to the collector.
    #[serde(default)]
    headers: Headers,
    /// The certificates for an `https://` collector.
    tls: Option<Tls>,
}

pub(super) fn read(spot: &Spot<'_>, node: &NodeSettings, folder: &Path) -> Option<Settings> {
    if spot.is_table() && spot.get("otlp").is_none() {
        spot.error("`[traces]` needs a collector, as in `otlp = \"http://127.0.0.1:4318\"`");
    }
    let mut table: Table = spot.read()?;
    load_tls(table.tls.as_mut(), spot, folder);
    let share = table.sample.unwrap_or(1.0);
    if !(0.0..=1.0).contains(&share) {
        spot.near("sample").error("`sample` is a share of the traces, from 0.0 to 1.0");
    }
    if table.service.as_deref() == Some("") {
        spot.near("service").error("`service` cannot be empty; leave it out for the node's name");
    }
    let url = Secret::from(with_path(table.otlp.expose()));
    let collector = |key, headers, tls| {
        let made = Webhook::new(&url, headers, Some(TIMEOUT), tls).and_then(without_fields);
        made.map_err(|why| spot.near(key).error(why.replace("`url`", "URL"))).ok()
    };
    // Alone at first, so that each problem is shown in its own place.
    collector("otlp", Headers::default(), table.tls.clone())?;
    Some(Settings {
        collector: collector("headers", table.headers, table.tls)?,
        service: table.service.unwrap_or_else(|| node.name.0.clone()),
        node: node.name.0.clone(),
        sampling: Sampling {
            share,
            max_followed: table.max_followed.map_or(MAX_FOLLOWED, |most| most.0),
        },
    })
}

fn with_path(url: &str) -> String {
    let (base, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    format!("{}{PATH}{query}", base.trim_end_matches('/').trim_end_matches(PATH))
}

fn without_fields(collector: Webhook) -> Result<Webhook, String> {
    if collector.fields().next().is_some() {
        return Err(
            "no message is at hand to fill in `{...}`; write `{{` or `}}` for a brace".into()
        );
    }
    Ok(collector)
}
