//! Inputs and destinations, one protocol to a module.
