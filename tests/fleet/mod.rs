//! Several nodes on one stream: NATS, and shared subscriptions.

mod bus;
mod cluster;
mod credentials;
mod inputs;
mod outputs;
mod security;
mod settings;
mod mqtt;
mod shared;
mod warnings;
mod dedupe;
mod rollout;
mod example;
