//! Compiles a file on threads of its own, which the caller can walk away from.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use wasmtime::Engine;
use wasmtime::component::Component;

use super::log::printable;
use super::{LoadError, Runtime, StageFile, binary};
use crate::pipeline::{STAGE_STACK, panicked};

const LOOK_FOR_A_STOP: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// Nothing flows until the compile is done.
    Normal,
    /// Traffic has the cores first.
    Low,
}

/// Compiles a component, or a core module that carries its WIT. None of its code runs.
///
/// The compiler cannot be interrupted. If the node stops, it finishes unheard or ends with the
/// process. The pool lasts for one file, so an idle node has no threads or memory tied up in it.
pub(super) fn compile(
    runtime: &Runtime,
    file: &StageFile,
    priority: Priority,
) -> Result<Component, LoadError> {
    let pool = rayon::ThreadPoolBuilder::new()
        .thread_name(|_| "compile".into())
        .stack_size(STAGE_STACK)
        .start_handler(move |_| priority.apply_to_this_thread())
        .build()
        .map_err(|error| LoadError::Unsupported(format!("no thread can be started: {error}")))?;
    let (engine, (answer, answered)) = (runtime.linker.engine().clone(), mpsc::channel());
    let bytes = file.bytes.clone();
    pool.spawn(move || drop(answer.send(guarded(&engine, &bytes))));
    loop {
        match answered.recv_timeout(LOOK_FOR_A_STOP) {
            Ok(compiled) => return compiled,
            Err(RecvTimeoutError::Timeout) if !runtime.control.is_draining() => {}
            Err(_) => return Err(LoadError::Stopped),
        }
    }
}

/// The encoder and the compiler assert much about their input, and this is anyone's file.
fn guarded(engine: &Engine, bytes: &[u8]) -> Result<Component, LoadError> {
    let unguarded = || {
        let binary = binary::component(bytes)?;
        Component::from_binary(engine, &binary).map_err(|error| {
            let unsupported = || LoadError::Unsupported(printable(&error.root_cause().to_string()));
            binary::validate(&binary).err().unwrap_or_else(unsupported)
        })
    };
    catch_unwind(AssertUnwindSafe(unguarded))
        .unwrap_or_else(|panic| Err(LoadError::Unsupported(printable(panicked(&*panic).detail()))))
}

impl Priority {
    pub fn apply_to_this_thread(self) {
        /// About a tenth of a contested core, so that a reload ends on a saturated node too.
        const NICER_BY: i32 = 10;
        // Elsewhere the nice value belongs to the whole process.
        if self == Self::Low && cfg!(target_os = "linux") {
            let _ = rustix::process::nice(NICER_BY);
        }
    }
}
