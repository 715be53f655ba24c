//! Seeing inside a running node.

mod capture;
mod metrics;
mod replay;
mod top;
mod traces;
