//! A stage that does what a script tells it to. README.md lists the ops.

mod http;
mod sandbox;
mod script;
#[cfg(test)]
mod tests;

use std::cell::Cell;

use serde::Deserialize;
use stagehost_sdk::{Message, Result, Verdict};

use script::{Run, Step};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Config {
    init: Vec<Step>,
    process: Option<Vec<Step>>,
    tick: Vec<Step>,
    closing: Vec<Step>,
}

thread_local! {
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

fn init(config: &Config) -> Result {
    // There is no message in init. Scripts get one so that tests can see the host refuse its use.
    without_verdict(&mut Message::in_hand(Vec::new()), &config.init)
}

fn process(message: &mut Message, config: &Config) -> Result<Verdict> {
    CALLS.set(CALLS.get() + 1);
    if let Some(steps) = &config.process {
        return Run::script(message, steps);
    }
    match serde_json::from_slice::<Vec<Step>>(message.payload()) {
        Ok(steps) => Run::script(message, &steps),
        Err(_) => Ok(Verdict::Continue),
    }
}

fn tick(message: &mut Message, config: &Config, closing: bool) -> Result {
    CALLS.set(CALLS.get() + 1);
    let steps = if closing { &config.closing } else { &config.tick };
    without_verdict(message, steps)
}

fn without_verdict(message: &mut Message, steps: &[Step]) -> Result {
    match Run::script(message, steps)? {
        Verdict::Drop(text) | Verdict::Fail(text) => Err(text.into()),
        _ => Ok(()),
    }
}

stagehost_sdk::stage!(process, init = init, tick = tick);
