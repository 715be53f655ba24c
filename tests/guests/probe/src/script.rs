//! The script interpreter.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use stagehost_sdk::host::{self, Level};
use stagehost_sdk::{Message, Result, Verdict, state};

use crate::{CALLS, http, sandbox};

#[derive(Deserialize)]
#[serde(try_from = "Vec<Value>")]
pub struct Step {
    op: String,
    args: Vec<Value>,
}

impl TryFrom<Vec<Value>> for Step {
    type Error = &'static str;

    fn try_from(items: Vec<Value>) -> Result<Self, Self::Error> {
        let mut items = items.into_iter();
        match items.next() {
            Some(Value::String(op)) => Ok(Self { op, args: items.collect() }),
            _ => Err("a step starts with the name of an op"),
        }
    }
}

impl Step {
    /// An argument that is left out reads as null.
    fn arg<T: DeserializeOwned>(&self, index: usize) -> Result<T> {
        T::deserialize(self.args.get(index).unwrap_or(&Value::Null))
            .map_err(|error| format!("argument {} of `{}`: {error}", index + 1, self.op).into())
    }

    fn options(&self, index: usize) -> Result<http::Options> {
        Ok(self.arg::<Option<_>>(index)?.unwrap_or_default())
    }

    fn ttl(&self, index: usize) -> Result<Option<Duration>> {
        Ok(self.arg::<Option<u64>>(index)?.map(Duration::from_millis))
    }
}

pub struct Run<'a> {
    message: &'a mut Message,
    last: Vec<u8>,
}

impl<'a> Run<'a> {
    pub fn script(message: &'a mut Message, steps: &[Step]) -> Result<Verdict> {
        let mut run = Self { message, last: Vec::new() };
        Ok(run.steps(steps)?.unwrap_or(Verdict::Continue))
    }

    fn steps(&mut self, steps: &[Step]) -> Result<Option<Verdict>> {
        for step in steps {
            let verdict = match step.op.as_str() {
                "continue" => Some(Verdict::Continue),
                "drop" => Some(Verdict::Drop(self.text(step, 0)?)),
                "fail" => Some(Verdict::Fail(self.text(step, 0)?)),
                "if-payload" => {
                    let wanted = self.text(step, 0)?;
                    let found = String::from_utf8_lossy(self.message.payload()).contains(&wanted);
                    self.repeat(found.into(), step)?
                }
                "repeat" => self.repeat(step.arg(0)?, step)?,
                _ => self.act(step).map(|()| None)?,
            };
            if verdict.is_some() {
                return Ok(verdict);
            }
        }
        Ok(None)
    }

    fn repeat(&mut self, times: u64, step: &Step) -> Result<Option<Verdict>> {
        let body: Vec<Step> = step.arg(1)?;
        (0..times).find_map(|_| self.steps(&body).transpose()).transpose()
    }

    fn act(&mut self, step: &Step) -> Result {
        let text = |index| self.text(step, index);
        let optional = |index| self.optional(step, index);
        match step.op.as_str() {
            "emit" => {
                let meta: Option<BTreeMap<String, String>> = step.arg(2)?;
                let meta: Vec<_> = meta
                    .iter()
                    .flatten()
                    .map(|(name, value)| (name.as_str(), self.expand_text(value)))
                    .collect();
                let meta: Vec<_> =
                    meta.iter().map(|(name, value)| (*name, value.as_str())).collect();
                self.message.emit_with(self.bytes(step, 0)?, optional(1)?.as_deref(), &meta);
            }
            "emit-bytes" => self.message.emit(vec![b'x'; step.arg(0)?]),
            "flush" => self.message.flush(),
            "warn" => self.message.warn(&text(0)?),
            "state-set" => state::set(&text(0)?, self.bytes(step, 1)?, step.ttl(2)?),
            "state-set-bytes" => state::set(&text(0)?, vec![b'x'; step.arg(1)?], step.ttl(2)?),
            "state-delete" => state::delete(&text(0)?),
            "log" => host::log(level(&text(0)?)?, text(1)?),
            "log-bytes" => host::info("x".repeat(step.arg(0)?)),
            "println" => println!("{}", text(0)?),
            "eprintln" => eprintln!("{}", text(0)?),
            "panic" => panic!("{}", text(0)?),
            "http-start" => http::start(&text(0)?, step.options(1)?)?,
            "http-wait" => http::wait(),
            "http-stall" => http::stall(),
            "trap" => sandbox::trap(),
            "spin" => sandbox::spin(),
            "sleep" => std::thread::sleep(Duration::from_millis(step.arg(0)?)),
            "recurse" => self.last = sandbox::recurse(0).to_string().into(),
            "alloc" => drop(sandbox::allocate(step.arg(0)?)),
            "leak" => std::mem::forget(sandbox::allocate(step.arg(0)?)),
            "exit" => std::process::exit(step.arg::<Option<i32>>(0)?.unwrap_or(0)),
            op if op.starts_with("set-") => self.edit(step)?,
            _ => self.last = self.read(step)?,
        }
        Ok(())
    }

    fn edit(&mut self, step: &Step) -> Result {
        match step.op.as_str() {
            "set-payload" => self.message.set_payload(self.bytes(step, 0)?),
            "set-payload-bytes" => self.message.set_payload(vec![b'x'; step.arg(0)?]),
            "set-kind" => self.message.set_kind(&self.text(step, 0)?),
            "set-version" => self.message.set_version(step.arg(0)?),
            "set-to-id" => self.message.set_to_id(self.optional(step, 0)?.as_deref()),
            "set-content-key" => self.message.set_content_key(self.optional(step, 0)?.as_deref()),
            "set-in-reply-to" => self.message.set_in_reply_to(self.optional(step, 0)?.as_deref()),
            "set-header" => {
                self.message.set_header(&self.text(step, 0)?, self.optional(step, 1)?.as_deref())
            }
            "set-meta" => {
                self.message.set_meta(&self.text(step, 0)?, self.optional(step, 1)?.as_deref())
            }
            op => return Err(format!("no op `{op}`").into()),
        }
        Ok(())
    }

    fn read(&self, step: &Step) -> Result<Vec<u8>> {
        let text = |index| self.text(step, index);
        let value = match step.op.as_str() {
            "state-get" => return Ok(state::get(&text(0)?).unwrap_or_else(|| b"null".into())),
            "state-keys" => {
                let prefix = self.optional(step, 0)?.unwrap_or_default();
                let limit = step.arg::<Option<u32>>(2)?.unwrap_or(1000);
                json!(state::keys(&prefix, self.optional(step, 1)?.as_deref(), limit))
            }
            "count" => {
                let key = text(0)?;
                let count = state::get_json::<u64>(&key)?.unwrap_or(0) + 1;
                state::set_json(&key, &count, None)?;
                json!(count)
            }
            "report" => report(self.message),
            "header" => json!(self.message.header(&text(0)?)),
            "meta" => json!(self.message.meta(&text(0)?)),
            "calls" => json!(CALLS.get()),
            "now" => json!(host::now()),
            "personality" => json!(host::personality(&text(0)?)),
            "wasi" => sandbox::wasi(self.optional(step, 0)?.as_deref().unwrap_or("Cargo.toml")),
            "http" => json!(http::fetch(&text(0)?, step.options(1)?)),
            "http-finish" => json!(http::finish()),
            "random" => {
                let mut bytes = vec![0; step.arg(0)?];
                getrandom::fill(&mut bytes).map_err(|error| error.to_string())?;
                json!(hex::encode(bytes))
            }
            op => return Err(format!("no op `{op}`").into()),
        };
        Ok(match value {
            Value::String(text) => text.into(),
            other => other.to_string().into(),
        })
    }

    fn bytes(&self, step: &Step, index: usize) -> Result<Vec<u8>> {
        Ok(self.expand(&step.arg::<String>(index)?))
    }

    fn text(&self, step: &Step, index: usize) -> Result<String> {
        Ok(self.expand_text(&step.arg::<String>(index)?))
    }

    fn optional(&self, step: &Step, index: usize) -> Result<Option<String>> {
        Ok(step.arg::<Option<String>>(index)?.map(|text| self.expand_text(&text)))
    }

    fn expand_text(&self, template: &str) -> String {
        String::from_utf8_lossy(&self.expand(template)).into_owned()
    }

    /// One pass, so that a payload which itself holds `$last` stays as it is.
    fn expand(&self, template: &str) -> Vec<u8> {
        let parts = template.split("$payload").map(|part| {
            part.split("$last").map(str::as_bytes).collect::<Vec<_>>().join(&self.last[..])
        });
        parts.collect::<Vec<_>>().join(self.message.payload())
    }
}

fn level(name: &str) -> Result<Level> {
    Ok(match name {
        "trace" => Level::Trace,
        "debug" => Level::Debug,
        "info" => Level::Info,
        "warn" => Level::Warn,
        "error" => Level::Error,
        _ => return Err(format!("no log level `{name}`").into()),
    })
}

fn report(message: &Message) -> Value {
    json!({
        "id": message.id(),
        "kind": message.kind(),
        "version": message.version(),
        "from-id": message.from_id(),
        "to-id": message.to_id(),
        "timestamp": message.timestamp(),
        "content-key": message.content_key(),
        "in-reply-to": message.in_reply_to(),
        "verified": message.verified(),
        "signature": message.signature().map(hex::encode),
        "signed-bytes": hex::encode(message.signed_bytes()),
        "headers": BTreeMap::from_iter(message.headers()),
        "metadata": BTreeMap::from_iter(message.metadata()),
    })
}
