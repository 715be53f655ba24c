//! A destination that posts each message, and waits for the answer before the next.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::client::Body;
use super::{Client, Patience, Webhook};
use crate::connectors::Format;
use crate::message::Message;
use crate::pipeline::{Delivery, Failure, Reason, Reply, Sent, Sink};

/// The longest `Retry-After` that is honoured.
const LONGEST_REST: Duration = Duration::from_secs(15 * 60);
/// A body is read so that its connection can be used again, which is worth only so much.
const BODY_BYTES: usize = 64 << 10;
const BODY_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Pace {
    /// After this much work the rest of a batch is left untried, so that progress is committed.
    slice: Duration,
    /// See `Sink::patience`. The pipeline's other destinations wait this long for a silent one.
    patience: Duration,
}

impl Pace {
    const USUAL: Self =
        Self { slice: Duration::from_millis(250), patience: Duration::from_secs(1) };
    /// A caller would rather hear the destination's own answer.
    const FOR_CALLERS: Self =
        Self { slice: Duration::from_secs(2), patience: Duration::from_secs(3) };
}

/// Dropping it abandons the request in the air.
pub(crate) struct Poster {
    runtime: Handle,
    line: Arc<Line>,
    pace: Pace,
    task: Option<AbortHandle>,
}

struct Line {
    client: Client,
    webhook: Webhook,
    format: Format,
    /// What failures call the other end.
    who: String,
}

impl Poster {
    pub fn new(runtime: Handle, webhook: Webhook, format: Format, who: String) -> Self {
        let client = Client::new(&webhook.tls.clone().unwrap_or_default());
        let line = Arc::new(Line { client, webhook, format, who });
        Self { runtime, line, pace: Pace::USUAL, task: None }
    }
}

impl Sink for Poster {
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let awaited = batch.iter().any(|delivery| delivery.refusable);
        self.pace = if awaited { Pace::FOR_CALLERS } else { Pace::USUAL };
        let work = self.line.clone().post_all(batch, reply, self.pace.slice);
        self.task = Some(self.runtime.spawn(work).abort_handle());
    }

    fn patience(&self) -> Option<Duration> {
        Some(self.pace.patience)
    }
}

impl Drop for Poster {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
    }
}

impl Line {
    async fn post_all(self: Arc<Self>, batch: Vec<Delivery>, mut reply: Reply, slice: Duration) {
        let (count, until) = (batch.len(), Instant::now() + slice);
        let mut answers = Vec::with_capacity(count);
        for Delivery { message, can_wait, .. } in batch {
            let posted = self.post(&message, &mut reply).await;
            let down = posted.as_ref().is_err_and(|it| it.reason() == Reason::Unreachable);
            let answer = posted.map_or_else(Sent::Failed, |()| Sent::Confirmed);
            answers.push(answer.clone());
            if can_wait && (down || Instant::now() >= until) {
                answers.resize(count, if down { answer } else { Sent::Untried });
                break;
            }
        }
        reply.send(answers);
    }

    async fn post(&self, message: &Message, reply: &mut Reply) -> Result<(), Failure> {
        let Self { client, webhook, format, who } = self;
        let request = webhook.request(message, *format);
        let request = request.map_err(|why| Failure::new(Reason::BadTemplate, why))?;
        let unreachable = |why: String| Failure::new(Reason::Unreachable, why);
        let response = timeout(webhook.timeout.0, client.send(request, Patience::default()))
            .await
            .map_err(|_| unreachable(format!("{who} did not answer in {}", webhook.timeout)))?
            .map_err(|fault| unreachable(format!("{who}: {fault}")))?;
        let (head, body) = response.into_parts();
        let body = timeout(BODY_TIME, start_of(body)).await.ok().flatten().unwrap_or_default();
        if head.status.is_success() {
            return Ok(());
        }
        let reason = if may_pass(head.status) {
            reply.retry_after(rest(&head.headers, SystemTime::now()).unwrap_or_default());
            Reason::Unreachable
        } else {
            Reason::Rejected
        };
        let (code, name) = (head.status.as_u16(), head.status.canonical_reason());
        let mut detail = format!("{who} answered {code}");
        detail.extend(name.map(|name| format!(" {name}")));
        match webhook.secrets.quote(&body) {
            _ if head.status.is_redirection() => detail += ", and redirects are not followed",
            quote if quote.is_empty() => {}
            quote => detail += &format!(": {quote}"),
        }
        Err(Failure::new(reason, detail))
    }
}

/// Whether the same request may succeed later.
fn may_pass(status: StatusCode) -> bool {
    status.is_server_error()
        || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// `None` if it is cut off, perhaps in the middle of a secret.
async fn start_of(mut body: Body) -> Option<Vec<u8>> {
    let mut start = Vec::new();
    while start.len() < BODY_BYTES
        && let Some(piece) = body.next().await.ok()?
    {
        start.extend_from_slice(&piece);
    }
    Some(start)
}

fn rest(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let rest = match text(RETRY_AFTER)?.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).ok()?,
        // By the server's own clock, if it shows it: an edge node's may be far out.
        Err(_) => {
            date(RETRY_AFTER)?.duration_since(date(http::header::DATE).unwrap_or(now)).ok()?
        }
    };
    Some(rest.min(LONGEST_REST))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_capped() {
        let now = httpdate::parse_http_date("Sun, 06 Nov 1994 08:49:37 GMT").unwrap();
        let mut headers = HeaderMap::new();
        for (text, seconds) in [
            ("7", Some(7)),
            ("99999999999999999999999", Some(900)),
            ("Sun, 06 Nov 1994 08:50:00 GMT", Some(23)),
            ("Sun, 06 Nov 1994 08:00:00 GMT", None),
            ("Fri, 31 Dec 9999 23:59:59 GMT", Some(900)),
            ("-1", Some(0)),
            ("NaN", None),
            ("soon", None),
        ] {
            headers.insert(RETRY_AFTER, text.parse().unwrap());
            assert_eq!(rest(&headers, now), seconds.map(Duration::from_secs), "{text}");
        }
        headers.insert(RETRY_AFTER, "Sat, 01 Jan 2000 00:00:05 GMT".parse().unwrap());
        headers.insert("date", "Sat, 01 Jan 2000 00:00:00 GMT".parse().unwrap());
        assert_eq!(rest(&headers, now), Some(Duration::from_secs(5)));
    }
}
