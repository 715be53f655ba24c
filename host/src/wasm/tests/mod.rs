//! Real guests through the `Harness`. tests/guests/probe/README.md lists the probe's ops.

mod cache;
mod interface;
mod limits;
mod loading;
mod logs;
mod odd;
mod sandbox;
mod threshold;

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tracing::{Dispatch, Level};
use tracing_subscriber::{filter::Targets, layer::SubscriberExt};

use super::{Limits, LoadError, Priority, Program, Runtime, StageFile, WasmStage};
use crate::message::Message;
use crate::pipeline::{Env, Failure, Harness, Reason, Seat, Slot, Stage, Trial, Verdict};
use crate::settings::{Period, Size};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new(Arc::default()).unwrap());
static PROBE: LazyLock<Program> = LazyLock::new(|| compile(&guest("probe")));
static NOOP: LazyLock<Program> = LazyLock::new(|| compile(&guest("noop")));

const MIB: usize = 1 << 20;

fn guest(name: &str) -> Vec<u8> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../target/guests/{name}.wasm"));
    std::fs::read(path).unwrap_or_else(|why| panic!("{name}.wasm: {why}; run scripts/build-guests"))
}

fn load(bytes: &[u8]) -> Result<Program, LoadError> {
    let file = StageFile::new(bytes.into());
    let component = super::compile::compile(&RUNTIME, &file, Priority::Normal)?;
    Program::link(&RUNTIME, &component, file.sha256.0)
}

fn compile(bytes: &[u8]) -> Program {
    load(bytes).unwrap_or_else(|error| panic!("{error}"))
}

/// No test is to depend on the speed of the machine, unless it sets a deadline of its own.
fn patient() -> Limits {
    Limits { deadline: Period::secs(3600), ..Limits::default() }
}

fn with_fuel(fuel: u64) -> Limits {
    Limits { fuel: Some(fuel), ..patient() }
}

fn with_memory(mib: u64) -> Limits {
    Limits { memory: Size::mib(mib), ..patient() }
}

fn with_deadline(millis: u64) -> Limits {
    Limits { deadline: Period(Duration::from_millis(millis)), ..with_fuel(u64::MAX) }
}

fn seat() -> Seat {
    Seat { name: "under-test".into(), ..Seat::default() }
}

fn slot(stage: impl Stage) -> Slot {
    Slot { seat: seat(), stage: Box::new(stage) }
}

fn start(program: &Program, config: Value, limits: Limits) -> Result<WasmStage, Failure> {
    start_in(&Env::alone(), program, config, limits)
}

fn start_in(
    env: &Env,
    program: &Program,
    config: Value,
    limits: Limits,
) -> Result<WasmStage, Failure> {
    env.aside(&seat(), None, |cx| WasmStage::start(program, config.to_string(), limits, None, cx))
}

fn harness(program: &Program, config: Value, limits: Limits) -> Harness {
    let env = Env::alone();
    Harness::of(vec![slot(start_in(&env, program, config, limits).unwrap())], env)
}

/// A probe that runs each payload as a script.
fn probe(limits: Limits) -> Harness {
    harness(&PROBE, json!({}), limits)
}

fn send(stage: &mut Harness, payload: impl Into<Vec<u8>>) -> Trial {
    stage.process(Message::new("note", payload))
}

fn run(stage: &mut Harness, script: Value) -> Trial {
    send(stage, script.to_string())
}

/// What one reading op gives.
#[track_caller]
fn read(stage: &mut Harness, op: Value) -> String {
    text(&run(stage, json!([op, ["set-payload", "$last"]])))
}

#[track_caller]
fn text(trial: &Trial) -> String {
    assert_eq!(trial.verdict, Verdict::Continue);
    String::from_utf8(trial.message.payload().into()).unwrap()
}

fn payloads(messages: &[Message]) -> Vec<&str> {
    messages.iter().map(|message| str::from_utf8(message.payload()).unwrap()).collect()
}

#[track_caller]
fn assert_fails(verdict: &Verdict, reason: Reason, detail: &str) {
    let matches =
        |failure: &Failure| failure.reason() == reason && failure.detail().contains(detail);
    assert!(verdict.failure().is_some_and(matches), "wanted {reason} with {detail:?}: {verdict:?}");
}

#[track_caller]
fn assert_refused(started: Result<WasmStage, Failure>, reason: Reason, detail: &str) {
    assert_fails(&started.map(drop).into(), reason, detail);
}

/// The lines that `work` logs at `level` and above.
fn logged(level: Level, work: impl FnOnce()) -> Vec<String> {
    #[derive(Clone, Default)]
    struct Buffer(Arc<Mutex<Vec<u8>>>);

    impl std::io::Write for Buffer {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.lock().write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    // While there is only one subscriber, a thread without it can switch a call site off for all.
    static SECOND: LazyLock<Dispatch> = LazyLock::new(|| tracing_subscriber::registry().into());
    LazyLock::force(&SECOND);

    let buffer = Buffer::default();
    let writer = buffer.clone();
    let format = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false);
    let subscriber = format.with_max_level(level).with_writer(move || writer.clone()).finish();
    let ours = Targets::new().with_target("stagehost", level);
    tracing::subscriber::with_default(subscriber.with(ours), work);
    String::from_utf8_lossy(&buffer.0.lock()).lines().map(|line| line.trim().into()).collect()
}
