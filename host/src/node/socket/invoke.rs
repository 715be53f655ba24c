//! An action that an operator asks for, and what is told of it.

use serde::{Deserialize, Serialize};

use crate::config::Plan;
use crate::node::{Error, Remote, invoker};
use crate::pipeline::invocation::{Action, Detail, Fault, Invocation, Status};
use crate::settings::suggest;

/// It needs no token: whoever can reach the data folder could read them all.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Order {
    pub kind: String,
    pub client: Option<String>,
    pub idempotency_key: Option<String>,
    pub correlation_id: Option<String>,
    pub wait: bool,
    /// They follow its line as they are, since they can be far longer than a line may.
    #[serde(skip)]
    pub parameters: bytes::Bytes,
    pub length: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Told {
    /// JSON, held as text so that its numbers keep their spelling.
    pub answer: String,
    pub status: Status,
    /// What stopped it, and the same for people.
    pub stopped: Option<(Fault, String)>,
}

impl Order {
    /// The client that it runs as. Only a mistake in usage is an error.
    pub fn check<'p>(&self, plan: &'p Plan) -> Result<&'p str, Error> {
        if plan.action(&self.kind).is_none() {
            return Err(Error::Usage(plan.no_action(&self.kind)));
        }
        let names: Vec<_> = plan.clients.keys().map(String::as_str).collect();
        let found = match (self.client.as_deref(), &names[..]) {
            (_, []) => Err("the config has no client; add `[clients.NAME]` with a `token`".into()),
            (None, [only]) => Ok(*only),
            (None, _) => Err(format!("name a client with `--client`: {}", names.join(", "))),
            (Some(name), _) => {
                (names.iter().copied().find(|known| *known == name)).ok_or_else(|| {
                    format!("no client `{name}`{}", suggest(name, names.iter().copied()))
                })
            }
        };
        found.map_err(Error::Usage)
    }
}

impl Remote {
    pub async fn invoke(&self, order: Order) -> Result<Told, Error> {
        let plan = self.0.plan();
        let client = order.check(&plan)?;
        let action = Action {
            idempotency_key: order.idempotency_key.map(Into::into),
            correlation_id: order.correlation_id.map(Into::into),
            patience: (!order.wait).then_some(std::time::Duration::ZERO),
            ..Action::new(&order.kind, order.parameters).with_client(client)
        };
        invoker::invoke(&self.0, action).await.map(Told::from)
    }
}

impl From<Invocation> for Told {
    fn from(invocation: Invocation) -> Self {
        Self {
            answer: invocation.to_json(Detail::Caller, None),
            status: invocation.status,
            stopped: invocation.facts.stopped.map(|it| (it.fault, it.to_string())),
        }
    }
}
