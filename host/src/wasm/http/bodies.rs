//! Carries bodies between a guest and the HTTP client, within the room that its instance has.
//!
//! A request's body is held whole, so one that is too large is never sent in part. So is a response
//! that states its length. Any other may be a stream of events, and is handed over as it comes.

use std::io::ErrorKind;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::poll_fn;
use http::{Request, Response};
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use wasmtime_wasi_http::{Error, WasiBody};

use crate::connectors::http::{Body, Client, Fault, Frame, Patience};
use crate::wasm::limits::MAX_HTTP_BODY;

/// The least room that a piece of a streamed body takes, for what it costs to queue.
const LEAST_PIECE: usize = 256;

pub(super) async fn ask(
    client: &Client,
    request: Request<WasiBody>,
    patience: Patience,
    room: &Arc<Semaphore>,
) -> Result<Response<Body>, Error> {
    let (head, mut body) = request.into_parts();
    let mut held = Held::default();
    while let Some(frame) = body.frame().await {
        let piece = frame?.into_data().unwrap_or_default();
        held.push(&piece, room).map_err(Error::HttpRequestBodySize)?;
    }
    let request = Request::from_parts(head, Bytes::from_owner(held));
    client.send(request, patience).await.map_err(code)
}

pub(super) async fn whole(mut body: Body, room: &Arc<Semaphore>) -> Result<WasiBody, Error> {
    let mut held = Held::default();
    while let Some(piece) = body.next().await.map_err(code)? {
        held.push(&piece, room).map_err(Error::HttpResponseBodySize)?;
    }
    Ok(Full::new(Bytes::from_owner(held)).map_err(Error::from).boxed_unsync())
}

/// It reads ahead of the guest, which may be waiting for a request that needs this one's `turn`.
pub(super) fn streamed(
    mut body: Body,
    room: Arc<Semaphore>,
    mut call: watch::Receiver<()>,
    turn: Option<OwnedSemaphorePermit>,
) -> WasiBody {
    let (pieces, mut unread) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let pump = async {
            let mut size = 0;
            while let Some(piece) = body.next().await.map_err(code)? {
                size += piece.len() as u64;
                let taken =
                    room.clone().try_acquire_many_owned(piece.len().max(LEAST_PIECE) as u32);
                let taken = taken.ok().filter(|_| size <= MAX_HTTP_BODY.0);
                let room = Some(taken.ok_or(Error::HttpResponseBodySize(Some(size)))?);
                let held = Held { bytes: piece.to_vec(), room };
                let _ = pieces.send(Ok(Frame::data(Bytes::from_owner(held))));
            }
            Ok(())
        };
        let pumped = tokio::select! {
            biased;
            _ = call.changed() => Err(Error::ConnectionTerminated),
            () = pieces.closed() => Ok(()),
            pumped = pump => pumped,
        };
        drop((pumped.map_err(|error| pieces.send(Err(error))), turn));
    });
    StreamBody::new(poll_fn(move |cx| unread.poll_recv(cx))).boxed_unsync()
}

/// A body, which takes up its room until the last of it is read or dropped.
#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    room: Option<OwnedSemaphorePermit>,
}

impl Held {
    /// The error is the size that did not fit.
    fn push(&mut self, piece: &[u8], room: &Arc<Semaphore>) -> Result<(), Option<u64>> {
        let size = (self.bytes.len() + piece.len()) as u64;
        if size > MAX_HTTP_BODY.0 {
            return Err(Some(size));
        }
        let more = room.clone().try_acquire_many_owned(piece.len() as u32).or(Err(Some(size)))?;
        match &mut self.room {
            Some(taken) => taken.merge(more),
            None => self.room = Some(more),
        }
        self.bytes.extend_from_slice(piece);
        Ok(())
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn code(fault: Fault) -> Error {
    match fault {
        Fault::Name => Error::DnsError { rcode: None, info_code: None },
        Fault::Connect(ErrorKind::ConnectionRefused) => Error::ConnectionRefused,
        Fault::Connect(ErrorKind::TimedOut) => Error::ConnectionTimeout,
        Fault::Connect(_) => Error::DestinationUnavailable,
        Fault::Tls(rustls::Error::InvalidCertificate(_)) => Error::TlsCertificateError,
        Fault::Tls(_) => Error::TlsProtocolError,
        Fault::Silent => Error::ConnectionReadTimeout,
        Fault::Cut => Error::HttpResponseIncomplete,
        Fault::HeadTooLarge => Error::HttpResponseHeaderSectionSize(None),
        Fault::Protocol => Error::HttpProtocolError,
    }
}
