//! Inputs and destinations, one protocol to a module.

mod condition;
mod format;
mod forms;
mod hop;
pub(crate) mod http;
mod lines_in;
mod lines_out;
pub(crate) mod mqtt;
pub(crate) mod nats;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod source;
mod state;
mod target;
mod tls;
mod tls_faults;

pub(crate) use condition::{Condition, Field};
pub(crate) use format::Format;
pub(crate) use hop::Hop;
pub(crate) use lines_in::{Feed, Framing, Messages, read_lines};
pub(crate) use lines_out::{Append, Stdout};
pub(crate) use source::Source;
pub(crate) use target::{Address, Target};
pub(crate) use tls::Tls;
