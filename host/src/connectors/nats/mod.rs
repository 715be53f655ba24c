//! NATS JetStream, as an input, a destination and a store that several nodes share.

mod link;
mod settings;
mod subject;

pub(crate) use link::Link;
pub(crate) use settings::{Label, Settings, Subscription, is_url};
pub(crate) use subject::{Filter, check_subject, loops};
