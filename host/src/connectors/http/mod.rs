//! HTTP and HTTPS.

mod bundle;
mod client;
mod endpoint;
mod origin;
mod peer;
mod poster;
mod secrets;
pub(crate) mod server;
mod webhook;

pub(crate) use bundle::{BundlePoster, Untaken};
pub(crate) use client::{Body, Client, Fault, Patience};
pub(crate) use endpoint::{Endpoint, Mishap, Miss};
pub(crate) use hyper::body::Frame;
pub(crate) use origin::Origin;
pub(crate) use peer::Peer;
pub(crate) use poster::Poster;
pub(crate) use webhook::{Headers, Verb, Webhook};
