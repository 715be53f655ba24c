//! `permit`: checks that the tenant is entitled to the action, and that a person may run it.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::Deserialize;
use smol_str::SmolStr;

use super::governance::namespace;
use super::{Build, Built, Governance, Site, fallible};
use crate::pipeline::invocation::{Actor, ActorType, Fault, Stopped};
use crate::pipeline::{Failure, Reason, Verdict, clip};
use crate::settings::{Grant, List};

/// What a person needs for the action. Other actors need none of it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(rename = "Permit")]
pub(crate) struct Settings {
    /// The roles, all of them.
    roles: List<Grant>,
    /// The permissions, all of them.
    permissions: List<Grant>,
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::default())
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let settings = self.clone();
        let entitled = Entitled::to(site.kind(), site.governance());
        fallible(move |cx| {
            let record = &cx.underway()?.record;
            let (action, actor) = (record.action.clone(), record.facts.actor.clone());
            // This pipeline has the policies and the handler of one kind only.
            if cx.kind() != action {
                let detail = format_args!(
                    "a stage has changed the kind from `{action}` to `{}`",
                    clip(cx.kind(), 80)
                );
                return Err(Failure::new(Reason::Sealed, detail));
            }
            let actor = actor.ok_or_else(|| Failure::stage_error("`auth` has not run"))?;
            Ok(settings.refusal(&entitled, &actor).map_or(Verdict::Continue, |why| cx.refuse(why)))
        })
    }
}

impl Settings {
    fn refusal(&self, entitled: &Entitled, actor: &Actor) -> Option<Stopped> {
        if let Some(why) = entitled.refusal(actor) {
            return Some(why);
        }
        let lacks = |what: &str, needed: &List<Grant>, held: &[SmolStr]| {
            let Grant(missing) = needed.0.iter().find(|it| !held.iter().any(|own| *own == it.0))?;
            let detail = format_args!("client `{}` lacks the {what} `{missing}`", actor.client);
            Some(Stopped::new(Fault::Forbidden, &format!("missing_{what}"), detail))
        };
        if actor.actor_type != ActorType::Person {
            return None;
        }
        lacks("role", &self.roles, &actor.roles)
            .or_else(|| lacks("permission", &self.permissions, &actor.permissions))
    }
}

/// Who is entitled to one action.
struct Entitled {
    namespace: String,
    /// None if the node has no tenants, and so all are.
    tenants: Option<BTreeSet<String>>,
}

impl Entitled {
    fn to(action: &str, governance: &Governance) -> Self {
        let all = &governance.tenants;
        let tenants = all.keys().filter(|tenant| governance.entitles(tenant, action));
        Self {
            namespace: namespace(action).into(),
            tenants: (!all.is_empty()).then(|| tenants.cloned().collect()),
        }
    }

    fn refusal(&self, actor: &Actor) -> Option<Stopped> {
        let detail = match actor.tenant.as_str() {
            tenant if self.tenants.as_ref()?.contains(tenant) => return None,
            "" => format!("client `{}` has no tenant", actor.client),
            tenant => format!("tenant `{tenant}` is not entitled to `{}`", self.namespace),
        };
        Some(Stopped::new(Fault::Forbidden, "not_entitled", detail))
    }
}
