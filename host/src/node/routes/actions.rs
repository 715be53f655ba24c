//! The routes that run actions, and tell of them.

use tokio::task::spawn_blocking;

use super::Routes;
use crate::config::{PipelinePlan, Plan};
use crate::connectors::http::server::openapi::{self, Operation};
use crate::connectors::http::server::{Asked, Reply, Request, Response, oversize};
use crate::node::invoker;
use crate::observe::prov;
use crate::pipeline::invocation::{Action, Credential, Fault, Invocation, Stopped, Ulid};
use crate::settings::Size;
use crate::stages::Builtin;

impl Routes {
    pub(super) async fn invoke(
        &self,
        kind: &str,
        request: &mut Request,
    ) -> Result<Response, Reply> {
        let largest = self.0.plan().node.max_message.bytes();
        let invocation = match request.action(kind, largest).await? {
            Asked::ByClient(action) => {
                invoker::invoke(&self.0, action).await.or(Err(Reply::stopping()))?
            }
            Asked::ByStranger(action, reply) => {
                // It is counted there, and a `rate-limit` before `auth` has its say.
                let locked_out = matches!(action.credential, Credential::LockedOut(_));
                let stopped = invoker::invoke(&self.0, action).await.ok();
                stopped
                    .filter(|it| !locked_out && it.fault() == Some(Fault::RateLimited))
                    .ok_or(reply)?
            }
            Asked::Oversize(action, limit) => self.too_large(action, limit),
        };
        Ok(Response::invoked(&invocation))
    }

    fn too_large(&self, action: Action, limit: Size) -> Invocation {
        let (mut invocation, failure) = (action.blank(), oversize("body", limit));
        invocation.stop(Stopped::new(Fault::TooLarge, failure.reason().as_str(), failure.detail()));
        if let Some(door) = self.0.doors.of_action(&invocation.action) {
            door.turn_away(action.message, failure);
        }
        invocation
    }

    pub(super) async fn invocation(
        &self,
        id: &str,
        request: &mut Request,
    ) -> Result<Response, Reply> {
        Ok(Response::found(&self.find(id, request).await?))
    }

    pub(super) async fn provenance(
        &self,
        id: &str,
        request: &mut Request,
    ) -> Result<Response, Reply> {
        let graph = prov::graph(&self.find(id, request).await?).ok_or_else(|| {
            Reply::not_found("this invocation is pending, or its action keeps no provenance")
        })?;
        Ok(Response::document("application/ld+json", &graph))
    }

    /// To its caller, another tenant's is one that does not exist.
    async fn find(&self, id: &str, request: &mut Request) -> Result<Invocation, Reply> {
        let tenant = reader(&self.0.plan(), request)?;
        let unknown = || Reply::not_found("no invocation has this id");
        let id: Ulid = id.parse().map_err(|_| unknown())?;
        let ledger = self.0.ledger().ok_or_else(Reply::stopping)?;
        let found =
            spawn_blocking(move || ledger.invocation(id)).await.or(Err(Reply::stopping()))?;
        let found = found.map_err(|error| {
            tracing::warn!("cannot read the invocation {id}: {error}");
            Reply::unreadable_ledger()
        })?;
        found.filter(|it| !tenant.is_empty() && it.tenant() == Some(&tenant)).ok_or_else(unknown)
    }

    pub(super) fn openapi(&self, request: &mut Request) -> Result<Response, Reply> {
        let plan = self.0.plan();
        let tenant = reader(&plan, request)?;
        let actions =
            plan.actions().filter(|it| plan.governance.entitles(&tenant, &it.intake.kind));
        let document = openapi::document(&plan.node.name.0, actions.map(operation));
        Ok(Response::document("application/json", &document))
    }
}

/// Lets in a client's `GET`, and gives its tenant. That is empty if it has none.
fn reader(plan: &Plan, request: &mut Request) -> Result<String, Reply> {
    request.require_method("GET")?;
    // The server learns of a new client a moment before the plan is posted.
    let client = plan.clients.get(request.require_client()?).ok_or_else(Reply::stopping)?;
    Ok(client.tenant(!plan.governance.tenants.is_empty()).to_string())
}

fn operation(action: &PipelinePlan) -> Operation<'_> {
    let schema = match action.builtin("validate") {
        Some(Builtin::Validate(Some(validate))) => Some(validate.schema()),
        _ => None,
    };
    let (pipeline, kind) = (&action.name, &action.intake.kind);
    Operation { pipeline, kind, description: action.description.as_deref(), schema }
}
