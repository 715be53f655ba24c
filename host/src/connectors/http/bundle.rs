//! Posts envelopes to a peer, many at once.

use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, StatusCode};

use super::{Client, Patience, Peer};

const PATIENCE: Duration = Duration::from_secs(30);
/// Of the answer, which is read only so that the connection can be used again.
const MAX_ANSWER: usize = 1 << 20;

pub(crate) struct BundlePoster {
    client: Client,
    url: String,
}

pub(crate) enum Untaken {
    TooLarge,
    Later(String),
}

impl BundlePoster {
    pub fn new(peer: &Peer) -> Self {
        Self { client: Client::new(&peer.tls), url: format!("{}{}", peer.url, Peer::PATH) }
    }

    pub async fn post(&self, lines: Bytes) -> Result<(), Untaken> {
        let later = |why: &dyn std::fmt::Display| Untaken::Later(why.to_string());
        let request = Request::post(&self.url).header(CONTENT_TYPE, "application/x-ndjson");
        let request = request.body(lines).map_err(|why| later(&why))?;
        let exchange = async {
            let response = self.client.send(request, Patience::default()).await;
            let (head, mut body) = response.map_err(|why| later(&why))?.into_parts();
            let mut read = 0;
            while read < MAX_ANSWER
                && let Ok(Some(piece)) = body.next().await
            {
                read += piece.len();
            }
            match head.status {
                status if status.is_success() => Ok(()),
                StatusCode::PAYLOAD_TOO_LARGE => Err(Untaken::TooLarge),
                status => Err(later(&format_args!("it answered {status}"))),
            }
        };
        let answer = tokio::time::timeout(PATIENCE, exchange).await;
        answer.unwrap_or_else(|_| Err(later(&"it did not answer in time")))
    }
}
