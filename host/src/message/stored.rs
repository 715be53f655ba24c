//! A message as the ledger holds it: its envelope, and beside it what stays on this node.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::{Id, Identity, Message, Template, Trace};

pub(crate) struct Stored {
    pub envelope: Vec<u8>,
    /// A [`Local`] as JSON.
    pub local: String,
}

/// Part of the ledger's format: a field may be added, and never changed.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Local {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    meta: BTreeMap<SmolStr, SmolStr>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    verified: bool,
    /// The id is the envelope's claim, and does not follow edits.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    received: bool,
    /// The sender's id, if the message was edited after it arrived.
    #[serde(skip_serializing_if = "Option::is_none")]
    arrived_as: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_template: Option<String>,
    /// The envelope that `verify` passed, if it is yet to be gossiped.
    #[serde(skip_serializing_if = "Option::is_none")]
    original: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    exposed: bool,
    /// The tree and the trip that it comes from.
    #[serde(skip_serializing_if = "Option::is_none")]
    lineage: Option<(i64, i64)>,
}

impl Message {
    /// Whether it has yet to pass `verify`, as far as a row of the outbox can tell.
    pub(crate) fn is_exposed(&self) -> bool {
        self.0.exposed
    }

    pub(crate) fn set_exposed(&mut self, exposed: bool) {
        if self.0.exposed != exposed {
            self.edit_local().exposed = exposed;
        }
    }
}

impl Stored {
    pub fn of(message: &Message) -> Self {
        let local = Local {
            meta: message.metadata().map(|(name, value)| (name.into(), value.into())).collect(),
            verified: message.verified(),
            exposed: message.is_exposed(),
            lineage: message.trace().map(|trace| (trace.tree, trace.trip)),
            received: matches!(message.0.identity, Identity::Claimed(_)),
            arrived_as: match message.0.identity {
                Identity::Edited(id) => Some(id.to_string()),
                _ => None,
            },
            key_template: message.0.key_template.as_ref().map(|key| key.source().to_owned()),
            original: message
                .0
                .original
                .as_ref()
                .and_then(|it| String::from_utf8(it.to_envelope()).ok()),
        };
        Self {
            envelope: message.to_envelope(),
            local: serde_json::to_string(&local).expect("strings and booleans"),
        }
    }

    pub fn restore(&self) -> Result<Message, String> {
        let mut message = Message::from_own_envelope(&self.envelope).map_err(|e| e.to_string())?;
        let local: Local = serde_json::from_str(&self.local).map_err(|e| e.to_string())?;
        let fields = message.edit_local();
        for (name, value) in &local.meta {
            fields.meta.set(name, Some(value));
        }
        fields.verified = local.verified;
        fields.exposed = local.exposed;
        fields.trace =
            local.lineage.map(|(tree, trip)| Arc::new(Trace { tree, trip, ..Trace::default() }));
        fields.key_template = local.key_template.map(Template::try_from).transpose()?.map(Arc::new);
        let original =
            local.original.map(|envelope| Message::from_own_envelope(envelope.as_bytes()));
        fields.original = original.transpose().map_err(|e| e.to_string())?;
        match local.arrived_as.as_deref().and_then(Id::parse) {
            Some(id) => fields.identity = Identity::Edited(id),
            None if local.received => {}
            None => fields.identity = Identity::Derived,
        }
        Ok(message)
    }
}
