//! NATS JetStream, as an input, a destination and a store that several nodes share.

mod api;
mod caution;
mod claims;
mod consumer;
mod hand;
mod input;
mod item;
mod link;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod publisher;
mod puller;
mod settings;
mod store;
mod subject;

pub(crate) use claims::{Attempt, Claim, ClaimKey, Claims, Terms};
pub(crate) use input::{Input, Watch};
pub(crate) use link::Link;
pub(crate) use publisher::Publisher;
pub(crate) use settings::{Label, Settings, Subscription, is_url};
pub(crate) use store::{Absence, Listing, ObjectName, Store};
pub(crate) use subject::{Filter, check_subject, loops};
