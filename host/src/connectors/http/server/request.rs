//! A request whose headers have come. Its body is read only if the route asks for it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, timeout_at};

use super::connection::Visit;
use super::crowd::GRACE;
use super::{Reply, Terms};
use crate::pipeline::Outcome;
use crate::settings::Size;

/// Each byte of a body buys this much time, so a sender must keep up 1,000 bytes a second.
const TIME_PER_BYTE: Duration = Duration::from_millis(1);

pub(crate) struct Request {
    pub(super) head: Parts,
    pub(super) terms: Arc<Terms>,
    pub(super) visit: Arc<Visit>,
    client: Option<String>,
    /// Until it has been read to its end.
    body: Option<Incoming>,
}

impl Request {
    pub(super) fn new(
        request: http::Request<Incoming>,
        terms: Arc<Terms>,
        visit: Arc<Visit>,
    ) -> Self {
        let (head, body) = request.into_parts();
        let client = terms.tokens.client(&head.headers).map(String::from);
        visit.seat.set_known(client.is_some());
        visit.seat.keep_for(if client.is_some() { terms.settings.timeout.0 } else { GRACE });
        Self { head, terms, visit, client, body: Some(body).filter(|body| !body.is_end_stream()) }
    }

    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    /// The client whose token it has.
    pub fn client(&self) -> Option<&str> {
        self.client.as_deref()
    }

    /// How much its sender may know of an outcome.
    pub fn teller(&self) -> fn(&Outcome) -> Reply {
        if self.client.is_some() { Reply::in_full } else { Reply::in_brief }
    }

    pub fn require_client(&self) -> Result<&str, Reply> {
        self.client().ok_or_else(|| {
            let detail = "send a client's token, as `Authorization: Bearer TOKEN`";
            Reply::refusal(StatusCode::UNAUTHORIZED, "unauthorized", detail)
        })
    }

    pub fn require_method(&self, method: &'static str) -> Result<(), Reply> {
        if self.head.method == method { Ok(()) } else { Err(Reply::wrong_method(method)) }
    }

    pub(super) fn is_unread(&self) -> bool {
        self.body.is_some()
    }

    /// The whole body, if it is within `limit`. Memory is taken as bytes come, never on a promise.
    pub(super) async fn body(&mut self, limit: usize) -> Result<Bytes, Reply> {
        let (patience, visit) = (self.terms.settings.timeout.0, &self.visit);
        let (mut bytes, mut due) = (Vec::new(), Instant::now() + patience);
        while let Some(body) = &mut self.body {
            if body.size_hint().lower() > (limit - bytes.len()) as u64 {
                return Err(too_large(limit));
            }
            let frame = tokio::select! {
                biased;
                frame = timeout_at(due, body.frame()) => frame.map_err(|_| too_slow())?,
                () = visit.house.control.draining() => return Err(Reply::stopping()),
            };
            let Some(frame) = frame else { break };
            let data = frame.map_err(|_| cut_short())?.into_data().unwrap_or_default();
            if data.len() > limit - bytes.len() {
                return Err(too_large(limit));
            }
            if !visit.seat.hold(bytes.len() + data.len()) {
                return Err(Reply::busy());
            }
            bytes.extend_from_slice(&data);
            let bought = TIME_PER_BYTE.saturating_mul(data.len().try_into().unwrap_or(u32::MAX));
            due = (due + bought).min(Instant::now() + patience);
            if self.client.is_some() {
                visit.seat.keep_for(patience);
            }
        }
        self.body = None;
        // From here on, it is the node that keeps the sender waiting.
        visit.seat.keep_for(patience);
        Ok(bytes.into())
    }
}

/// The items of a header that is a list.
pub(super) fn listed(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}

fn too_large(limit: usize) -> Reply {
    let detail = format_args!("the body is over the limit of {}", Size(limit as u64));
    Reply::refusal(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
}

fn too_slow() -> Reply {
    Reply::refusal(StatusCode::REQUEST_TIMEOUT, "too_slow", "the body came too slowly")
}

fn cut_short() -> Reply {
    let detail = "the body ended early, or its chunks are malformed";
    Reply::refusal(StatusCode::BAD_REQUEST, "bad_request", detail)
}
