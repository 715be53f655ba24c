//! Makes one request to a webhook, and judges the answer.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::RETRY_AFTER;
use http::{HeaderMap, Request, StatusCode};
use tokio::time::timeout;

use super::{Body, Client, Fault, Patience, Webhook};

/// The longest `Retry-After` that is honoured.
const LONGEST_REST: Duration = Duration::from_secs(15 * 60);
/// A body is read so that its connection can be used again, which is worth only so much.
const BODY_BYTES: usize = 64 << 10;
const BODY_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Endpoint {
    client: Client,
    pub webhook: Webhook,
    /// What failures call the other end.
    who: String,
}

/// A request that did not succeed.
pub(crate) struct Miss {
    pub mishap: Mishap,
    pub status: Option<u16>,
    /// It shows no secret.
    pub detail: String,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mishap {
    /// It cannot have arrived.
    Unsent,
    /// It may have arrived, and had its effect.
    Unanswered,
    /// The same request may succeed later. The server asks for this much rest.
    Deferred(Duration),
    Rejected,
}

impl Endpoint {
    /// It keeps as many connections as it is to have requests `at_once`.
    pub fn new(webhook: Webhook, who: String, at_once: usize) -> Self {
        let client = Client::keeping(at_once, &webhook.tls.clone().unwrap_or_default());
        Self { client, webhook, who }
    }

    /// Gives the status of a success.
    pub async fn send(&self, request: Request<Bytes>) -> Result<u16, Miss> {
        let Self { client, webhook, who } = self;
        let lost = |mishap, detail| Miss { mishap, status: None, detail };
        let late = || format!("{who} did not answer in {}", webhook.timeout);
        let response = timeout(webhook.timeout.0, client.send(request, Patience::default()))
            .await
            .map_err(|_| lost(Mishap::Unanswered, late()))?
            .map_err(|fault| lost(Mishap::of(&fault), format!("{who}: {fault}")))?;
        let (head, body) = response.into_parts();
        let body = timeout(BODY_TIME, start_of(body)).await.ok().flatten().unwrap_or_default();
        let (code, name) = (head.status.as_u16(), head.status.canonical_reason());
        if head.status.is_success() {
            return Ok(code);
        }
        let mishap = if may_pass(head.status) {
            Mishap::Deferred(rest(&head.headers, SystemTime::now()).unwrap_or_default())
        } else {
            Mishap::Rejected
        };
        let mut detail = format!("{who} answered {code}");
        detail.extend(name.map(|name| format!(" {name}")));
        match webhook.secrets.quote(&body) {
            _ if head.status.is_redirection() => detail += ", and redirects are not followed",
            quote if quote.is_empty() => {}
            quote => detail += &format!(": {quote}"),
        }
        Err(Miss { mishap, status: Some(code), detail })
    }
}

impl Mishap {
    fn of(fault: &Fault) -> Self {
        match fault {
            Fault::Name | Fault::Connect(_) | Fault::Tls(rustls::Error::InvalidCertificate(_)) => {
                Self::Unsent
            }
            _ => Self::Unanswered,
        }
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
