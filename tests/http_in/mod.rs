//! HTTP inputs.
