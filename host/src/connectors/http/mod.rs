//! HTTP and HTTPS.

mod bundle;
mod client;
mod origin;
mod peer;
pub(crate) mod server;

pub(crate) use bundle::{BundlePoster, Untaken};
pub(crate) use client::{Client, Fault, Patience};
pub(crate) use origin::Origin;
pub(crate) use peer::Peer;
