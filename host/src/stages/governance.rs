//! The tables that all actions of a node go by.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{policy, transition};
use crate::message::Kinds;
use crate::settings::List;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Governance {
    pub tenants: BTreeMap<String, Tenant>,
    pub policies: BTreeMap<String, policy::Definition>,
    pub machines: BTreeMap<String, transition::Machine>,
}

/// An organisation whose clients share their data.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Tenant {
    /// The namespaces of the actions that it may run, in which `*` stands for any text.
    pub namespaces: List<String>,
}

/// `lending`, in `lending.accept_offer`.
pub(crate) fn namespace(action: &str) -> &str {
    action.split_once('.').map_or(action, |(namespace, _)| namespace)
}

impl Governance {
    pub fn entitles(&self, tenant: &str, action: &str) -> bool {
        match self.tenants.get(tenant) {
            Some(tenant) => Kinds(tenant.namespaces.0.clone()).matches(namespace(action)),
            None => self.tenants.is_empty(),
        }
    }
}
