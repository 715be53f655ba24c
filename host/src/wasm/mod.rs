//! Stages that are WebAssembly components. The only place that names wasmtime.
