//! `auth`: finds the client that asks for an action, and tells later stages of it.

use std::{collections::BTreeMap, sync::Arc};

use schemars::JsonSchema;
use serde::Deserialize;
use smol_str::{SmolStr, format_smolstr};

use super::{Build, Built, Site, fallible};
use crate::connectors::http::server::Tokens;
use crate::pipeline::Verdict;
use crate::pipeline::invocation::{Actor, Credential, Fault, Stopped};
use crate::settings::{Grant, List};

/// It has no settings: it goes by `[clients]`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Auth")]
pub(crate) struct Settings {}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self {})
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let clients = Clients::of(site);
        fallible(move |cx| {
            let trace = cx.own_trace().unwrap_or_else(|| fastrand::u128(1..));
            let underway = cx.underway()?;
            let (actor, trace_id) =
                match clients.admit(std::mem::take(&mut underway.credential), trace) {
                    Ok(admitted) => admitted,
                    Err(why) => return Ok(cx.refuse(why)),
                };
            underway.record.facts.actor = Some(actor.clone());
            underway.record.facts.trace_id = trace_id.clone();
            let message = cx.trusted().0;
            for (name, value) in [
                ("auth.client", actor.client.as_str()),
                (Actor::TENANT, &actor.tenant),
                ("auth.actor-type", actor.actor_type.as_str()),
                ("auth.roles", &actor.roles.join(",")),
                ("auth.permissions", &actor.permissions.join(",")),
                ("auth.trace-id", &trace_id),
            ] {
                message.set_meta(name, Some(value));
            }
            Ok(Verdict::Continue)
        })
    }
}

struct Clients {
    tokens: Tokens,
    actors: BTreeMap<String, Arc<Actor>>,
}

impl Clients {
    fn of(site: &dyn Site) -> Self {
        let has_tenants = !site.governance().tenants.is_empty();
        let names = |grants: &List<Grant>| grants.0.iter().map(|it| it.0.as_str().into()).collect();
        let actors = site.clients().iter().map(|(name, client)| {
            let actor = Actor {
                client: name.into(),
                tenant: client.tenant(has_tenants).into(),
                actor_type: client.actor_type,
                roles: names(&client.roles),
                permissions: names(&client.permissions),
            };
            (name.clone(), Arc::new(actor))
        });
        Self { tokens: Tokens::of(site.clients()), actors: actors.collect() }
    }

    /// The actor, and the trace id: `trace`, or else that of its saga.
    fn admit(&self, credential: Credential, trace: u128) -> Result<(Arc<Actor>, SmolStr), Stopped> {
        let client = match &credential {
            Credential::Saga { actor, trace_id, .. } => {
                return Ok((actor.clone(), trace_id.clone()));
            }
            Credential::LockedOut(wait) => {
                let detail = "this address has sent too many wrong tokens";
                return Err(
                    Stopped::new(Fault::RateLimited, "locked_out", detail).retry_after(*wait)
                );
            }
            Credential::Token(token) => self.tokens.owner(token.as_bytes()),
            Credential::Client(name) => Some(name.as_str()),
            Credential::None => None,
        };
        let unknown =
            || Stopped::new(Fault::Unauthorized, "unauthorized", "the token of a client is needed");
        let actor = client.and_then(|name| self.actors.get(name)).ok_or_else(unknown)?;
        Ok((actor.clone(), format_smolstr!("{trace:032x}")))
    }
}
