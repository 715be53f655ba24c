//! A destination: publishes in order, many at a time, each confirmed by its stream.

use std::collections::BTreeMap;
use std::time::Duration;

use async_nats::client::PublishErrorKind;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::{self, ErrorCode};
use async_nats::{Client, HeaderMap, StatusCode, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout};

use super::api::{ANSWER_TIME, denied_subject, promptly};
use super::subject::check_literal;
use super::{Filter, Link};
use crate::connectors::Format;
use crate::connectors::state::{Fault, State};
use crate::message::{Message, Place, Template};
use crate::pipeline::{Delivery, Failure, Probe, Reason, Reply, Sent, Sink, TraceParent};

const PATIENCE: Duration = Duration::from_secs(1);
/// How much may be unconfirmed at once.
const WINDOW: usize = 512;
const WINDOW_BYTES: usize = 4 << 20;
/// The slowest line that is not taken for a dead one, in bytes a second.
const SLOWEST: usize = 128 << 10;

pub(crate) struct Publisher {
    /// Never holds more than one: a sink gets no batch until it has answered the last.
    batches: mpsc::UnboundedSender<(Vec<Delivery>, Reply)>,
    link: Link,
}

impl Publisher {
    /// Connects in the background. A subject that matches one of `own_filters` would come back
    /// to the pipeline, and fails its message.
    pub fn new(link: Link, subject: Template, format: Format, own_filters: Vec<Filter>) -> Self {
        let (batches, mut queue) = mpsc::unbounded_channel::<(Vec<Delivery>, Reply)>();
        let producer = Producer { link: link.clone(), subject, format, own_filters };
        drop(link.watch());
        link.runtime().spawn(async move {
            let mut line = None;
            while let Some((batch, reply)) = queue.recv().await {
                reply.send(producer.answers(&batch, &mut line).await);
            }
        });
        Self { batches, link }
    }
}

impl Sink for Publisher {
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let _ = self.batches.send((batch, reply));
    }

    fn patience(&self) -> Option<Duration> {
        Some(PATIENCE)
    }

    fn probe(&self) -> Option<Probe> {
        let standing = self.link.watch();
        Some(Box::new(move || standing.borrow().state.to_string()))
    }
}

struct Producer {
    link: Link,
    subject: Template,
    format: Format,
    own_filters: Vec<Filter>,
}

/// Where confirmations come. Each fault ends it, so a late one is never taken for another.
struct Line {
    client: Client,
    replies: String,
    confirmations: Subscriber,
    issued: u64,
    /// Until a stream has confirmed one, they go singly. So a retry does not put those behind a
    /// message that still fails into a stream.
    is_proven: bool,
}

struct InFlight {
    /// In its batch.
    at: usize,
    subject: String,
    bytes: usize,
}

#[derive(Deserialize)]
struct Stored {
    #[serde(rename = "seq")]
    _sequence: u64,
}

impl Producer {
    async fn answers(&self, batch: &[Delivery], line: &mut Option<Line>) -> Vec<Sent> {
        let mut answers = vec![None; batch.len()];
        let fault = self.publish_all(batch, &mut answers, line).await.err();
        let mut answers: Vec<_> = answers.into_iter().map_while(|answer| answer).collect();
        if let Some(fault) = fault {
            *line = None;
            let why = match (&fault, &self.link.watch().borrow().state) {
                (Fault::Unreachable(why), State::Connected) => format!("{}: {why}", self.link),
                _ => self.link.explain(&fault),
            };
            let failure = Failure::new(Reason::Unreachable, why);
            answers.resize(batch.len(), Sent::Failed(failure));
        }
        answers
    }

    async fn publish_all(
        &self,
        batch: &[Delivery],
        answers: &mut [Option<Sent>],
        line: &mut Option<Line>,
    ) -> Result<(), Fault> {
        let client = self.link.reach().await?.client();
        let (mut standing, mut denials) = (self.link.watch(), self.link.denials());
        let line = match line {
            Some(line) => line,
            None => {
                let replies = client.new_inbox();
                let confirmations = promptly(client.subscribe(format!("{replies}.*"))).await?;
                line.insert(Line { client, replies, confirmations, issued: 0, is_proven: false })
            }
        };
        let mut unsent = batch.iter().enumerate();
        let (mut flight, mut bytes) = (BTreeMap::<u64, InFlight>::new(), 0);
        let mut moved = Instant::now();
        loop {
            let window = if line.is_proven { WINDOW } else { 1 };
            while flight.len() < window
                && bytes < WINDOW_BYTES
                && let Some((at, delivery)) = unsent.next()
            {
                match self.publish(at, &delivery.message, line).await? {
                    Ok(sent) => {
                        bytes += sent.bytes;
                        flight.insert(line.issued, sent);
                    }
                    Err(failure) => answers[at] = Some(Sent::Failed(failure)),
                }
            }
            let Some(oldest) = flight.values().next() else { return Ok(()) };
            let due = moved + ANSWER_TIME + Duration::from_secs((bytes / SLOWEST) as u64);
            let no_stream = |subject: &str| {
                Fault::Unreachable(format!(
                    "no stream answers for `{subject}`: make one that holds this subject, or see that JetStream is on and has a leader"
                ))
            };
            tokio::select! {
                biased;
                got = line.confirmations.next() => {
                    let got = got.ok_or_else(Fault::closed)?;
                    let number = got.subject.rsplit('.').next().and_then(|it| it.parse::<u64>().ok());
                    let Some((number, sent)) = number.and_then(|it| Some((it, flight.get(&it)?))) else { continue };
                    answers[sent.at] = Some(match serde_json::from_slice(&got.payload) {
                        Ok(Response::Ok(Stored { .. })) => Sent::Confirmed,
                        Ok(Response::Err { error }) => self.refusal(&sent.subject, &error)?,
                        Err(_) if got.status == Some(StatusCode::NO_RESPONDERS) => return Err(no_stream(&sent.subject)),
                        // From some other subscriber to the subject.
                        Err(_) => continue,
                    });
                    bytes -= sent.bytes;
                    flight.remove(&number);
                    (moved, line.is_proven) = (Instant::now(), true);
                }
                denied = denied_subject(&mut denials) => {
                    if denied.starts_with(&line.replies) {
                        return Err(Fault::Refused("answers: the login has no permission to subscribe to `_INBOX.>`".into()));
                    }
                    for (_, sent) in flight.extract_if(.., |_, sent| sent.subject == denied) {
                        let why = format!("the login has no permission to publish to `{denied}`");
                        answers[sent.at] = Some(Sent::Failed(self.rejected(why)));
                        (moved, bytes) = (Instant::now(), bytes - sent.bytes);
                    }
                }
                _ = standing.changed() => return Err(Fault::closed()),
                () = sleep_until(due) => return Err(no_stream(&oldest.subject)),
            }
        }
    }

    /// The inner error is the fault of this message alone.
    async fn publish(
        &self,
        at: usize,
        message: &Message,
        line: &mut Line,
    ) -> Result<Result<InFlight, Failure>, Fault> {
        let subject = match self.subject_for(message) {
            Ok(subject) => subject,
            Err(why) => return Ok(Err(Failure::new(Reason::BadTemplate, why))),
        };
        let payload: Bytes = self.format.encoder()(message);
        let (headers, bytes) = (self.headers(message, &subject), payload.len());
        line.issued += 1;
        let reply = format!("{}.{}", line.replies, line.issued);
        // The client measures it first: a server hangs up on one that is over its limit.
        let sent =
            line.client.publish_with_reply_and_headers(subject.clone(), reply, headers, payload);
        match timeout(ANSWER_TIME, sent).await {
            Ok(Ok(())) => Ok(Ok(InFlight { at, subject, bytes })),
            Ok(Err(error)) if error.kind() == PublishErrorKind::MaxPayloadExceeded => {
                let most = line.client.max_payload();
                Ok(Err(self.rejected(format!(
                    "with its headers, it is over the server's `max_payload` of {most} bytes"
                ))))
            }
            Ok(Err(error)) if error.kind() == PublishErrorKind::InvalidSubject => {
                Ok(Err(self.rejected(error)))
            }
            _ => Err(Fault::Unreachable("it does not take what is sent".into())),
        }
    }

    fn subject_for(&self, message: &Message) -> Result<String, String> {
        let subject = self.subject.render(message, Place::Subject)?;
        check_literal(&subject)
            .map_err(|why| format!("template `{}`: {why}", self.subject.source()))?;
        match self.own_filters.iter().find(|filter| filter.covers(&subject)) {
            None => Ok(subject.into_owned()),
            Some(filter) => Err(format!(
                "the subject `{subject}` matches the pipeline's own input `{filter}`, and would loop"
            )),
        }
    }

    fn headers(&self, message: &Message, subject: &str) -> HeaderMap {
        let mut headers = HeaderMap::new();
        // One stream may get a message on several subjects, and in several edits.
        let edit = message.id_of_edit().map(|id| format!(":{id}")).unwrap_or_default();
        headers.insert(
            async_nats::header::NATS_MESSAGE_ID,
            format!("{}:{subject}{edit}", message.id()),
        );
        let content_type =
            message.header("content-type").filter(|_| self.format != Format::Envelope);
        if let Some(content_type) = content_type {
            headers.insert("Content-Type", content_type);
        }
        TraceParent::headers(message).for_each(|(name, value)| headers.insert(name, value));
        headers
    }

    /// A stream that is full, or short of a server, may take the message later.
    fn refusal(&self, subject: &str, error: &jetstream::Error) -> Result<Sent, Fault> {
        let is_full = error.error_code() == ErrorCode::ACCOUNT_RESOURCES_EXCEEDED;
        match is_full || matches!(error.code(), 409 | 429 | 500..) {
            true => Err(Fault::Unreachable(format!(
                "the stream for `{subject}` cannot take a message now: {error}"
            ))),
            false => Ok(Sent::Failed(self.rejected(error))),
        }
    }

    fn rejected(&self, why: impl std::fmt::Display) -> Failure {
        Failure::new(Reason::Rejected, format!("{} refused the message: {why}", self.link))
    }
}
