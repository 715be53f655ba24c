//! A program as a stage: it keeps one instance, and replaces it when it must.

use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::http::Gate;
use super::instance::{Call, Instance};
use super::log::Log;
use super::{Limits, Program};
use crate::pipeline::{Context, Failure, Reason, Stage, StageFile, Verdict};

/// How many tenants beside the one in hand keep their instance of a stage.
const MAX_RESTING: usize = 31;

pub(crate) struct WasmStage {
    program: Program,
    file: StageFile,
    config: String,
    limits: Limits,
    interval: Option<Duration>,
    log: Arc<Log>,
    gate: Arc<Gate>,
    /// Taken out for each call, so that a panic in the host leaves no half-run instance here.
    instance: Option<Box<Instance>>,
    /// That instance has had a call since `init`.
    used: bool,
    /// In an action, the tenant that it serves.
    tenant: SmolStr,
    /// Those of other tenants, the last used last. A guest's memory must not show one's data to another.
    resting: Vec<(SmolStr, Box<Instance>)>,
    leak_reported: bool,
    fuel: u64,
    memory: usize,
}

impl WasmStage {
    /// Makes the first instance and runs its `init`, under the same limits as any call.
    pub fn start(
        program: &Program,
        config_json: String,
        limits: Limits,
        tick: Option<Duration>,
        cx: &mut Context<'_>,
    ) -> Result<Self, Failure> {
        let log = Arc::new(Log::new(cx));
        let mut stage = Self {
            gate: Arc::new(Gate::new(&limits, log.clone())),
            program: program.clone(),
            file: StageFile::new(program.sha256()),
            config: config_json,
            limits,
            interval: tick,
            log,
            instance: None,
            used: false,
            tenant: SmolStr::default(),
            resting: Vec::new(),
            leak_reported: false,
            fuel: 0,
            memory: 0,
        };
        stage.instance = Some(stage.instantiate(cx)?);
        Ok(stage)
    }

    /// What the last call burnt, if it has not been asked for before.
    pub fn take_fuel(&mut self) -> u64 {
        std::mem::take(&mut self.fuel)
    }

    /// The bytes that it held at the end of the last call. Memory never shrinks within a call.
    pub fn memory(&self) -> usize {
        self.memory
    }

    #[cold]
    fn instantiate(&mut self, cx: &mut Context<'_>) -> Result<Box<Instance>, Failure> {
        self.used = false;
        match Instance::start(&self.program, &self.config, &self.limits, &self.log, &self.gate, cx)
        {
            Ok(instance) => Ok(Box::new(instance)),
            Err(failure) if failure == Failure::halted() => Err(failure),
            Err(failure) => {
                Err(Failure::new(failure.reason(), format_args!("in `init`: {}", failure.detail())))
            }
        }
    }

    #[inline]
    fn call(&mut self, call: Call, cx: &mut Context<'_>) -> Result<Verdict, Failure> {
        if let Some(tenant) = cx.scope().filter(|tenant| *tenant != self.tenant) {
            self.serve(tenant.into(), cx)?;
        }
        loop {
            let mut instance = match self.instance.take() {
                Some(instance) => instance,
                None => {
                    cx.note_restart();
                    self.instantiate(cx)?
                }
            };
            let used = std::mem::replace(&mut self.used, true);
            let answer = instance.call(call, cx);
            (self.fuel, self.memory) = (instance.fuel(), instance.memory());
            cx.note_call(&self.file, self.fuel, self.memory);
            match answer {
                Ok(verdict) => {
                    if instance.is_leaking() {
                        self.report_leak(cx);
                    } else if !instance.is_cluttered() {
                        self.instance = Some(instance);
                    }
                    return Ok(verdict);
                }
                // Earlier calls may be what filled it. A call that has only read can be run
                // again unnoticed, and a fresh instance is not `used`, so this happens once.
                Err(failure)
                    if failure.reason() == Reason::OutOfMemory && used && !instance.acted() => {}
                Err(failure) => return Err(failure),
            }
        }
    }

    /// Puts the instance in hand to rest, and takes up that of `tenant`, whose `init` reads its state.
    fn serve(&mut self, tenant: SmolStr, cx: &mut Context<'_>) -> Result<(), Failure> {
        let own = self.resting.extract_if(.., |(whose, _)| *whose == tenant).next();
        let former = std::mem::replace(&mut self.tenant, tenant);
        self.resting.extend(self.instance.take().filter(|_| self.used).map(|it| (former, it)));
        if self.resting.len() > MAX_RESTING {
            self.resting.remove(0);
        }
        self.used = true;
        self.instance = Some(own.map_or_else(|| self.instantiate(cx), |(_, own)| Ok(own))?);
        Ok(())
    }

    #[cold]
    fn report_leak(&mut self, cx: &Context<'_>) {
        if !std::mem::replace(&mut self.leak_reported, true) {
            tracing::warn!(
                pipeline = %cx.env().pipeline,
                stage = %cx.stage_name(),
                "its memory keeps growing, so it is restarted whenever it nears its `memory` of {}",
                self.limits.memory
            );
        }
    }
}

impl Stage for WasmStage {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.call(Call::Process, cx).unwrap_or_else(Verdict::Fail)
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        if !self.program.has_timer() {
            return Ok(());
        }
        match self.call(Call::Tick { closing }, cx)? {
            Verdict::Fail(failure) => Err(failure),
            _ => Ok(()),
        }
    }

    fn interval(&self) -> Option<Duration> {
        self.interval
    }
}
