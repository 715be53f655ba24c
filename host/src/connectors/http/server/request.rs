//! A request whose headers have come. Its body is read only if the route asks for it.

use std::{net::IpAddr, str::FromStr, sync::Arc, time::Duration};

use bytes::Bytes;
use http::header::CONTENT_ENCODING;
use http::{HeaderMap, HeaderName, StatusCode, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use percent_encoding::percent_decode_str;
use smol_str::SmolStr;
use tokio::time::{Instant, timeout_at};

use super::clients::has_token;
use super::connection::Visit;
use super::crowd::GRACE;
use super::{Reply, Terms, proxies};
use crate::pipeline::Outcome;
use crate::settings::Size;

/// Each byte of a body buys this much time, so a sender must keep up 1,000 bytes a second.
const TIME_PER_BYTE: Duration = Duration::from_millis(1);

pub(crate) struct Request {
    pub(super) head: Parts,
    pub(super) terms: Arc<Terms>,
    pub(super) visit: Arc<Visit>,
    /// The address of its sender, which may be behind proxies.
    pub(super) origin: IpAddr,
    sender: Sender,
    /// Until it has been read to its end.
    body: Option<Incoming>,
}

/// What its token has shown.
enum Sender {
    Client(SmolStr),
    /// It has none, which is a failure only where one is needed.
    Unasked,
    Stranger,
    /// Right or wrong, it does not count for this long.
    LockedOut(Duration),
}

impl Request {
    pub(super) fn new(
        request: http::Request<Incoming>,
        terms: Arc<Terms>,
        visit: Arc<Visit>,
    ) -> Self {
        let (head, body) = request.into_parts();
        let origin = proxies::origin(visit.remote.ip(), &head.headers, &terms.settings.proxies.0);
        let body = Some(body).filter(|body| !body.is_end_stream());
        let mut request = Self { head, terms, visit, origin, sender: Sender::Unasked, body };
        // On every route, since even a public one tells a right token from a wrong one.
        if has_token(&request.head.headers) {
            request.authenticate();
        }
        let (known, seat) = (request.client().is_some(), &request.visit.seat);
        seat.set_known(known);
        seat.keep_for(if known { request.terms.settings.timeout.0 } else { GRACE });
        request
    }

    fn authenticate(&mut self) {
        let client = self.terms.tokens.client(&self.head.headers).map(SmolStr::new);
        let allowed = self.terms.settings.failed_auth().map_or(Ok(()), |limit| {
            let mut lockout = self.visit.house.lockout.lock();
            lockout.attempt(limit, self.origin, client.as_ref(), Instant::now().into_std())
        });
        self.sender = match allowed {
            Ok(()) => client.map_or(Sender::Stranger, Sender::Client),
            Err(left) => Sender::LockedOut(left),
        };
    }

    pub fn path(&self) -> &str {
        self.head.uri.path()
    }

    /// A value from the query string. A `+` stays what it is, as in `application/ld+json`.
    pub(super) fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs =
            self.head.uri.query()?.split('&').map(|it| it.split_once('=').unwrap_or((it, "")));
        let (_, value) = pairs.find(|(key, _)| *key == name)?;
        Some(percent_decode_str(value).decode_utf8_lossy().into())
    }

    pub fn parsed_parameter<T: FromStr>(&self, name: &str) -> Result<Option<T>, Reply> {
        let parsed = self.parameter(name).map(|value| value.parse()).transpose();
        parsed.map_err(|_| Reply::bad_request(format_args!("`{name}` in the query is malformed")))
    }

    /// The client whose token it has.
    pub fn client(&self) -> Option<&str> {
        if let Sender::Client(name) = &self.sender { Some(name) } else { None }
    }

    /// How much its sender may know of an outcome.
    pub fn teller(&self) -> fn(&Outcome) -> Reply {
        if self.client().is_some() { Reply::in_full } else { Reply::in_brief }
    }

    pub fn require_client(&mut self) -> Result<&str, Reply> {
        if matches!(self.sender, Sender::Unasked) {
            self.authenticate();
        }
        if let Sender::LockedOut(left) = self.sender {
            return Err(Reply::locked_out(left));
        }
        self.client().ok_or_else(|| {
            let detail = "send a client's token, as `Authorization: Bearer TOKEN`";
            Reply::refusal(StatusCode::UNAUTHORIZED, "unauthorized", detail)
        })
    }

    pub fn require_operator(&mut self) -> Result<(), Reply> {
        self.require_client()?;
        if self.client().is_some_and(|client| self.terms.tokens.may_operate(client)) {
            return Ok(());
        }
        let detail = "this route is for clients with `permissions = [\"operate\"]`";
        Err(Reply::refusal(StatusCode::FORBIDDEN, "forbidden", detail))
    }

    /// `GET`, or the `HEAD` that some load balancers probe with.
    pub fn require_reading(&self) -> Result<(), Reply> {
        self.require_method("HEAD").or_else(|_| self.require_method("GET"))
    }

    pub fn require_method(&self, method: &'static str) -> Result<(), Reply> {
        if self.head.method == method { Ok(()) } else { Err(Reply::wrong_method(method)) }
    }

    pub(super) fn require_unencoded(&self, what: &str) -> Result<(), Reply> {
        if self.head.headers.get(CONTENT_ENCODING).is_none_or(|coding| coding == "identity") {
            return Ok(());
        }
        let detail = format_args!("send {what} uncompressed");
        Err(Reply::refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_encoding", detail))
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
            if matches!(self.sender, Sender::Client(_)) {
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
    Reply::bad_request("the body ended early, or its chunks are malformed")
}
