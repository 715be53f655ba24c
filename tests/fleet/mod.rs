//! Several nodes on one stream: NATS, and shared subscriptions.

mod bus;
mod cluster;
mod credentials;
mod dedupe;
mod example;
mod inputs;
mod mqtt;
mod outputs;
mod rollout;
mod security;
mod settings;
mod shared;
mod warnings;
