//! An HTTP/1.1 client that keeps its connections. It follows no redirect and uses no proxy.

use std::error::Error;
use std::time::Duration;
use std::{io, iter};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::{Method, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::{HttpConnector, capture_connection};
use hyper_util::client::legacy::{self, Client as Pool};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use crate::connectors::Tls;

/// Of a response's status line and headers.
const MAX_HEAD: usize = 64 << 10;
const MAX_IDLE: usize = 16;
const IDLE_TIME: Duration = Duration::from_secs(30);
const CONNECT_TIME: Duration = Duration::from_secs(30);

/// Clones share their connections. Dropping a request's future, or its body, abandons it.
#[derive(Clone)]
pub(crate) struct Client(Pool<HttpsConnector<HttpConnector>, Full<Bytes>>);

/// How long to wait at each step. `None` leaves it to the caller to give up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Patience {
    pub connect: Option<Duration>,
    pub first_byte: Option<Duration>,
    pub between_bytes: Option<Duration>,
}

/// A response's body, still to be read.
pub(crate) struct Body {
    incoming: Incoming,
    patience: Option<Duration>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("the host's name cannot be resolved")]
    Name,
    #[error("cannot connect: {0}")]
    Connect(io::ErrorKind),
    #[error("TLS failed: {0}")]
    Tls(rustls::Error),
    #[error("the server did not answer in time")]
    Silent,
    #[error("the connection ended before the response did")]
    Cut,
    #[error("the response's headers are too large")]
    HeadTooLarge,
    #[error("the answer is not HTTP/1.1")]
    Protocol,
}

impl Client {
    pub fn new(tls: &Tls) -> Self {
        Self::keeping(MAX_IDLE, tls)
    }

    /// It keeps up to `idle` connections to each host.
    pub fn keeping(idle: usize, tls: &Tls) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIME));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls.client()).https_or_http();
        Self(
            Pool::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_TIME)
                .pool_max_idle_per_host(idle)
                .http1_max_buf_size(MAX_HEAD)
                .build(connector.enable_http1().wrap_connector(tcp)),
        )
    }

    /// `Host` comes from the URI and the length from the body, whatever the headers say.
    pub async fn send(
        &self,
        mut request: Request<Bytes>,
        patience: Patience,
    ) -> Result<Response<Body>, Fault> {
        let length = request.body().len();
        let has_body = matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH);
        let headers = request.headers_mut();
        for name in [HOST, CONTENT_LENGTH, TRANSFER_ENCODING] {
            headers.remove(name);
        }
        if has_body && length == 0 {
            headers.try_insert(CONTENT_LENGTH, length.into()).map_err(|_| Fault::Protocol)?;
        }
        let mut connection = capture_connection(&mut request);
        let overdue = async {
            let connected = async { drop(connection.wait_for_connection_metadata().await) };
            if within(patience.connect, connected).await.is_none() {
                return Fault::Connect(io::ErrorKind::TimedOut);
            }
            within(patience.first_byte, std::future::pending::<()>()).await;
            Fault::Silent
        };
        let response = tokio::select! {
            biased;
            response = self.0.request(request.map(Full::new)) => response?,
            fault = overdue => return Err(fault),
        };
        Ok(response.map(|incoming| Body { incoming, patience: patience.between_bytes }))
    }
}

impl Body {
    /// The next piece, or `None` at the end. Trailers are passed over.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        let frame = within(self.patience, self.incoming.frame()).await.ok_or(Fault::Silent)?;
        let frame = frame.transpose().map_err(|_| Fault::Cut)?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

async fn within<T>(limit: Option<Duration>, work: impl Future<Output = T>) -> Option<T> {
    match limit {
        Some(limit) => tokio::time::timeout(limit, work).await.ok(),
        None => Some(work.await),
    }
}

impl From<legacy::Error> for Fault {
    fn from(error: legacy::Error) -> Self {
        // The `source` of an I/O error skips the error that it wraps.
        let causes = || {
            iter::successors(error.source(), |&cause| match cause.downcast_ref::<io::Error>() {
                Some(io) => io.get_ref().map(|inner| inner as &dyn Error),
                None => cause.source(),
            })
        };
        if let Some(tls) = causes().find_map(|cause| cause.downcast_ref::<rustls::Error>()) {
            return Self::Tls(tls.clone());
        }
        if error.is_connect() {
            // The connector has no public type for this error.
            if causes().any(|cause| cause.to_string().starts_with("dns error")) {
                return Self::Name;
            }
            let io = causes().filter_map(|cause| cause.downcast_ref::<io::Error>()).last();
            return Self::Connect(io.map_or(io::ErrorKind::Other, io::Error::kind));
        }
        match causes().find_map(|cause| cause.downcast_ref::<hyper::Error>()) {
            Some(error) if error.is_parse_too_large() => Self::HeadTooLarge,
            Some(error) if error.is_parse() || error.is_user() => Self::Protocol,
            _ => Self::Cut,
        }
    }
}
