//! The routes for those who watch a node. They alone are served during a drain.

use tokio::task::spawn_blocking;

use crate::connectors::http::server::{Reply, Request, Response};
use crate::node::Remote;
use crate::observe::{metrics, snapshot::Snapshot};

#[derive(Clone, Copy)]
pub(super) enum Operating {
    Health,
    Readiness,
    Status,
    Metrics,
}

impl Operating {
    pub fn at(path: &str) -> Option<Self> {
        match path {
            "/healthz" => Some(Self::Health),
            "/readyz" => Some(Self::Readiness),
            "/status" => Some(Self::Status),
            "/metrics" => Some(Self::Metrics),
            _ => None,
        }
    }

    pub async fn answer(self, node: Remote, request: &mut Request) -> Result<Response, Reply> {
        request.require_reading()?;
        let (content_type, write): (_, fn(Snapshot) -> Option<String>) = match self {
            Self::Health => return Ok(Response::health(true)),
            Self::Readiness => return Ok(Response::health(node.takes_messages())),
            Self::Status => {
                ("application/json", |it| Some(serde_json::to_string(&it).ok()? + "\n"))
            }
            Self::Metrics => (metrics::CONTENT_TYPE, |it| metrics::render(it).ok()),
        };
        request.require_operator()?;
        let body = spawn_blocking(move || write(node.status())).await.ok().flatten();
        Ok(Response::current(content_type, body.ok_or_else(Reply::stopping)?))
    }
}
