//! Seeing inside a running node.

mod traces;
