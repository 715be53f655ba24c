//! Behaviour, through the real binary, the library and real brokers. It is one test binary,
//! because each takes long to link.

mod support;

mod actions;
mod commands;
mod dead_letters;
mod docs;
mod failure;
mod fleet;
mod flow;
mod gossip;
mod graph;
mod http_in;
mod http_out;
mod languages;
mod layout;
mod library;
#[cfg(target_os = "linux")]
mod limits;
mod lineage;
mod mqtt;
mod observing;
mod outages;
mod releases;
mod reload;
mod stages;
mod streams;
mod trust;
mod versions;
