//! HTTP and HTTPS.

mod client;
mod origin;

pub(crate) use client::{Client, Fault, Patience, system_roots};
pub(crate) use origin::Origin;
