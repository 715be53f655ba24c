//! Requests to JetStream, with a refusal told apart from a fault that time may mend.

use std::time::Duration;

use async_nats::Request;
use async_nats::RequestErrorKind;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, Context, ErrorCode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::time::{sleep, timeout};

use super::Link;
use crate::connectors::state::Fault;

/// A cluster does not answer while it elects a leader.
pub(super) const ANSWER_TIME: Duration = Duration::from_secs(3);

pub(super) struct Api<'a> {
    pub link: &'a Link,
    pub jetstream: &'a Context,
}

impl Api<'_> {
    /// The inner error is JetStream's own answer.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        about: &str,
        body: Option<Value>,
    ) -> Result<Result<T, jetstream::Error>, Fault> {
        let unreachable = |why: &str| Fault::Unreachable(why.into());
        let (subject, client) = (format!("$JS.API.{about}"), self.jetstream.client());
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        let request = Request::new().payload(body.into()).timeout(None);
        let mut denials = self.link.denials();
        let answer = tokio::select! {
            answer = client.send_request(subject.clone(), request) => answer,
            fault = denial(&mut denials, &subject) => return Err(fault),
            () = sleep(ANSWER_TIME) => return Err(unreachable("JetStream does not answer; it may have no leader")),
        };
        let answer = answer.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => {
                unreachable("JetStream is not running there; start `nats-server` with `-js`")
            }
            _ => unreachable(&error.to_string()),
        })?;
        match serde_json::from_slice(&answer.payload) {
            Ok(Response::Ok(answer)) => Ok(Ok(answer)),
            Ok(Response::Err { error }) => Ok(Err(error)),
            Err(_) => Err(unreachable("what it answered is not JetStream")),
        }
    }
}

/// What to make of JetStream's answer to an attempt `to` do something.
pub(super) fn judge(to: &str, error: &jetstream::Error) -> Fault {
    let code = error.error_code();
    let disabled = [ErrorCode::JETSTREAM_NOT_ENABLED, ErrorCode::JETSTREAM_NOT_ENABLED_FOR_ACCOUNT];
    // A server is away, or another node is at the same work.
    let passing = [
        ErrorCode::CLUSTER_NO_PEERS,
        ErrorCode::STREAM_OFFLINE,
        ErrorCode::STREAM_NOT_FOUND,
        ErrorCode::STREAM_NAME_EXIST,
        ErrorCode::STREAM_CREATE,
        ErrorCode::CONSUMER_OFFLINE,
        ErrorCode::CONSUMER_NAME_EXIST,
        ErrorCode::CONSUMER_ALREADY_EXISTS,
    ];
    match (error.code() == 503 && !disabled.contains(&code)) || passing.contains(&code) {
        true => Fault::Unreachable(format!("it is not able {to} now: {error}")),
        false => Fault::Refused(format!("{to}: {error}")),
    }
}

/// The subject that the server names, when it says that the login lacks a permission.
pub(super) async fn denied_subject(denials: &mut broadcast::Receiver<String>) -> String {
    loop {
        match denials.recv().await {
            Ok(text) => {
                let quoted = text.split_once('"').and_then(|(_, rest)| rest.rsplit_once('"'));
                if let Some((subject, _)) = quoted {
                    return subject.replace("\\\"", "\"").replace(r"\\", r"\");
                }
            }
            Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }
}

/// Ends when the login turns out to lack the right to ask at `subject`, to hear answers or to
/// acknowledge.
pub(super) async fn denial(denials: &mut broadcast::Receiver<String>, subject: &str) -> Fault {
    loop {
        let right = match denied_subject(denials).await {
            denied if denied == subject => format!("publish to `{subject}`"),
            denied if denied.starts_with("_INBOX.") => "subscribe to `_INBOX.>`".into(),
            denied if denied.starts_with("$JS.ACK.") => "publish to `$JS.ACK.>`".into(),
            _ => continue,
        };
        return Fault::Refused(format!("a request: the login has no permission to {right}"));
    }
}

/// The client takes no more once its queue is full, as it may be while it has no server.
pub(super) async fn promptly<T>(
    work: impl Future<Output = Result<T, impl ToString>>,
) -> Result<T, Fault> {
    match timeout(ANSWER_TIME, work).await {
        Ok(done) => done.map_err(|error| Fault::Unreachable(error.to_string())),
        Err(_) => Err(Fault::Unreachable("it does not answer".into())),
    }
}
