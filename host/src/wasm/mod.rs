//! Stages that are WebAssembly components. The only place that names wasmtime.
//!
//! A [`Runtime`] compiles a file into a [`Program`], from which any number of [`WasmStage`]s
//! start. Start and call them on a plain thread, never in a tokio task: WASI blocks.

mod binary;
mod deadline;
mod host;
mod instance;
mod limits;
mod load_error;
mod loan;
mod log;
mod memory;
mod program;
mod runtime;
mod stage;
#[cfg(test)]
mod tests;
mod wasi;

pub(crate) use binary::read;
pub(crate) use limits::Limits;
use load_error::LoadError;
pub(crate) use program::Program;
pub(crate) use runtime::Runtime;
pub(crate) use stage::WasmStage;
