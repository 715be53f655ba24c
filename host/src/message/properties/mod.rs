//! Simple models of the envelope, pointers and templates, and checks against them.

pub(crate) mod envelope;
pub(crate) mod pointer;
pub(crate) mod template;
