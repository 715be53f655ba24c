//! The message in hand.

use serde::{Deserialize, Serialize};

use crate::imports::message as host;
use crate::{Result, pointer};

/// The message in hand. It holds the payload; every other field costs a call to the host
/// when it is read.
#[derive(Debug)]
pub struct Message {
    payload: Vec<u8>,
}

impl Message {
    #[doc(hidden)]
    pub fn in_hand(payload: Vec<u8>) -> Self {
        Self { payload }
    }

    /// The payload's bytes.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// The payload as UTF-8 text.
    pub fn text(&self) -> Result<&str> {
        str::from_utf8(&self.payload)
            .map_err(|error| format!("the payload is not text: {error}").into())
    }

    /// The whole payload, parsed as JSON.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T> {
        serde_json::from_slice(&self.payload).map_err(|error| pointer::explain(&error, ""))
    }

    /// The value at a JSON pointer such as `/a/0/b`, or `None` if it is missing or null.
    /// The rest of the payload is checked to be JSON, but not built.
    pub fn field<'a, T: Deserialize<'a>>(&'a self, pointer: &str) -> Result<Option<T>> {
        pointer::read(&self.payload, pointer)
    }

    /// Replaces the payload.
    pub fn set_payload(&mut self, payload: impl Into<Vec<u8>>) {
        self.payload = payload.into();
        host::set_payload(&self.payload);
    }

    /// Replaces the payload with `value` as JSON.
    pub fn set_json(&mut self, value: &impl Serialize) -> Result {
        self.set_payload(serde_json::to_vec(value)?);
        Ok(())
    }

    /// Its id, once it has one.
    pub fn id(&self) -> Option<String> {
        host::id()
    }

    /// Its kind, such as `sensor:reading`.
    pub fn kind(&self) -> String {
        host::kind()
    }

    /// The version of its kind's schema.
    pub fn version(&self) -> u32 {
        host::version()
    }

    /// The node that sent it.
    pub fn from_id(&self) -> String {
        host::from_id()
    }

    /// The node that it is addressed to.
    pub fn to_id(&self) -> Option<String> {
        host::to_id()
    }

    /// Its time, in nanoseconds since the Unix epoch.
    pub fn timestamp(&self) -> u64 {
        host::timestamp()
    }

    /// The key that it shares with messages of the same content.
    pub fn content_key(&self) -> Option<String> {
        host::content_key()
    }

    /// The id of the message that it answers.
    pub fn in_reply_to(&self) -> Option<String> {
        host::in_reply_to()
    }

    /// Whether the host's `verify` stage has accepted its signature.
    pub fn verified(&self) -> bool {
        host::verified()
    }

    /// The envelope's signature, for a custom check.
    pub fn signature(&self) -> Option<Vec<u8>> {
        host::signature()
    }

    /// The bytes that the signature must sign.
    pub fn signed_bytes(&self) -> Vec<u8> {
        host::signed_bytes()
    }

    /// Every header.
    pub fn headers(&self) -> Vec<(String, String)> {
        host::headers()
    }

    /// All metadata.
    pub fn metadata(&self) -> Vec<(String, String)> {
        host::metadata()
    }

    /// One header. Headers travel with the message and are signed.
    pub fn header(&self, name: &str) -> Option<String> {
        host::header(name)
    }

    /// One item of metadata, which stays on this node.
    pub fn meta(&self, name: &str) -> Option<String> {
        host::meta(name)
    }

    /// Changes its kind.
    pub fn set_kind(&mut self, kind: &str) {
        host::set_kind(kind);
    }

    /// Changes its schema version.
    pub fn set_version(&mut self, version: u32) {
        host::set_version(version);
    }

    /// Sets or clears its recipient.
    pub fn set_to_id(&mut self, to_id: Option<&str>) {
        host::set_to_id(to_id);
    }

    /// Sets or clears its content key.
    pub fn set_content_key(&mut self, key: Option<&str>) {
        host::set_content_key(key);
    }

    /// Sets or clears the id that it answers.
    pub fn set_in_reply_to(&mut self, id: Option<&str>) {
        host::set_in_reply_to(id);
    }

    /// Sets or removes a header.
    pub fn set_header(&mut self, name: &str, value: Option<&str>) {
        host::set_header(name, value);
    }

    /// Sets or removes metadata. A name that the host reserves fails the message with `sealed`.
    pub fn set_meta(&mut self, name: &str, value: Option<&str>) {
        host::set_meta(name, value);
    }

    /// Records a warning on its outcome, and lets it go on.
    pub fn warn(&self, reason: &str) {
        host::warn(reason);
    }

    /// Sends a child to the next stage, whether this message continues or is dropped.
    /// It inherits the kind, headers and metadata as they stand now.
    pub fn emit(&self, payload: impl AsRef<[u8]>) {
        host::emit(payload.as_ref(), None, &[]);
    }

    /// Emits a child whose payload is `value` as JSON.
    pub fn emit_json(&self, value: &impl Serialize) -> Result {
        self.emit(serde_json::to_vec(value)?);
        Ok(())
    }

    /// Emits a child with a kind of its own, or with added metadata.
    pub fn emit_with(&self, payload: impl AsRef<[u8]>, kind: Option<&str>, meta: &[(&str, &str)]) {
        let meta: Vec<_> =
            meta.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect();
        host::emit(payload.as_ref(), kind, &meta);
    }

    /// Releases the children emitted so far, and waits while downstream is full.
    /// They stand even if the call then fails, so a retry may repeat them.
    pub fn flush(&self) {
        host::flush();
    }
}
