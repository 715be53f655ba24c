//! Seeing inside a running node.

mod metrics;
mod top;
mod traces;
