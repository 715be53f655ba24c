//! Inputs and destinations, one protocol to a module.

pub(crate) mod mqtt;
