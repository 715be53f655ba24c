//! HTTP and HTTPS.

mod client;
mod origin;
mod peer;

pub(crate) use client::{Client, Fault, Patience};
pub(crate) use origin::Origin;
pub(crate) use peer::Peer;
