//! One connection, from its handshake to its close.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, header::CONNECTION};
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::crowd::{GRACE, Seat};
use super::reply::Answer;
use super::wire::{Io, Takeover, part};
use super::{House, Reply, Request, Response, Terms};

const READ_BUFFER: usize = 64 << 10;
const TOO_SLOW: &[u8] =
    b"HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// What a connection and its requests both see.
pub(super) struct Visit {
    pub house: Arc<House>,
    pub seat: Seat,
    pub remote: SocketAddr,
    /// Those that it was opened under.
    terms: Arc<Terms>,
    /// When it must have taken its answer and sent the next headers. Unset during a request.
    due: Mutex<Option<Instant>>,
    /// Its last request was answered before the end of its body.
    unread: AtomicBool,
    /// It was opened during a drain, and gets one answer.
    late: bool,
}

pub(super) async fn serve(stream: TcpStream, remote: SocketAddr, seat: Seat, house: Arc<House>) {
    let Some(terms) = house.terms() else { return };
    let _ = stream.set_nodelay(true);
    let due = Some(Instant::now() + terms.settings.timeout.0).into();
    let late = house.control.is_draining();
    let visit = Arc::new(Visit { house, seat, remote, terms, due, unread: false.into(), late });
    let served = async {
        let Some(tls) = &visit.terms.tls else { return visit.converse(stream).await };
        tokio::select! {
            secured = tls.accept(stream) => match secured {
                Ok(stream) => visit.converse(stream).await,
                Err(error) => tracing::debug!(%remote, "the TLS handshake failed: {error}"),
            },
            () = visit.overdue() => {}
            () = visit.house.control.draining(), if !late => {}
        }
    };
    tokio::select! {
        biased;
        () = visit.seat.ousted() => tracing::debug!(%remote, "closed, to make room for another"),
        () = served => {}
    }
}

impl Visit {
    async fn converse(self: &Arc<Self>, stream: impl Io) {
        let settings = &self.terms.settings;
        let (hand_over, mut takeovers) = mpsc::channel(1);
        let mut takeover = None;
        let service =
            service_fn(|request| Box::pin(self.clone().answer(request, hand_over.clone())));
        let mut http = http1::Builder::new()
            .half_close(true)
            .keep_alive(!self.late)
            .header_read_timeout(None)
            .max_header_size(settings.max_headers.bytes())
            .max_buf_size(settings.max_headers.bytes().max(READ_BUFFER))
            .serve_connection(TokioIo::new(stream), service);
        let mut draining = false;
        let ended = loop {
            tokio::select! {
                biased;
                ended = &mut http => break Some(ended),
                Some(taker) = takeovers.recv() => {
                    takeover = Some(taker);
                    break None;
                }
                () = self.overdue() => break None,
                () = self.house.control.draining(), if !draining && !self.late => {
                    draining = true;
                    std::pin::Pin::new(&mut http).graceful_shutdown();
                }
            }
        };
        let parts = http.into_parts();
        if let Some(takeover) = takeover {
            return takeover(Box::new(parts.io.into_inner()), parts.read_buf).await;
        }
        let last_words = match ended {
            None if !parts.read_buf.trim_ascii().is_empty() => TOO_SLOW,
            Some(Err(error)) if error.is_parse() => b"",
            Some(_) if self.unread.load(Relaxed) && !draining => b"",
            _ => return,
        };
        part(&mut parts.io.into_inner(), last_words, self.patience()).await;
    }

    fn patience(&self) -> Duration {
        self.terms.settings.timeout.0
    }

    /// A new `due` is always a whole timeout away, so no sleep here can pass it.
    async fn overdue(&self) {
        loop {
            let (due, now) = (*self.due.lock(), Instant::now());
            if due.is_some_and(|due| due <= now) {
                return;
            }
            sleep_until(due.unwrap_or(now + self.patience())).await;
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: http::Request<Incoming>,
        hand_over: mpsc::Sender<Takeover>,
    ) -> Result<http::Response<Full<Bytes>>, Infallible> {
        *self.due.lock() = None;
        let (response, unread) = match self.house.terms() {
            Some(terms) => {
                let mut request = Request::new(request, terms, self.clone());
                (self.house.handler.handle(&mut request).await, request.is_unread())
            }
            None => (Err(Reply::stopping()), true),
        };
        let mut response = match response.unwrap_or_else(Response::from).0 {
            Answer::Whole(response) => response,
            Answer::Takeover(takeover) => {
                let _ = hand_over.try_send(takeover);
                return std::future::pending().await;
            }
        };
        let current = self.house.terms().is_some_and(|terms| Arc::ptr_eq(&terms, &self.terms));
        // A busy connection takes turns with those that wait for a seat.
        if unread || !current || self.house.crowd.has_queue() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        self.unread.store(unread, Relaxed);
        self.seat.hold(response.body().size_hint().lower() as usize);
        self.seat.keep_for(GRACE);
        *self.due.lock() = Some(Instant::now() + self.patience());
        Ok(response)
    }
}
