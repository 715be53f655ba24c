//! What each path of the node's HTTP server does, and who may use it.

mod actions;
mod operating;
mod page;

use std::{borrow::Cow, sync::Arc};

use async_trait::async_trait;
use serde::Deserialize;
use tokio::task::JoinSet;

use super::entrance::Gate;
use super::{Door, Remote, Shared};
use crate::connectors::Source;
use crate::connectors::http::server::{Handler, Posted, Reply, Request, Response, oversize};
use crate::message::Message;
use crate::pipeline::Form;
use operating::Operating;

/// It goes by the doors, so a route changes in the same step as its pipeline.
pub(super) struct Routes(pub Arc<Shared>);

#[async_trait]
impl Handler for Routes {
    async fn handle(&self, request: &mut Request) -> Result<Response, Reply> {
        if let Some(route) = Operating::at(request.path()) {
            return route.answer(Remote(self.0.clone()), request).await;
        }
        if self.0.control.is_draining() {
            return Err(Reply::stopping());
        }
        let path = request.path().to_owned();
        if let Some(kind) = path.strip_prefix("/invoke/").map(Request::kind_from) {
            return self.invoke(&kind, request).await.map_err(|reply| reply.for_action(&kind));
        }
        match path.split('/').skip(1).collect::<Vec<_>>()[..] {
            ["pipelines", name] => self.pipeline(name, request).await,
            ["mesh", "message"] => self.mesh(request).await,
            ["invocations", id] => self.invocation(id, request).await,
            ["invocations", id, "provenance"] => self.provenance(id, request).await,
            [""] | ["page", _] | ["dead-letters"] | ["dead-letters", _] => self.page(request).await,
            ["openapi.json"] => self.openapi(request),
            _ => Err(Reply::not_found(
                "the routes are `/`, `/pipelines/NAME`, `/mesh/message`, `/invoke/KIND`, \
                 `/invocations/ID`, `/openapi.json`, `/status`, `/metrics`, `/healthz` and `/readyz`",
            )),
        }
    }
}

impl Routes {
    async fn pipeline(&self, name: &str, request: &mut Request) -> Result<Response, Reply> {
        let served = |door: &Door| door.env.pipeline == name && door.takes_http();
        let door = self.doors(served).pop();
        let door = door.ok_or_else(|| Reply::not_found("no pipeline of this name takes HTTP"))?;
        if !request.is_websocket() {
            request.require_method("POST")?;
        }
        if !door.is_public() {
            request.require_client()?;
        }
        let gate = || Gate { shared: self.0.clone(), pipeline: door.env.pipeline.clone() };
        if request.is_websocket() {
            return request.websocket(gate(), door.largest_input());
        }
        if let Some(framing) = request.wants_stream() {
            return request.stream(gate(), door.largest_input(), framing).await;
        }
        self.take(request, door.largest_input(), served).await
    }

    /// It needs no token, as `verify` knows a sender by its signature.
    async fn mesh(&self, request: &mut Request) -> Result<Response, Reply> {
        let served = |door: &Door| door.from.contains(&Source::Mesh);
        let door = self.doors(served).pop();
        let door = door.ok_or_else(|| Reply::not_found("no pipeline here reads the mesh"))?;
        request.require_method("POST")?;
        self.take(request, door.largest_input(), served).await
    }

    fn doors(&self, served: impl Fn(&Door) -> bool) -> Vec<Arc<Door>> {
        self.0.doors.read().values().filter(|door| served(door)).cloned().collect()
    }

    /// Sends the request's messages through the `served` pipelines, and waits for them all.
    async fn take(
        &self,
        request: &mut Request,
        largest: usize,
        served: impl Fn(&Door) -> bool,
    ) -> Result<Response, Reply> {
        let posted = request.messages(largest).await?;
        let tell = request.teller();
        // A reload may have come while the body did.
        let doors = self.doors(served);
        let first = doors.first().ok_or_else(Reply::stopping)?;
        if let Posted::Oversize(message, limit) = posted {
            return Ok(tell(&first.turn_away(message, oversize("body", limit))).into());
        }
        let messages = posted.messages();
        let mut submitted = JoinSet::new();
        for (door, share) in doors.iter().cloned().zip(shares(&doors, messages)) {
            let messages: Vec<_> = share.iter().map(|&at| messages[at].clone()).collect();
            submitted.spawn(async move {
                let replies = door.submit_all(messages, Form::Raw, tell).await;
                (door.env.pipeline.clone(), share.into_iter().zip(replies))
            });
        }
        let mut answered = submitted.join_all().await;
        answered.sort_by(|a, b| a.0.cmp(&b.0));
        let mut replies: Vec<Option<Reply>> = messages.iter().map(|_| None).collect();
        for (at, reply) in answered.into_iter().flat_map(|(_, replies)| replies) {
            let reply = reply.unwrap_or_else(Reply::stopping);
            replies[at] = replies[at].take().into_iter().chain([reply]).reduce(Reply::or);
        }
        Ok(posted.answer(replies.into_iter().flatten().collect()))
    }
}

/// For each door, the places of the messages that go through it. An envelope goes to each that
/// accepts its kind. What none accepts goes to the first, to be dropped and counted there.
fn shares(doors: &[Arc<Door>], messages: &[Message]) -> Vec<Vec<usize>> {
    #[derive(Deserialize)]
    struct Envelope<'e> {
        #[serde(borrow)]
        kind: Cow<'e, str>,
    }
    if doors.len() == 1 {
        return vec![(0..messages.len()).collect()];
    }
    let mut shares = vec![Vec::new(); doors.len()];
    for (at, message) in messages.iter().enumerate() {
        let envelope = serde_json::from_slice::<Envelope<'_>>(message.payload());
        let accepts =
            |door: &usize| envelope.as_ref().is_ok_and(|it| doors[*door].accepts(&it.kind));
        let mut takers = (0..doors.len()).filter(accepts);
        shares[takers.next().unwrap_or(0)].push(at);
        takers.for_each(|door| shares[door].push(at));
    }
    shares
}
