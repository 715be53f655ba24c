//! The action that a request asks for, and the answers that tell of an invocation.

use std::time::Duration;

use bytes::Bytes;
use http::header::{LOCATION, RETRY_AFTER};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use http_body_util::Full;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use smol_str::SmolStr;

use super::reply::Answer;
use super::request::listed;
use super::{Reply, Request, Response};
use crate::pipeline::invocation::{Action, Credential, Detail, Fault, Invocation, Status};
use crate::settings::Size;

/// How long a caller waits for the end, unless it prefers another time, and the most it can.
const WAIT: Duration = Duration::from_secs(30);
const LONGEST_WAIT: Duration = Duration::from_secs(300);

const PREFER: HeaderName = HeaderName::from_static("prefer");
const REPLAYED: HeaderName = HeaderName::from_static("idempotent-replayed");

/// What a `POST /invoke/KIND` has brought.
pub(crate) enum Asked {
    ByClient(Action),
    /// It has no parameters, since the body is left unread. The reply is all that its sender
    /// is to learn, whichever stage stops it and whether or not there is such an action.
    ByStranger(Action, Reply),
    /// The same, for a body that is over this limit.
    Oversize(Action, Size),
}

impl Request {
    /// The kind that the end of its path spells.
    pub fn kind_from(encoded: &str) -> SmolStr {
        percent_decode_str(encoded).decode_utf8_lossy().into()
    }

    /// `largest` is the most that its parameters can take.
    pub async fn action(&mut self, kind: &str, largest: usize) -> Result<Asked, Reply> {
        self.require_method("POST")?;
        let mut message = self.blank();
        message.set_kind(kind);
        let credential = match self.require_client() {
            Ok(client) => Credential::Client(client.into()),
            Err(reply) => {
                let credential = reply.retry_after.map_or(Credential::None, Credential::LockedOut);
                return Ok(Asked::ByStranger(Action { credential, ..Action::of(message) }, reply));
            }
        };
        self.require_unencoded("the parameters")?;
        let headers = &self.head.headers;
        let idempotency_key = label(headers, "idempotency-key")?;
        let correlation_id = match label(headers, "x-correlation-id")? {
            None => label(headers, "correlation-id")?,
            id => id,
        };
        let (patience, limit) = (Some(patience(headers)), self.limit(largest));
        match self.body(limit).await {
            Ok(body) => message.set_payload(body),
            Err(reply) if reply.status == StatusCode::PAYLOAD_TOO_LARGE => {
                return Ok(Asked::Oversize(Action::of(message), Size(limit as u64)));
            }
            Err(reply) => return Err(reply),
        }
        let action = Action::of(message);
        Ok(Asked::ByClient(Action {
            credential,
            idempotency_key,
            correlation_id,
            patience,
            ..action
        }))
    }
}

/// A header's one value, bare or in quotes.
fn label(headers: &HeaderMap, name: &'static str) -> Result<Option<SmolStr>, Reply> {
    let mut values = headers.get_all(name).iter();
    let Some(first) = values.next() else { return Ok(None) };
    let text = first.to_str().ok().filter(|_| values.all(|other| other == first));
    let label = text.and_then(|text| match text.starts_with('"') {
        // A quoted string of RFC 8941 is one of JSON too.
        true => serde_json::from_str(text).ok(),
        false => Some(SmolStr::new(text)),
    });
    label.filter(|it| (1..=Action::MAX_LABEL).contains(&it.len())).map(Some).ok_or_else(|| {
        let most = Action::MAX_LABEL;
        let detail = format_args!("`{name}` takes one value, of 1 to {most} ASCII characters");
        Reply::bad_request(detail)
    })
}

/// By RFC 7240, under which a preference that is not understood is ignored.
fn patience(headers: &HeaderMap) -> Duration {
    let (mut wait, mut otherwise) = (None, WAIT);
    for preference in listed(headers, PREFER).filter_map(|it| it.split(';').next()) {
        let (name, value) = preference.split_once('=').unwrap_or((preference, ""));
        if name.trim().eq_ignore_ascii_case("respond-async") {
            otherwise = Duration::ZERO;
        } else if name.trim().eq_ignore_ascii_case("wait") {
            wait = wait.or(value.trim().trim_matches('"').parse().ok().map(Duration::from_secs));
        }
    }
    wait.unwrap_or(otherwise).min(LONGEST_WAIT)
}

impl Reply {
    /// In the form of an invocation that was never recorded, so that a caller has one to read.
    pub fn for_action(self, kind: &str) -> Self {
        let said: Value = serde_json::from_str(&self.json).unwrap_or_default();
        let by_auth = self.status == StatusCode::UNAUTHORIZED || self.retry_after.is_some();
        let fields = json!({
            "id": null,
            "status": Status::Failed,
            "result": null,
            "action": kind,
            "stage": if by_auth { "auth" } else { crate::pipeline::INPUT },
            "reason": said["reason"],
            "detail": said["detail"],
        });
        Self { json: fields.to_string(), ..self }
    }
}

impl Response {
    /// To the request that made it.
    pub fn invoked(invocation: &Invocation) -> Self {
        let status = match invocation.fault() {
            Some(fault) => status_of(fault),
            None if invocation.status == Status::Pending => StatusCode::ACCEPTED,
            None => StatusCode::OK,
        };
        let mut response = telling_of(invocation, status);
        let headers = response.headers_mut();
        if let Some(id) = invocation.id.filter(|_| status == StatusCode::ACCEPTED) {
            headers.extend(format!("/invocations/{id}").try_into().ok().map(|it| (LOCATION, it)));
        }
        if let Some(seconds) = invocation.facts.stopped.as_ref().and_then(|it| it.retry_after) {
            headers.insert(RETRY_AFTER, seconds.max(1).into());
        }
        if invocation.repeated {
            headers.insert(REPLAYED, HeaderValue::from_static("true"));
        }
        Self(Answer::Whole(response))
    }

    /// To a request that has looked it up, and so has succeeded however it stands.
    pub fn found(invocation: &Invocation) -> Self {
        Self(Answer::Whole(telling_of(invocation, StatusCode::OK)))
    }

    pub fn document(content_type: &'static str, json: &Value) -> Self {
        Self(Answer::Whole(Self::whole(StatusCode::OK, content_type, format!("{json}\n"))))
    }
}

fn telling_of(invocation: &Invocation, status: StatusCode) -> http::Response<Full<Bytes>> {
    let body = invocation.to_json(Detail::Caller, None) + "\n";
    let mut response = Response::whole(status, "application/json", body);
    if invocation.status == Status::Pending {
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}

fn status_of(fault: Fault) -> StatusCode {
    match fault {
        Fault::BadRequest | Fault::Malformed => StatusCode::BAD_REQUEST,
        Fault::Unauthorized => StatusCode::UNAUTHORIZED,
        Fault::Forbidden | Fault::Blocked => StatusCode::FORBIDDEN,
        Fault::Unknown => StatusCode::NOT_FOUND,
        Fault::Conflict => StatusCode::CONFLICT,
        Fault::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Fault::Invalid | Fault::Refused => StatusCode::UNPROCESSABLE_ENTITY,
        Fault::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        Fault::Broken => StatusCode::INTERNAL_SERVER_ERROR,
        Fault::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
    }
}
