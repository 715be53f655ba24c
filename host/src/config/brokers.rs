//! The tables of `[brokers]`, and which of them an input or a destination is on.

use std::collections::BTreeMap;
use std::path::Path;

use super::{Spot, load_tls, named};
use crate::connectors::mqtt::BrokerSettings;
use crate::connectors::nats;
use crate::settings::suggest;

pub(super) fn read(
    root: &Spot<'_>,
    folder: &Path,
) -> (BTreeMap<String, BrokerSettings>, BTreeMap<String, nats::Settings>) {
    let (mut mqtt, mut nats) = (BTreeMap::new(), BTreeMap::new());
    for (name, spot) in named(root, "brokers", |_, spot| Some(spot.clone())) {
        match is_nats(&spot) {
            true => nats.extend(read_nats(&spot, folder).map(|broker| (name, broker))),
            false => mqtt.extend(read_mqtt(&spot, folder).map(|broker| (name, broker))),
        }
    }
    (mqtt, nats)
}

fn read_mqtt(spot: &Spot<'_>, folder: &Path) -> Option<BrokerSettings> {
    let mut broker: BrokerSettings = spot.read()?;
    load_tls(broker.tls.as_mut(), spot, folder);
    if let Err(why) = broker.check() {
        spot.error(why);
    }
    Some(broker)
}

fn read_nats(spot: &Spot<'_>, folder: &Path) -> Option<nats::Settings> {
    let mut broker: nats::Settings = spot.read()?;
    // What is left after a fault in one key may not fit together.
    if let (true, Err(why)) = (spot.is_sound(), broker.check()) {
        spot.error(why);
    }
    load_tls(broker.tls.as_mut(), spot, folder);
    if let Err(why) = broker.load_credentials(folder) {
        spot.near("credentials").error(why);
    }
    Some(broker)
}

/// The scheme of a broker's URL says which protocol it speaks.
fn is_nats(broker: &Spot<'_>) -> bool {
    let url = broker.near("url");
    url.items().iter().chain([&url]).any(|url| url.as_str().is_some_and(nats::is_url))
}

/// Fills in the only NATS broker, or reports at `spot`.
pub(super) fn name_nats_broker(broker: &mut Option<String>, root: &Spot<'_>, spot: &Spot<'_>) {
    name_broker(broker, true, root, spot);
}

/// The same for MQTT.
pub(super) fn name_mqtt_broker(broker: &mut Option<String>, root: &Spot<'_>, spot: &Spot<'_>) {
    name_broker(broker, false, root, spot);
}

fn name_broker(broker: &mut Option<String>, of_nats: bool, root: &Spot<'_>, spot: &Spot<'_>) {
    let all = root.get("brokers").map(|table| table.entries()).unwrap_or_default();
    let known: Vec<_> =
        all.iter().filter(|(_, it)| is_nats(it) == of_nats).map(|it| it.0).collect();
    let (kind, url) =
        if of_nats { ("NATS", "nats://HOST:4222") } else { ("MQTT", "mqtt://HOST:1883") };
    match (&*broker, known.as_slice()) {
        (Some(name), _) if known.contains(&name.as_str()) => {}
        (None, [only]) => *broker = Some((*only).into()),
        (Some(name), _) if all.iter().any(|(other, _)| other == name) => {
            spot.near("broker").error(format_args!(
                "broker `{name}` does not speak {kind}: its `url` is not like `{url}`"
            ));
        }
        (_, []) => spot.error(format_args!(
            "there is no broker for {kind}; add `[brokers.NAME]` with `url = \"{url}\"`"
        )),
        // Its `broker` may be the key at fault.
        (None, _) if !spot.is_sound() => {}
        (None, _) => {
            spot.error(format_args!("say which `broker` this is on: `{}`", known.join("` or `")))
        }
        (Some(name), _) => {
            spot.near("broker")
                .error(format_args!("no broker `{name}`{}", suggest(name, known.iter().copied())));
        }
    }
}
