//! A request for an action.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use smol_str::SmolStr;

use super::{Actor, Ulid};
use crate::message::Message;

/// A request for an action, to give to [`Node::invoke`](crate::Node::invoke).
#[derive(Clone, Debug)]
#[must_use]
pub struct Action {
    /// Its kind, its parameters, and what its input says of it.
    pub(crate) message: Message,
    pub(crate) credential: Credential,
    pub(crate) idempotency_key: Option<SmolStr>,
    pub(crate) correlation_id: Option<SmolStr>,
    /// How long its caller waits once it is recorded. `None` is until it ends.
    pub(crate) patience: Option<Duration>,
}

/// What `auth` goes by. No stage sees it.
#[derive(Clone, Default)]
pub(crate) enum Credential {
    #[default]
    None,
    Token(String),
    /// Whoever made the request has shown this client's token, or has no need to.
    Client(SmolStr),
    /// Its address has failed too often, and may try again after this time.
    LockedOut(Duration),
    /// It is a step of a saga, and acts as that does.
    Saga {
        parent: Ulid,
        actor: Arc<Actor>,
        trace_id: SmolStr,
    },
}

impl Action {
    /// The longest idempotency key or correlation id.
    pub(crate) const MAX_LABEL: usize = 255;

    /// The action of this kind, with these parameters. It still needs a token or a client.
    pub fn new(kind: &str, parameters: impl Into<Vec<u8>>) -> Self {
        Self::of(Message::new(kind, parameters))
    }

    pub(crate) fn of(mut message: Message) -> Self {
        if message.payload().is_empty() {
            message.set_payload(Bytes::from_static(b"{}"));
        }
        Self {
            message,
            credential: Credential::None,
            idempotency_key: None,
            correlation_id: None,
            patience: None,
        }
    }

    /// Runs it as the client that has this token.
    pub fn with_token(self, token: &str) -> Self {
        Self { credential: Credential::Token(token.into()), ..self }
    }

    /// Runs it as this client, whom the program vouches for.
    pub fn with_client(self, client: &str) -> Self {
        Self { credential: Credential::Client(client.into()), ..self }
    }

    /// A later request of the same client, action and key gets this one's answer, and does not run.
    pub fn with_idempotency_key(self, key: &str) -> Self {
        Self { idempotency_key: Some(key.into()), ..self }
    }

    /// Ties it to other work of the caller. By default it gets a new one.
    pub fn with_correlation_id(self, id: &str) -> Self {
        Self { correlation_id: Some(id.into()), ..self }
    }

    /// Answers this long after it is recorded, at the latest, even if it is still pending.
    pub fn with_wait(self, wait: Duration) -> Self {
        Self { patience: Some(wait), ..self }
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}
