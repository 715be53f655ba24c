//! The library, as a program that embeds a node uses it.
