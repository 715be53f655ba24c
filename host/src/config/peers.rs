//! One table of `[peers]`.

use std::path::Path;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Spot, load_tls};
use crate::PublicKey;
use crate::connectors::Tls;
use crate::connectors::http::{Origin, Peer};
use crate::settings::{KeyText, List};

/// Another node.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Peer")]
pub(super) struct PeerSettings {
    /// Its public key, as `stagehost key` prints it, or a list of keys while they rotate.
    key: List<KeyText>,
    /// Where it listens, if this node is to send to it.
    url: Option<Origin>,
    /// Certificates, for an `https://` URL.
    tls: Option<Tls>,
}

pub(super) fn read(spot: &Spot<'_>, folder: &Path) -> Option<(Vec<PublicKey>, Option<Peer>)> {
    let PeerSettings { key, url, mut tls } = spot.read()?;
    let secure = url.as_ref().is_some_and(Origin::is_secure);
    if tls.is_some() && !secure && spot.is_sound() {
        spot.near("tls").error("`tls` applies only with a `url` that starts with `https://`");
    }
    load_tls(tls.as_mut(), spot, folder);
    let peer = url.map(|url| Peer { url, tls: tls.unwrap_or_default() });
    Some((key.0.iter().map(|key| key.0).collect(), peer))
}
