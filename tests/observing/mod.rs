//! Seeing inside a running node.

mod capture;
mod explain;
mod logs;
mod metrics;
mod page;
mod replay;
mod tap;
mod top;
mod traces;
