//! MQTT 3.1.1 and 5, as an input and as a destination.
//!
//! rumqttc writes the packets, but its event loop is not used. That loop cannot stop reading
//! while it still sends acknowledgements and pings, hangs up on a packet over its limit, and
//! flushes once per request. Incoming packets are framed here too: its readers need a whole
//! packet in memory, and fail on reason codes that brokers really send.

mod acks;
mod copies;
mod decode;
mod encode;
mod filter;
mod flight;
mod input;
mod link;
mod low_water;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod publisher;
mod reason;
mod secure;
mod settings;
mod state;
mod subscriptions;
#[cfg(test)]
mod tests;
mod vigil;
mod wire;

pub(crate) use filter::{Filter, check_topic, loops};
pub(crate) use input::Input;
pub(crate) use link::Link;
pub(crate) use publisher::{Manner, Publisher};
pub(crate) use settings::BrokerSettings;
pub(crate) use state::{State, StateHandle};
pub(crate) use subscriptions::Subscription;
