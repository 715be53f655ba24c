//! Seeing inside a running node.
