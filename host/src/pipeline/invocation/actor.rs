//! Who asks for an action.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

/// A client, as it was when `auth` let it in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Actor {
    pub client: SmolStr,
    /// Empty if the node has tenants, and the client is of none.
    pub tenant: SmolStr,
    #[serde(rename = "type")]
    pub actor_type: ActorType,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub roles: Vec<SmolStr>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub permissions: Vec<SmolStr>,
}

impl Actor {
    /// The metadata that tells each stage's state of one tenant from that of another.
    pub const TENANT: &str = "auth.tenant";
    /// The tenant of a node that has none configured.
    pub const ONLY_TENANT: &str = "default";
}

/// What sort of caller a client is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum ActorType {
    /// A human being. Only these need an action's roles and permissions.
    #[default]
    Person,
    /// A program that decides for itself.
    Agent,
    /// One of your own services.
    System,
    /// Someone else's.
    ExternalSystem,
}

impl ActorType {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Person => "person",
            Self::Agent => "agent",
            Self::System => "system",
            Self::ExternalSystem => "external-system",
        }
    }
}
