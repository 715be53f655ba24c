//! Stages that are WebAssembly components. The only place that names wasmtime.
//!
//! A [`Loader`] turns a [`StageFile`] into a [`Program`], from which any number of [`WasmStage`]s
//! start. Start and call them on a plain thread, never in a tokio task: WASI blocks.

mod binary;
mod cache;
mod compile;
mod deadline;
mod host;
mod http;
mod instance;
mod limits;
mod load_error;
mod loader;
mod loan;
mod log;
mod memory;
mod program;
mod runtime;
mod signature;
mod stage;
#[cfg(test)]
mod tests;
mod waits;
mod wasi;

pub(crate) use binary::{component, read};
pub(crate) use compile::Priority;
pub(crate) use limits::{Limits, MAX_FILE};
pub(crate) use load_error::LoadError;
pub(crate) use loader::Loader;
pub(crate) use log::TARGET as LOG_TARGET;
pub(crate) use program::Program;
use runtime::Runtime;
pub(crate) use signature::StageFile;
pub(crate) use stage::WasmStage;
