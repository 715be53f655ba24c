//! Where another node listens.

use super::Origin;
use crate::connectors::Tls;

/// A peer that has a `url`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Peer {
    pub url: Origin,
    pub tls: Tls,
}

impl Peer {
    /// Where it takes envelopes.
    pub(super) const PATH: &str = "/mesh/message";
}
