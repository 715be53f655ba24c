//! `adapters`: calls outside systems, one after another, once the change is committed.

mod breaker;
mod line;
mod settings;

use std::fmt;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;

use line::{Line, Matter, News};
pub(crate) use settings::Adapter;

use super::{Build, Built, Site, fallible};
use crate::message::Message;
use crate::pipeline::invocation::{AdapterCall, CallStatus, Ulid, Wait};
use crate::pipeline::{Context, Failure, Verdict};
use crate::settings::List;

/// Calls to outside systems, which are made in this order.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "Adapters")]
pub(crate) struct Settings {
    pub adapters: List<Adapter>,
    #[serde(skip)]
    running: Running,
}

/// Each worker of a pipeline builds its own stage, and all must share the slots and breakers.
#[derive(Clone, Default)]
struct Running(Arc<Mutex<Weak<Adapters>>>);

struct Adapters(Vec<Line>);

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        let mut running = self.running.0.lock();
        let adapters = running.upgrade().unwrap_or_else(|| {
            let lines = self.adapters.0.iter().map(|it| Line::new(it, &site.env().pipeline));
            Arc::new(Adapters(lines.collect()))
        });
        *running = Arc::downgrade(&adapters);
        fallible(move |cx| {
            // An answer is committed before a later stage runs, or a crash there would lose it.
            let must_commit = cx.underway()?.answer.is_some() && !cx.is_rest_harmless();
            let wait = adapters.go_on(cx)?.or(must_commit.then_some(Wait::Nothing));
            Ok(wait.map_or(Verdict::Continue, |wait| cx.suspend(wait)))
        })
    }
}

impl PartialEq for Running {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Debug for Running {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl Adapters {
    /// Goes through the calls until one must wait.
    fn go_on(&self, cx: &mut Context<'_>) -> Result<Option<Wait>, Failure> {
        let (env, result, message) = (cx.env().clone(), cx.shared_payload(), Message::clone(cx));
        let underway = cx.underway()?;
        let (answer, mut slot) = match underway.take_answer() {
            Some(News::Answer(answer)) => (Some(answer), None),
            Some(News::Turn(slot)) => (None, Some(slot)),
            None => (None, None),
        };
        let record = &mut underway.record;
        // Only the last call can be pending.
        let mut open = record.facts.adapters.pop_if(|call| call.status == CallStatus::Pending);
        if let Some(call) = &mut open {
            let retry = self.line(&call.name).and_then(|line| line.adapter.retry);
            Line::hear(call, answer, retry, env.clock.now());
        }
        loop {
            let next = || {
                let is_new = |line: &&Line| {
                    record.facts.adapters.iter().all(|it| it.name != line.adapter.name)
                };
                let Adapter { name, retry, .. } = &self.0.iter().find(is_new)?.adapter;
                Some(AdapterCall::new(Ulid::new(Ulid::ADAPTER, &env.clock), name, retry.is_some()))
            };
            let Some(mut call) = open.take().or_else(next) else { return Ok(None) };
            let matter = Matter { record, result: &result, env: &env, message: &message };
            let slot = slot.take();
            let wait =
                self.line(&call.name).and_then(|line| line.advance(&mut call, slot, &matter));
            if wait.is_none() {
                // It is still pending if its adapter has left the config.
                call.give_up();
                record.facts.warnings.extend(warning(&call));
            }
            record.facts.adapters.push(call);
            if wait.is_some() {
                return Ok(wait);
            }
        }
    }

    fn line(&self, name: &str) -> Option<&Line> {
        self.0.iter().find(|line| line.adapter.name == name)
    }
}

fn warning(call: &AdapterCall) -> Option<String> {
    let what = match call.status {
        CallStatus::Pending | CallStatus::Succeeded | CallStatus::Skipped => return None,
        CallStatus::Failed | CallStatus::CircuitOpen => "failed",
        CallStatus::Unknown => "may or may not have had its effect",
    };
    let why = call.detail.as_deref().unwrap_or("it has left the config");
    Some(format!("adapter `{}` {what}: {why}", call.name))
}
