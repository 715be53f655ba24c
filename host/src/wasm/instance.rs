//! One running copy of a program, and calls into it under its limits.

use std::fmt::Write;
use std::sync::Arc;

use wasmtime::component::{ResourceTableError, TypedFunc};
use wasmtime::{Store, Trap, WasmBacktrace};
use wasmtime_wasi::I32Exit;

use super::deadline::Deadline;
use super::host::{Answer, Host};
use super::http::{Gate, Http};
use super::limits::{MAX_HANDLES, MAX_RESOURCES, MAX_STACK, max_transfer};
use super::loan::{Loan, lend};
use super::log::{Log, printable};
use super::memory::Memory;
use super::program::Done;
use super::wasi::Wasi;
use super::{Limits, Program};
use crate::message::Message;
use crate::pipeline::{Context, Failure, Reason, Verdict};
use crate::settings::Size;

/// wasmtime has no public type for this error.
const TRANSFER_REFUSED: &str = "fuel allocated for hostcalls has been exhausted";

#[derive(Clone, Copy)]
pub(super) enum Call {
    Process,
    Tick { closing: bool },
}

pub(super) struct Instance {
    sandbox: Sandbox,
    process: TypedFunc<(&'static [u8],), (Answer,)>,
    tick: Option<TypedFunc<(bool,), Done>>,
}

impl Instance {
    /// Instantiates and runs `init`, as one call.
    pub fn start(
        program: &Program,
        config: &str,
        limits: &Limits,
        log: &Arc<Log>,
        gate: &Arc<Gate>,
        cx: &mut Context<'_>,
    ) -> Result<Self, Failure> {
        let mut sandbox = Sandbox::new(program, limits, log, gate, cx.env().max_message);
        let exports = &program.exports;
        let (done, process, tick) = sandbox.enter(cx, 0, |store| {
            let instance = program.pre.instantiate(&mut *store)?;
            let init = instance.get_typed_func::<(&str,), Done>(&mut *store, exports.init)?;
            let process = instance.get_typed_func(&mut *store, exports.process)?;
            let tick = exports.tick.map(|tick| instance.get_typed_func(&mut *store, tick));
            Ok((init.call(store, (config,))?.0, process, tick.transpose()?))
        })?;
        done.or_else(|text| Err(Failure::stage_error(sandbox.unless_starved(text)?)))?;
        let host = sandbox.store.data_mut();
        host.in_init = false;
        host.memory.end_init();
        Ok(Self { sandbox, process, tick })
    }

    /// After an error, the instance must not be called again.
    #[inline]
    pub fn call(&mut self, call: Call, cx: &mut Context<'_>) -> Result<Verdict, Failure> {
        let answer = match (call, self.tick) {
            (Call::Process, _) => {
                // Keeps the payload alive, uncopied, while the guest may replace it.
                let message = Message::clone(cx);
                let (process, payload) = (self.process, message.payload());
                self.sandbox.enter(cx, payload.len(), |store| process.call(store, (payload,)))?.0
            }
            (Call::Tick { closing }, Some(tick)) => {
                let (done,) = self.sandbox.enter(cx, 0, |store| tick.call(store, (closing,)))?;
                done.map_or_else(Answer::Fail, |()| Answer::Continue)
            }
            (Call::Tick { .. }, None) => Answer::Continue,
        };
        Ok(match answer {
            Answer::Continue => Verdict::Continue,
            Answer::Drop(reason) => Verdict::drop(reason),
            Answer::Fail(text) => Verdict::fail(self.sandbox.unless_starved(text)?),
        })
    }

    /// Asked once after each call.
    #[inline]
    pub fn is_leaking(&mut self) -> bool {
        self.sandbox.store.data_mut().memory.is_leaking()
    }

    #[inline]
    pub fn is_cluttered(&self) -> bool {
        self.sandbox.store.data().cluttered
    }

    /// What the last call burnt.
    #[inline]
    pub fn fuel(&self) -> u64 {
        self.sandbox.store.get_fuel().map_or(0, |left| self.sandbox.fuel.saturating_sub(left))
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.sandbox.store.data().memory.used()
    }

    /// Whether the last call edited, emitted, flushed, warned, wrote state or sent a request.
    pub fn acted(&self) -> bool {
        self.sandbox.store.data().acted
    }
}

struct Sandbox {
    store: Store<Host>,
    limits: Limits,
    /// What the last call was given.
    fuel: u64,
}

impl Sandbox {
    fn new(
        program: &Program,
        limits: &Limits,
        log: &Arc<Log>,
        gate: &Arc<Gate>,
        max_message: usize,
    ) -> Self {
        let runtime = &program.runtime;
        let host = Host {
            loan: Loan::default(),
            in_init: true,
            acted: false,
            cluttered: false,
            memory: Memory::new(limits.memory),
            deadline: Deadline::new(
                limits.deadline,
                runtime.ticker.clone(),
                runtime.control.clone(),
            ),
            log: log.clone(),
            wasi: Wasi::new(log),
            http: Http::new(gate.clone()),
        };
        let mut store = Store::new(program.pre.engine(), host);
        store.limiter(|host| &mut host.memory);
        store.set_hostcall_fuel(max_transfer(max_message).bytes());
        store.set_max_component_handles(MAX_HANDLES);
        // Due at once, so that its first code asks for a tick. Each tick then asks for the next.
        store.set_epoch_deadline(0);
        store.epoch_deadline_callback(|mut store| Ok(store.data_mut().deadline.on_tick()?));
        Self { store, limits: limits.clone(), fuel: 0 }
    }

    /// All guest code runs in here.
    #[inline]
    fn enter<T>(
        &mut self,
        cx: &mut Context<'_>,
        payload: usize,
        work: impl FnOnce(&mut Store<Host>) -> wasmtime::Result<T>,
    ) -> Result<T, Failure> {
        let host = self.store.data_mut();
        host.acted = false;
        host.memory.begin_call();
        host.deadline.begin_call(cx.cancellation());
        let fuel = self.limits.fuel_for(payload);
        self.fuel = fuel;
        let done = self.store.set_fuel(fuel).and_then(|()| lend(&mut self.store, cx, work));
        self.store.data_mut().end_requests();
        match done {
            Ok(done) => {
                self.store.data().log.end_call();
                Ok(done)
            }
            Err(error) => Err(self.explain(&error, fuel)),
        }
    }

    #[cold]
    fn explain(&self, error: &wasmtime::Error, fuel: u64) -> Failure {
        let log = &self.store.data().log;
        // The host stopped it, so nothing that it wrote was about its end.
        let stopped = error.downcast_ref::<Failure>().cloned();
        if let Some(failure) = stopped.or_else(|| self.exceeded(error, fuel)) {
            log.end_call();
            return failure;
        }
        let words = log.last_words();
        if self.store.data().memory.refused() {
            return self.out_of_memory(&words);
        }
        let cause = match (error.downcast_ref::<Trap>(), error.downcast_ref::<I32Exit>()) {
            (Some(Trap::StackOverflow), _) => format!("the stage overflowed its {MAX_STACK} stack"),
            (_, Some(I32Exit(status))) => format!("the stage exited with status {status}"),
            _ => error.root_cause().to_string(),
        };
        if words.is_empty() {
            Failure::new(Reason::Trap, printable(&(cause + &named_frames(error))))
        } else {
            Failure::new(Reason::Trap, format_args!("{words} ({})", printable(&cause)))
        }
    }

    fn exceeded(&self, error: &wasmtime::Error, fuel: u64) -> Option<Failure> {
        let (reason, detail) = if error.downcast_ref() == Some(&Trap::OutOfFuel) {
            (Reason::OutOfFuel, format!("the stage used up its `fuel` of {fuel}"))
        } else if matches!(error.downcast_ref(), Some(ResourceTableError::Full)) {
            (Reason::OutOfMemory, format!("the stage holds over {MAX_RESOURCES} WASI resources"))
        } else if error.root_cause().to_string().contains(TRANSFER_REFUSED) {
            let limit = Size(self.store.hostcall_fuel() as u64);
            (Reason::TooLarge, format!("the stage handed the host over {limit} at once"))
        } else {
            return None;
        };
        Some(Failure::new(reason, detail))
    }

    /// Some guests turn a refusal of memory into an error of their own.
    fn unless_starved(&self, text: String) -> Result<String, Failure> {
        match self.store.data().memory.refused() {
            true => Err(self.out_of_memory(&printable(&text))),
            false => Ok(text),
        }
    }

    fn out_of_memory(&self, words: &str) -> Failure {
        let (limit, colon) = (self.limits.memory, if words.is_empty() { "" } else { ": " });
        let detail =
            format_args!("the stage needs more than its `memory` of {limit}{colon}{words}");
        Failure::new(Reason::OutOfMemory, detail)
    }
}

/// Where it trapped, if the file still has the names of its functions.
fn named_frames(error: &wasmtime::Error) -> String {
    let frames = error.downcast_ref::<WasmBacktrace>().map_or(&[][..], WasmBacktrace::frames);
    let mut text = String::new();
    for name in frames.iter().filter_map(|frame| frame.func_name()) {
        let _ = write!(text, ", {} `{name}`", if text.is_empty() { "in" } else { "from" });
    }
    text
}
