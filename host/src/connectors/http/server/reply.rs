//! What a sender is told. The status alone says whether to send again.

use std::{fmt, time::Duration};

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, SEC_WEBSOCKET_VERSION, WWW_AUTHENTICATE,
};
use http::{HeaderValue, StatusCode};
use http_body_util::Full;
use serde_json::{Value, json};

use super::wire::Takeover;
use crate::pipeline::{Failure, INPUT, Outcome, Reason, Verdict, clip};

/// The whole of a detail is in the dead letter. Many lines, each with all of one, would add up.
const MAX_DETAIL: usize = 1024;

/// The answer to one message, or to a request that is turned away whole.
pub(crate) struct Reply {
    pub(super) status: StatusCode,
    pub(super) json: String,
    pub(super) allow: Option<&'static str>,
    /// Set for an address that is locked out.
    pub(super) retry_after: Option<Duration>,
}

pub(crate) struct Response(pub(super) Answer);

pub(super) enum Answer {
    Whole(http::Response<Full<Bytes>>),
    Takeover(Takeover),
}

impl Reply {
    /// For a client, whom the operator knows.
    pub fn in_full(outcome: &Outcome) -> Self {
        let mut fields = json!(outcome);
        fields["detail"] = outcome.verdict.failure().map(|it| clip(it.detail(), MAX_DETAIL)).into();
        Self::of(outcome, fields)
    }

    /// For a stranger. Details and warnings can hold addresses, paths and a stage's own data.
    pub fn in_brief(outcome: &Outcome) -> Self {
        let mut fields = json!(outcome);
        if status(outcome) != StatusCode::PAYLOAD_TOO_LARGE {
            fields["detail"] = Value::Null;
        }
        fields.as_object_mut().map(|fields| fields.shift_remove("warnings"));
        Self::of(outcome, fields)
    }

    fn of(outcome: &Outcome, mut fields: Value) -> Self {
        let status = status(outcome);
        fields["kept"] = outcome.kept.into();
        fields["status"] = status.as_u16().into();
        Self { status, json: fields.to_string(), allow: None, retry_after: None }
    }

    pub(super) fn refusal(status: StatusCode, reason: &str, detail: impl fmt::Display) -> Self {
        let fields = json!({
            "reason": reason,
            "detail": detail.to_string(),
            "kept": false,
            "status": status.as_u16(),
        });
        Self { status, json: fields.to_string(), allow: None, retry_after: None }
    }

    pub(super) fn bad_request(detail: impl fmt::Display) -> Self {
        Self::refusal(StatusCode::BAD_REQUEST, "bad_request", detail)
    }

    pub fn not_found(detail: &str) -> Self {
        Self::refusal(StatusCode::NOT_FOUND, "not_found", detail)
    }

    pub(super) fn wrong_method(allowed: &'static str) -> Self {
        let detail = format_args!("this route takes only {allowed}");
        let reply = Self::refusal(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail);
        Self { allow: Some(allowed), ..reply }
    }

    pub(super) fn locked_out(left: Duration) -> Self {
        let detail = "too many requests from this address had no client's token";
        let reply = Self::refusal(StatusCode::TOO_MANY_REQUESTS, "locked_out", detail);
        Self { retry_after: Some(left), ..reply }
    }

    pub fn unreadable_ledger() -> Self {
        let detail = "the node cannot read its ledger; its log says why";
        Self::refusal(StatusCode::SERVICE_UNAVAILABLE, "ledger_unreadable", detail)
    }

    pub fn stopping() -> Self {
        let detail = "the node or the pipeline is stopping; send this again";
        Self::refusal(StatusCode::SERVICE_UNAVAILABLE, "draining", detail)
    }

    pub(super) fn busy() -> Self {
        let detail = "the node has too many large requests in hand; send this again";
        Self::refusal(StatusCode::SERVICE_UNAVAILABLE, "busy", detail)
    }

    /// Of two pipelines' replies to one message, the one that its sender must act on. That one
    /// pipeline would not have it is no news if another took it.
    pub fn or(self, other: Self) -> Self {
        let rank = |reply: &Self| {
            [200, 202, 422, 429, 503].iter().position(|&status| reply.status == status)
        };
        if rank(&other) > rank(&self) { other } else { self }
    }
}

fn status(outcome: &Outcome) -> StatusCode {
    let at_input = outcome.stage == INPUT;
    match &outcome.verdict {
        Verdict::Continue => StatusCode::OK,
        Verdict::Drop(_) if at_input => StatusCode::BAD_REQUEST,
        Verdict::Drop(reason) => match &**reason {
            "unknown_sender" | "invalid_signature" | "wrong_recipient" => StatusCode::FORBIDDEN,
            "rate_limited" => StatusCode::TOO_MANY_REQUESTS,
            // Failures that were past the quota of dead letters that strangers can cause.
            "too_old" | "too_new" if outcome.stage == "dedupe" => StatusCode::UNPROCESSABLE_ENTITY,
            "stage_error" | "trap" | "out_of_fuel" | "out_of_memory" | "deadline" | "sealed"
            | "bad_template" => StatusCode::UNPROCESSABLE_ENTITY,
            _ => StatusCode::OK,
        },
        Verdict::Fail(_) if outcome.kept => StatusCode::ACCEPTED,
        Verdict::Fail(failure) => match failure.reason() {
            Reason::LedgerFull | Reason::Unreachable => StatusCode::SERVICE_UNAVAILABLE,
            Reason::TooLarge if at_input => StatusCode::PAYLOAD_TOO_LARGE,
            _ if *failure == Failure::halted() => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        },
    }
}

/// The statuses that ask for the same again, the graver first.
const AGAIN: [StatusCode; 2] = [StatusCode::SERVICE_UNAVAILABLE, StatusCode::TOO_MANY_REQUESTS];

impl Response {
    /// How things stand just now, which no cache may keep.
    pub fn current(content_type: &'static str, body: String) -> Self {
        Self::uncached(StatusCode::OK, content_type, body)
    }

    /// The answer to a probe, which gives no cause.
    pub fn health(well: bool) -> Self {
        let (status, body) = match well {
            true => (StatusCode::OK, "ok\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        };
        Self::uncached(status, "text/plain; charset=utf-8", body.into())
    }

    fn uncached(status: StatusCode, content_type: &'static str, body: String) -> Self {
        let mut response = Self::whole(status, content_type, body);
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Self(Answer::Whole(response))
    }

    pub(super) fn lines(replies: &[Reply]) -> Self {
        let again = AGAIN.into_iter().find(|status| replies.iter().any(|it| it.status == *status));
        let body = replies.iter().flat_map(|reply| [&reply.json, "\n"]).collect();
        let status = again.unwrap_or(StatusCode::OK);
        Self(Answer::Whole(Self::whole(status, "application/x-ndjson", body)))
    }

    pub(super) fn whole(
        status: StatusCode,
        content_type: &'static str,
        body: String,
    ) -> http::Response<Full<Bytes>> {
        let mut response = http::Response::new(Full::from(body));
        *response.status_mut() = status;
        let mut set = |name, value| {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        };
        set(CONTENT_TYPE, content_type);
        if AGAIN.contains(&status) {
            set(RETRY_AFTER, "1");
        } else if status == StatusCode::UNAUTHORIZED {
            set(WWW_AUTHENTICATE, "Bearer");
        } else if status == StatusCode::UPGRADE_REQUIRED {
            set(SEC_WEBSOCKET_VERSION, "13");
        }
        response
    }
}

impl From<Reply> for Response {
    fn from(Reply { status, json, allow, retry_after }: Reply) -> Self {
        let mut response = Self::whole(status, "application/json", json + "\n");
        response.headers_mut().extend(allow.map(|it| (ALLOW, HeaderValue::from_static(it))));
        if let Some(left) = retry_after {
            response.headers_mut().insert(RETRY_AFTER, (left.as_secs_f64().ceil() as u64).into());
        }
        Self(Answer::Whole(response))
    }
}
