//! Behaviour, through the real binary, the library and real brokers. It is one test binary,
//! because each takes long to link.

mod support;

mod commands;
mod languages;
mod library;
mod mqtt;
mod reload;
mod stages;
mod trust;
mod versions;
