//! What `on-error` makes of a failure.
