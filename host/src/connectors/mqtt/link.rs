//! Who connects to which broker.

use sha2::{Digest, Sha256};
use tokio::runtime::Handle;

use super::BrokerSettings;

/// One pipeline's way to one broker.
#[derive(Clone)]
pub(crate) struct Link {
    pub runtime: Handle,
    pub broker_name: String,
    pub settings: BrokerSettings,
    pub node: String,
    /// Random, and the same after a restart. It tells apart two nodes of one name.
    pub node_id: String,
    pub pipeline: String,
}

#[derive(Clone)]
pub(super) enum Role {
    Input,
    /// Holds the destination's name.
    Output(String),
}

impl Link {
    /// A broker finds a session by this id, so a change to it strands queued messages.
    /// The names are for whoever reads the broker's log; the hash makes it distinct.
    pub(super) fn client_id(&self, role: &Role) -> String {
        let (direction, destination) = match role {
            Role::Input => ("in", ""),
            Role::Output(name) => ("out", name.as_str()),
        };
        let mut hash = Sha256::new();
        for part in [&self.node_id, &self.node, &self.pipeline, &self.broker_name, destination] {
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        }
        let prefix = self.settings.client_id.clone().unwrap_or_else(|| plain(&self.node));
        let hash = hex::encode(&hash.finalize()[..8]);
        format!("{prefix}-{}-{direction}-{hash}", plain(&self.pipeline))
    }
}

fn plain(name: &str) -> String {
    name.chars().take(24).map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect()
}
