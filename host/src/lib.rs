//! A host for signed message pipelines with sandboxed WebAssembly stages.
//!
//! Start at [`Node`] to embed one, at [`Stage`] to write a native stage, and at [`Harness`]
//! to test a stage alone.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod cli;
mod config;
mod connectors;
mod ledger;
mod message;
mod node;
mod observe;
mod pipeline;
#[cfg(fuzzing)]
pub mod properties;
#[cfg(all(test, not(fuzzing)))]
mod properties;
mod settings;
mod stages;
mod text;
mod toolchain;
mod wasm;

pub use config::{Base, Config, ConfigBuilder, ConfigError, Problem};
pub use message::{Id, KeyError, Message, PublicKey};
pub use node::{
    Emitter, Error, Execution, Node, NodeBuilder, Pending, Pipeline, Reloaded, Subscription,
    Summary,
};
pub use observe::{Counts, Events};
pub use pipeline::invocation::{Action, Invocation, Status};
pub use pipeline::{Context, Failure, Harness, Outcome, Reason, Replicated, Stage, Trial, Verdict};
pub use pipeline::{Event, Phase};
