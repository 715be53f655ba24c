//! What all Wasm stages of a node share.

use std::num::NonZeroUsize;
use std::sync::Arc;

use wasmtime::component::Linker;
use wasmtime::{Config, Engine, WasmBacktraceDetails};

use super::deadline::Ticker;
use super::host::{self, Host};
use super::limits::MAX_STACK;
use super::{http, waits};
use crate::pipeline::Control;

const BACKTRACE_FRAMES: usize = 8;

/// The compiler, the imports on offer, and the clock behind deadlines. Cloning one is cheap.
#[derive(Clone)]
pub(crate) struct Runtime {
    pub(super) linker: Arc<Linker<Host>>,
    pub(super) ticker: Ticker,
    pub(super) control: Arc<Control>,
}

impl Runtime {
    /// Every call is interrupted once `control` halts.
    pub fn new(control: Arc<Control>) -> Result<Self, String> {
        Self::build(control).map_err(|error| format!("cannot run WebAssembly here: {error:#}"))
    }

    fn build(control: Arc<Control>) -> wasmtime::Result<Self> {
        let engine = Engine::new(
            Config::new()
                .consume_fuel(true)
                .epoch_interruption(true)
                .concurrency_support(false)
                .max_wasm_stack(MAX_STACK.bytes())
                .wasm_backtrace_details(WasmBacktraceDetails::Disable)
                .wasm_backtrace_max_frames(NonZeroUsize::new(BACKTRACE_FRAMES)),
        )?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_sync(&mut linker)?;
        waits::add_to_linker(&mut linker)?;
        http::add_to_linker(&mut linker)?;
        host::add_to_linker(&mut linker)?;
        Ok(Self { linker: Arc::new(linker), ticker: Ticker::start(&engine)?, control })
    }
}
