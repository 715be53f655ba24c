//! The message, its envelope and keys. No I/O happens here.

mod clock;
mod detach;
mod envelope;
mod hash;
mod id;
mod json;
mod key;
mod kinds;
mod pairs;
mod pointer;
mod priority;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod reply;
mod seal;
mod stored;
mod template;
mod timestamp;
mod trace;
mod verifier;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use smol_str::SmolStr;

pub(crate) use clock::Clock;
pub(crate) use envelope::{EnvelopeError, envelope_limit, is_node_name};
pub use id::Id;
pub(crate) use json::{json_fault, parse_json};
pub(crate) use key::SecretKey;
pub use key::{KeyError, PublicKey};
pub(crate) use kinds::Kinds;
pub(crate) use pointer::Pointer;
pub(crate) use priority::Priority;
pub(crate) use seal::Signer;
pub(crate) use stored::Stored;
pub(crate) use template::{Place, Template};
pub(crate) use timestamp::{format_timestamp, parse as parse_timestamp};
pub(crate) use trace::{Standing, State, Trace, Way};
pub(crate) use verifier::Verifier;

use hash::Hash;
use pairs::Pairs;
use seal::Seal;

/// Metadata under these prefixes is written only by the host.
const RESERVED_META: [&str; 5] = ["host.", "auth.", "mqtt.", "http.", "nats."];

pub(crate) fn is_reserved_meta(name: &str) -> bool {
    RESERVED_META.iter().any(|prefix| name.starts_with(prefix))
}

/// A payload with its signed fields and local metadata. Cloning one is cheap.
#[derive(Clone)]
pub struct Message(Arc<Fields>);

#[derive(Clone, Default)]
struct Fields {
    kind: SmolStr,
    version: u32,
    from_id: SmolStr,
    to_id: Option<SmolStr>,
    timestamp: u64,
    payload: Bytes,
    content_key: Option<SmolStr>,
    in_reply_to: Option<SmolStr>,
    headers: Pairs,
    meta: Pairs,
    identity: Identity,
    digest: OnceLock<Hash>,
    seal: Option<Seal>,
    verified: bool,
    /// It waits in the outbox for a stage that comes before `verify`.
    exposed: bool,
    /// Set while the content key is derived, so that edits and children derive it again.
    key_template: Option<Arc<Template>>,
    /// The message as `verify` passed it, on its way from there to `gossip`.
    original: Option<Message>,
    /// Its latest trip through a pipeline, once it has met one that keeps lineage.
    trace: Option<Arc<Trace>>,
}

/// Where a message's id comes from.
#[derive(Clone, Copy, Default)]
enum Identity {
    /// It has met no `id` stage. One is derived if it is needed.
    #[default]
    Unstamped,
    /// Derived from the content, and so it follows every edit.
    Derived,
    /// Claimed by the envelope that it arrived in.
    Claimed(Id),
    /// Edited since it arrived. This node goes on knowing it by the sender's id,
    /// while an envelope written from it carries the id of its new content.
    Edited(Id),
}

impl Message {
    /// A message of schema version 1. A node gives it a sender, a time and an id.
    pub fn new(kind: &str, payload: impl Into<Vec<u8>>) -> Self {
        Self::raw(kind.into(), 1, payload.into().into())
    }

    /// Sets the schema version.
    #[must_use]
    pub fn with_version(mut self, version: u32) -> Self {
        self.set_version(version);
        self
    }

    /// Addresses it to one node.
    #[must_use]
    pub fn with_to_id(mut self, node: &str) -> Self {
        self.set_to_id(Some(node));
        self
    }

    /// Sets the key by which two messages count as the same content.
    #[must_use]
    pub fn with_content_key(mut self, key: &str) -> Self {
        self.set_content_key(Some(key));
        self
    }

    /// Marks it as the reply to another message.
    #[must_use]
    pub fn with_in_reply_to(mut self, id: Id) -> Self {
        self.set_in_reply_to(Some(&id.to_string()));
        self
    }

    /// Sets a header. Headers travel with the message, and are signed.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: &str) -> Self {
        self.set_header(name, Some(value));
        self
    }

    /// Sets metadata, which stays on this node. A node refuses the host's own names.
    #[must_use]
    pub fn with_meta(mut self, name: &str, value: &str) -> Self {
        self.set_meta(name, Some(value));
        self
    }

    /// The id: the one that it arrived with, or else the hash of its content.
    pub fn id(&self) -> Id {
        match self.0.identity {
            Identity::Claimed(id) | Identity::Edited(id) => id,
            Identity::Unstamped | Identity::Derived => self.content_id(),
        }
    }

    /// What sort of message this is, such as `sensor:reading`.
    pub fn kind(&self) -> &str {
        &self.0.kind
    }

    /// The schema version of its kind.
    pub fn version(&self) -> u32 {
        self.0.version
    }

    /// The sender's node name.
    pub fn from_id(&self) -> &str {
        &self.0.from_id
    }

    /// The node that it is addressed to, if it is for one alone.
    pub fn to_id(&self) -> Option<&str> {
        self.0.to_id.as_deref()
    }

    /// Nanoseconds since the Unix epoch.
    pub fn timestamp(&self) -> u64 {
        self.0.timestamp
    }

    /// The payload, byte for byte.
    pub fn payload(&self) -> &[u8] {
        &self.0.payload
    }

    /// The key by which two messages count as the same content.
    pub fn content_key(&self) -> Option<&str> {
        self.0.content_key.as_deref()
    }

    /// The id of the message that this one answers.
    pub fn in_reply_to(&self) -> Option<&str> {
        self.0.in_reply_to.as_deref()
    }

    /// Whether `verify` has accepted it, and no signed field has changed since.
    pub fn verified(&self) -> bool {
        self.0.verified
    }

    /// One header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.0.headers.get(name)
    }

    /// Every header, in byte order of names.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.headers.iter()
    }

    /// One entry of the metadata.
    pub fn meta(&self, name: &str) -> Option<&str> {
        self.0.meta.get(name)
    }

    /// All metadata, in byte order of names.
    pub fn metadata(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.meta.iter()
    }
}

/// What only the host may do. Stages edit through a `Context`, which enforces the rules.
impl Message {
    pub(crate) fn raw(kind: SmolStr, version: u32, payload: Bytes) -> Self {
        Self(Arc::new(Fields { kind, version, payload, ..Fields::default() }))
    }

    pub(crate) fn shared_payload(&self) -> Bytes {
        self.0.payload.clone()
    }

    /// Whether it has met an `id` stage, here or at its sender.
    pub(crate) fn has_id(&self) -> bool {
        !matches!(self.0.identity, Identity::Unstamped)
    }

    /// Whether it came in an envelope, whoever that names as its sender.
    pub(crate) fn was_received(&self) -> bool {
        matches!(self.0.identity, Identity::Claimed(_) | Identity::Edited(_))
    }

    pub(crate) fn id_matches_content(&self) -> bool {
        self.id() == self.content_id()
    }

    /// The id of its new content, if that has changed since it came in an envelope.
    pub(crate) fn id_of_edit(&self) -> Option<Id> {
        let Identity::Edited(id) = self.0.identity else { return None };
        Some(self.content_id()).filter(|new| *new != id)
    }

    /// Whether the two are clones, and so take the memory of one.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn has_signed_fields_of(&self, other: &Self) -> bool {
        self.is(other) || self.leaf() == other.leaf()
    }

    /// Roughly the memory that it holds, for the bounds on queues and calls.
    pub(crate) fn weight(&self) -> usize {
        let original = self.0.original.as_ref().filter(|_| !self.0.verified);
        self.0.payload.len() + self.weight_beside_payload() + original.map_or(0, Self::weight)
    }

    pub(crate) fn weight_beside_payload(&self) -> usize {
        let f = &*self.0;
        let optional = [&f.to_id, &f.content_key, &f.in_reply_to];
        let optional: usize = optional.into_iter().flatten().map(SmolStr::len).sum();
        size_of::<Fields>() + f.kind.len() + optional + f.headers.weight() + f.meta.weight()
    }

    /// Takes the metadata of the raw input that carried its envelope.
    pub(crate) fn adopt_metadata(&mut self, carrier: &Self) {
        if !carrier.0.meta.is_empty() {
            self.edit_local().meta = carrier.0.meta.clone();
        }
    }

    /// Makes it raw input of `node`.
    pub(crate) fn arrive(&mut self, node: &SmolStr, timestamp: u64) {
        self.restart(node, timestamp, Identity::Unstamped);
    }

    /// The same, for bytes that have yet to get a kind.
    pub(crate) fn arrive_as(&mut self, kind: &SmolStr, version: u32, node: &SmolStr, time: u64) {
        let fields = self.edit_signed();
        (fields.kind, fields.version) = (kind.clone(), version);
        (fields.from_id, fields.timestamp) = (node.clone(), time);
    }

    /// Makes it a new message of `node`, with an id.
    pub(crate) fn stamp(&mut self, node: &SmolStr, timestamp: u64) {
        self.restart(node, timestamp, Identity::Derived);
    }

    fn restart(&mut self, node: &SmolStr, timestamp: u64, identity: Identity) {
        let fields = self.edit_signed();
        fields.from_id = node.clone();
        fields.timestamp = timestamp;
        fields.identity = identity;
        fields.original = None;
        if matches!(identity, Identity::Unstamped) {
            fields.trace = None;
        }
    }

    pub(crate) fn child(&self, payload: Bytes, timestamp: u64) -> Self {
        let parent = &*self.0;
        Self(Arc::new(Fields {
            kind: parent.kind.clone(),
            version: parent.version,
            from_id: parent.from_id.clone(),
            to_id: parent.to_id.clone(),
            in_reply_to: parent.in_reply_to.clone(),
            headers: parent.headers.clone(),
            meta: parent.meta.clone(),
            key_template: parent.key_template.clone(),
            trace: parent.trace.clone(),
            identity: Identity::Derived,
            timestamp,
            payload,
            ..Fields::default()
        }))
    }

    /// A copy for another pipeline, where this one's content-key template does not apply.
    pub(crate) fn for_hop(&self) -> Self {
        let mut copy = self.clone();
        if copy.0.key_template.is_some() {
            copy.edit_local().key_template = None;
        }
        copy
    }

    pub(crate) fn set_payload(&mut self, payload: Bytes) {
        self.edit_signed().payload = payload;
    }

    pub(crate) fn set_kind(&mut self, kind: &str) {
        self.edit_signed().kind = kind.into();
    }

    pub(crate) fn set_version(&mut self, version: u32) {
        self.edit_signed().version = version;
    }

    pub(crate) fn set_to_id(&mut self, node: Option<&str>) {
        self.edit_signed().to_id = non_empty(node).map(SmolStr::new);
    }

    pub(crate) fn set_in_reply_to(&mut self, id: Option<&str>) {
        self.edit_signed().in_reply_to = non_empty(id).map(SmolStr::new);
    }

    pub(crate) fn set_header(&mut self, name: &str, value: Option<&str>) {
        self.edit_signed().headers.set(name, value);
    }

    pub(crate) fn set_meta(&mut self, name: &str, value: Option<&str>) {
        self.edit_local().meta.set(name, value);
    }

    /// Sets the key outright: it is no longer derived.
    pub(crate) fn set_content_key(&mut self, key: Option<&str>) {
        self.edit_local().key_template = None;
        self.replace_content_key(key);
    }

    /// Derives the content key from `template`, now and after later edits.
    pub(crate) fn derive_content_key(&mut self, template: &Arc<Template>) -> Result<(), String> {
        let key = template.render(self, Place::Key)?;
        self.replace_content_key(Some(&key));
        self.edit_local().key_template = Some(template.clone());
        Ok(())
    }

    /// Brings a derived content key up to date with the other fields.
    pub(crate) fn refresh_content_key(&mut self) -> Result<(), String> {
        if let Some(template) = self.0.key_template.clone() {
            let key = template.render(self, Place::Key)?;
            self.replace_content_key(Some(&key));
        }
        Ok(())
    }

    fn replace_content_key(&mut self, key: Option<&str>) {
        if self.content_key() != non_empty(key) {
            self.edit_signed().content_key = non_empty(key).map(SmolStr::new);
        }
    }

    /// Whether it has a signature, which need not be made yet to tell.
    pub(crate) fn is_signed(&self) -> bool {
        self.0.seal.is_some()
    }

    /// Keeps it as it is now, through later edits, for `take_original`.
    pub(crate) fn keep_original(&mut self) {
        self.take_original();
        let original = self.clone();
        self.edit_local().original = Some(original);
    }

    pub(crate) fn take_original(&mut self) -> Option<Self> {
        self.0.original.as_ref()?;
        self.edit_local().original.take()
    }

    pub(crate) fn set_verified(&mut self, verified: bool) {
        if self.0.verified != verified {
            self.edit_local().verified = verified;
        }
    }

    fn edit_local(&mut self) -> &mut Fields {
        Arc::make_mut(&mut self.0)
    }

    /// Every change to a signed field passes here, so no stale signature outlives one.
    fn edit_signed(&mut self) -> &mut Fields {
        let fields = self.edit_local();
        fields.digest = OnceLock::new();
        fields.seal = None;
        fields.verified = false;
        if let Identity::Claimed(id) = fields.identity {
            fields.identity = Identity::Edited(id);
        }
        fields
    }
}

/// An empty field is hashed like an absent one, so the two must not differ.
pub(crate) fn non_empty(value: Option<&str>) -> Option<&str> {
    value.filter(|text| !text.is_empty())
}

impl std::fmt::Debug for Message {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Message")
            .field("id", &self.id())
            .field("kind", &self.kind())
            .field("from_id", &self.from_id())
            .field("payload", &self.0.payload)
            .finish_non_exhaustive()
    }
}
