//! The interfaces that a stage imports, bound to its `Context`.

use std::sync::Arc;
use std::time::Duration;

use tracing::Level;
use wasmtime::component::{HasSelf, Linker};
use wasmtime::{Result, ensure};

use super::deadline::Deadline;
use super::http::Http;
use super::loan::Loan;
use super::log::Log;
use super::memory::Memory;
use super::wasi::Wasi;
use crate::pipeline::Context;

mod wit {
    wasmtime::component::bindgen!({ path: "wit", world: "plugin", imports: { default: trappable } });
}

pub(super) use wit::exports::stagehost::stage::stage::Verdict as Answer;
use wit::stagehost::stage::{host, message, state};

/// A read of state that takes longer was waiting for earlier messages to settle. One message
/// at a time would not have met that wait, so it must not decide this one's outcome.
const MAX_READ_CHARGE: Duration = Duration::from_millis(100);

/// The data of an instance's store.
pub(super) struct Host {
    pub loan: Loan,
    pub in_init: bool,
    /// This call has done something to its context or sent a request, and so cannot be run again.
    pub acted: bool,
    /// It has kept so much of past requests that the next might find no room.
    pub cluttered: bool,
    pub memory: Memory,
    pub deadline: Deadline,
    pub log: Arc<Log>,
    pub wasi: Wasi,
    pub http: Http,
}

pub(super) fn add_to_linker(linker: &mut Linker<Host>) -> Result<()> {
    wit::Plugin::add_to_linker::<_, HasSelf<_>>(linker, |host| host)
}

impl Host {
    fn in_hand(&self, function: &str) -> Result<()> {
        ensure!(!self.in_init, "`{function}` cannot be called with no message in hand");
        Ok(())
    }

    fn read<T>(&mut self, function: &str, get: impl FnOnce(&mut Context<'_>) -> T) -> Result<T> {
        self.in_hand(function)?;
        self.loan.with(get)
    }

    fn act(&mut self, function: &str, deed: impl FnOnce(&mut Context<'_>)) -> Result<()> {
        self.in_hand(function)?;
        self.acted = true;
        checked(&mut self.loan, deed)
    }

    fn read_state<T>(&mut self, get: impl FnOnce(&mut Context<'_>) -> T) -> Result<T> {
        self.deadline.charging(MAX_READ_CHARGE, || checked(&mut self.loan, get))
    }
}

/// Traps as soon as the call has broken a rule. The error is the `Failure` itself.
fn checked<T>(loan: &mut Loan, work: impl FnOnce(&mut Context<'_>) -> T) -> Result<T> {
    Ok(loan.with(|cx| {
        let done = work(cx);
        cx.check().map(|()| done)
    })??)
}

fn owned<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<(String, String)> {
    pairs.map(|(name, value)| (name.into(), value.into())).collect()
}

impl message::Host for Host {
    fn id(&mut self) -> Result<Option<String>> {
        self.read("message.id", |cx| cx.has_id().then(|| cx.id().to_string()))
    }

    fn kind(&mut self) -> Result<String> {
        self.read("message.kind", |cx| cx.kind().into())
    }

    fn version(&mut self) -> Result<u32> {
        self.read("message.version", |cx| cx.version())
    }

    fn from_id(&mut self) -> Result<String> {
        self.read("message.from-id", |cx| cx.from_id().into())
    }

    fn to_id(&mut self) -> Result<Option<String>> {
        self.read("message.to-id", |cx| cx.to_id().map(String::from))
    }

    fn timestamp(&mut self) -> Result<u64> {
        self.read("message.timestamp", |cx| cx.timestamp())
    }

    fn content_key(&mut self) -> Result<Option<String>> {
        self.read("message.content-key", |cx| cx.content_key().map(String::from))
    }

    fn in_reply_to(&mut self) -> Result<Option<String>> {
        self.read("message.in-reply-to", |cx| cx.in_reply_to().map(String::from))
    }

    fn verified(&mut self) -> Result<bool> {
        self.read("message.verified", |cx| cx.verified())
    }

    fn signature(&mut self) -> Result<Option<Vec<u8>>> {
        self.read("message.signature", |cx| cx.signature().map(Vec::from))
    }

    fn signed_bytes(&mut self) -> Result<Vec<u8>> {
        self.read("message.signed-bytes", |cx| cx.signed_bytes())
    }

    fn set_payload(&mut self, payload: Vec<u8>) -> Result<()> {
        self.act("message.set-payload", |cx| cx.set_payload(payload))
    }

    fn set_kind(&mut self, kind: String) -> Result<()> {
        self.act("message.set-kind", |cx| cx.set_kind(&kind))
    }

    fn set_version(&mut self, version: u32) -> Result<()> {
        self.act("message.set-version", |cx| cx.set_version(version))
    }

    fn set_to_id(&mut self, node: Option<String>) -> Result<()> {
        self.act("message.set-to-id", |cx| cx.set_to_id(node.as_deref()))
    }

    fn set_content_key(&mut self, key: Option<String>) -> Result<()> {
        self.act("message.set-content-key", |cx| cx.set_content_key(key.as_deref()))
    }

    fn set_in_reply_to(&mut self, id: Option<String>) -> Result<()> {
        self.act("message.set-in-reply-to", |cx| cx.set_in_reply_to(id.as_deref()))
    }

    fn header(&mut self, name: String) -> Result<Option<String>> {
        self.read("message.header", |cx| cx.header(&name).map(String::from))
    }

    fn headers(&mut self) -> Result<Vec<(String, String)>> {
        self.read("message.headers", |cx| owned(cx.headers()))
    }

    fn set_header(&mut self, name: String, value: Option<String>) -> Result<()> {
        self.act("message.set-header", |cx| cx.set_header(&name, value.as_deref()))
    }

    fn meta(&mut self, name: String) -> Result<Option<String>> {
        self.read("message.meta", |cx| cx.meta(&name).map(String::from))
    }

    fn metadata(&mut self) -> Result<Vec<(String, String)>> {
        self.read("message.metadata", |cx| owned(cx.metadata()))
    }

    fn set_meta(&mut self, name: String, value: Option<String>) -> Result<()> {
        self.act("message.set-meta", |cx| cx.set_meta(&name, value.as_deref()))
    }

    fn warn(&mut self, reason: String) -> Result<()> {
        self.act("message.warn", |cx| cx.warn(&reason))
    }

    fn emit(
        &mut self,
        payload: Vec<u8>,
        kind: Option<String>,
        meta: Vec<(String, String)>,
    ) -> Result<()> {
        let meta = meta.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        self.act("message.emit", |cx| cx.emit_with(payload, kind.as_deref(), meta))
    }

    fn flush(&mut self) -> Result<()> {
        self.in_hand("message.flush")?;
        self.acted = true;
        self.log.release();
        Ok(self.deadline.charging(Duration::ZERO, || self.loan.with(|cx| cx.flush()))??)
    }
}

impl state::Host for Host {
    fn get(&mut self, key: String) -> Result<Option<Vec<u8>>> {
        self.read_state(|cx| cx.state_get(&key))
    }

    fn set(&mut self, key: String, value: Vec<u8>, ttl_ms: Option<u64>) -> Result<()> {
        self.act("state.set", |cx| cx.state_set(&key, value, ttl_ms.map(Duration::from_millis)))
    }

    fn delete(&mut self, key: String) -> Result<()> {
        self.act("state.delete", |cx| cx.state_delete(&key))
    }

    fn keys(&mut self, prefix: String, after: Option<String>, limit: u32) -> Result<Vec<String>> {
        self.read_state(|cx| cx.state_keys(&prefix, after.as_deref(), limit as usize))
    }
}

impl host::Host for Host {
    fn log(&mut self, level: host::Level, text: String) -> Result<()> {
        let level = match level {
            host::Level::Trace => Level::TRACE,
            host::Level::Debug => Level::DEBUG,
            host::Level::Info => Level::INFO,
            host::Level::Warn => Level::WARN,
            host::Level::Error => Level::ERROR,
        };
        self.log.say(level, &text);
        Ok(())
    }

    fn now(&mut self) -> Result<u64> {
        self.loan.with(|cx| cx.now())
    }

    fn personality(&mut self, name: String) -> Result<Option<u8>> {
        self.loan.with(|cx| cx.personality(&name))
    }
}
