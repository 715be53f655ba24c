//! The tables `[http]` and `[clients]`, and the inputs that need them.

use std::{collections::BTreeMap, path::Path};

use super::{Base, Plan, Spot, load_tls, named, names_in};
use crate::connectors::Source;
use crate::connectors::http::server::{ClientSettings, Settings};

pub(super) fn read_http(spot: &Spot<'_>, folder: &Path) -> Option<Settings> {
    let mut http: Settings = spot.read()?;
    load_tls(http.tls.as_mut(), spot, folder);
    if let (Err(why), true) = (http.check_tls(), spot.near("tls").is_sound()) {
        spot.near("tls").error(why);
    }
    Some(http)
}

pub(super) fn read_clients(root: &Spot<'_>) -> BTreeMap<String, ClientSettings> {
    let clients = named(root, "clients", |_, spot| spot.read::<ClientSettings>());
    for (at, (name, client)) in clients.iter().enumerate() {
        let spot = root.near("clients").near(name).near("token");
        if let Err(why) = client.check_token() {
            spot.error(why);
        } else if let Some((first, _)) = clients[..at].iter().find(|it| it.1.token == client.token)
        {
            spot.error(format_args!("client `{first}` has the same token; give each its own"));
        }
    }
    clients.into_iter().collect()
}

pub(super) fn check_inputs(plan: &Plan, root: &Spot<'_>) {
    let has_clients = !names_in(root, "clients").is_empty();
    for pipeline in &plan.pipelines {
        let inputs = root.near("pipelines").near(&pipeline.name).near("from");
        for (at, source) in pipeline.from.iter().enumerate().filter(|(_, it)| it.is_served()) {
            let same_route = |other: &Source| other.to_string() == source.to_string();
            let why = match source {
                Source::Mesh if pipeline.base != Base::Receive => {
                    "the mesh brings envelopes, so this pipeline needs `base = \"receive\"`"
                }
                _ if root.get("http").is_none() => {
                    "this input needs a server; add `[http]` with `listen = \"127.0.0.1:8080\"`"
                }
                _ if pipeline.from[..at].iter().any(same_route) => {
                    "the pipeline already has this input"
                }
                // Its `public` may be the key at fault.
                Source::Http { public: false } if !has_clients && inputs.item(at).is_sound() => {
                    "no client could post here; add `[clients.NAME]` with a `token`, or let anyone post with `{ http = { public = true } }`"
                }
                _ => continue,
            };
            inputs.item(at).error(why);
        }
    }
}
