//! A host for signed message pipelines with sandboxed WebAssembly stages.

#![warn(missing_docs)]

mod connectors;
mod ledger;
mod message;
mod pipeline;
mod settings;
mod wasm;

pub use message::{Id, KeyError, Message, PublicKey};
pub use pipeline::{Context, Failure, Harness, Outcome, Reason, Stage, Trial, Verdict};
