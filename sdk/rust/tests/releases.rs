//! Each release's stage is compiled and run against today's SDK. See tests/releases/README.md.

#![allow(clippy::all, deprecated, reason = "a released program is never edited")]

// Included, so that rustfmt leaves them alone.
mod v0_1_0 {
    include!("../../../tests/releases/0.1.0/sdk.rs");
}
