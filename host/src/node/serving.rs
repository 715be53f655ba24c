//! Keeps the node's HTTP server in line with the plan.

use std::net::SocketAddr;

use super::Error;
use super::supervisor::Supervisor;
use crate::config::Plan;
use crate::connectors::http::server::{Headcount, Listener};

/// Binds the address of `plan`, unless the node has it: `running` is the plan in place, and the
/// address that it got. This comes before any change, so that a refusal leaves all as it was.
pub(super) fn bind(
    plan: &Plan,
    running: Option<(&Plan, SocketAddr)>,
) -> Result<Option<Listener>, String> {
    let listen = |plan: &Plan| plan.http.as_ref().map(|http| http.listen.0);
    let Some(wanted) = listen(plan) else { return Ok(None) };
    if running.is_some_and(|(old, bound)| listen(old) == Some(wanted) || bound == wanted) {
        return Ok(None);
    }
    Listener::bind(wanted).map(Some).map_err(|error| {
        let ours = running.is_some_and(|(_, bound)| bound.port() == wanted.port());
        let hint = if ours { "; to keep the port and change the address, restart" } else { "" };
        format!("cannot listen on {wanted}: {error}{hint}")
    })
}

impl Supervisor {
    pub(super) fn serve(&mut self, listener: Option<Listener>) -> Result<(), Error> {
        match &self.plan.http {
            Some(http) => {
                self.server.serve(http, &self.plan.clients, listener).map_err(Error::Failed)?
            }
            None => self.server.stop(),
        }
        let bound = self.plan.http.as_ref().zip(self.server.address());
        let headcount = self.server.headcount();
        let now =
            bound.map(|(http, address)| Listening { address, url: http.url(address), headcount });
        let before = std::mem::replace(&mut self.shared.board.lock().listening, now.clone());
        if let Some(Listening { url, .. }) =
            now.filter(|now| before.is_none_or(|it| it.url != now.url))
        {
            tracing::info!("listening on {url}");
        }
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct Listening {
    pub address: SocketAddr,
    pub url: String,
    pub headcount: Headcount,
}
