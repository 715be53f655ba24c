//! The table `[clients]`, and which of them a request comes from.

use http::HeaderMap;
use http::header::{AUTHORIZATION, SEC_WEBSOCKET_PROTOCOL};
use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::request::listed;
use crate::pipeline::invocation::{Actor, ActorType};
use crate::settings::{Grant, List, Name, Secret};

/// A program that may post to this node.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
#[schemars(rename = "Client")]
pub(crate) struct ClientSettings {
    /// What it sends as `Authorization: Bearer TOKEN`.
    pub token: Secret,
    /// The tenant that it acts for, if the node has any.
    pub tenant: Option<Name>,
    /// What sort of caller it is. The default is "person".
    #[serde(default)]
    pub actor_type: ActorType,
    /// Its roles, for `permit` and for policies.
    #[serde(default)]
    pub roles: List<Grant>,
    /// Its permissions, likewise. With "operate", it may see the metrics, the status and the page.
    #[serde(default)]
    pub permissions: List<Grant>,
}

impl ClientSettings {
    /// Empty if the node has tenants, and it is of none.
    pub fn tenant(&self, has_tenants: bool) -> &str {
        let unset = if has_tenants { "" } else { Actor::ONLY_TENANT };
        self.tenant.as_ref().map_or(unset, |name| &name.0)
    }

    pub fn check_token(&self) -> Result<(), &'static str> {
        match self.token.expose().as_bytes() {
            [] => Err("a token cannot be empty"),
            token if token.iter().all(u8::is_ascii_graphic) => Ok(()),
            _ => Err("a token must be printable ASCII, with no space or line break"),
        }
    }
}

/// Hashes are compared, so that the time taken tells nothing of a token, not even its length.
pub(crate) struct Tokens {
    hashes: Vec<(String, [u8; 32])>,
    operators: Vec<String>,
}

impl Tokens {
    pub fn of<'c>(clients: impl IntoIterator<Item = (&'c String, &'c ClientSettings)>) -> Self {
        let mut tokens = Self { hashes: Vec::new(), operators: Vec::new() };
        for (name, client) in clients {
            tokens.hashes.push((name.clone(), Sha256::digest(client.token.expose()).into()));
            if client.permissions.0.iter().any(|permission| permission.0 == "operate") {
                tokens.operators.push(name.clone());
            }
        }
        tokens
    }

    pub fn may_operate(&self, client: &str) -> bool {
        self.operators.iter().any(|name| name == client)
    }

    pub fn client(&self, headers: &HeaderMap) -> Option<&str> {
        self.owner(&bearer(headers).or_else(|| offered_token(headers))?)
    }

    pub fn owner(&self, token: &[u8]) -> Option<&str> {
        let given = Sha256::digest(token);
        let mut found = None;
        for (name, hash) in &self.hashes {
            if hash[..].ct_eq(&given[..]).into() {
                found = Some(name.as_str());
            }
        }
        found
    }
}

pub(super) fn has_token(headers: &HeaderMap) -> bool {
    bearer(headers).is_some() || offered_token(headers).is_some()
}

fn bearer(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_start().into())
}

/// A browser cannot set a WebSocket's headers, so it offers the subprotocols `bearer, TOKEN`.
pub(super) fn offered_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let token = listed(headers, SEC_WEBSOCKET_PROTOCOL).skip_while(|it| *it != "bearer").nth(1)?;
    Some(percent_decode_str(token).collect())
}
