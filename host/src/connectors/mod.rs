//! Inputs and destinations, one protocol to a module.

mod endpoint;
mod format;
mod hop;
pub(crate) mod http;
mod lines_in;
mod lines_out;
pub(crate) mod mqtt;

pub(crate) use endpoint::{Address, Source, Target};
pub(crate) use format::Format;
pub(crate) use hop::Hop;
pub(crate) use lines_in::{Feed, read_lines};
pub(crate) use lines_out::{Append, Stdout};
