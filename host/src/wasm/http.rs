//! `wasi:http`, to the origins that a stage is allowed and no others.
//!
//! A request's body is held whole, so one that is too large is never sent in part. So is a response
//! that states its length. Any other may be a stream of events, and is handed over as it comes.

use std::io::ErrorKind;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::stream::poll_fn;
use http::{Method, Request, Response, Uri, header::CONTENT_LENGTH};
use http_body_util::{BodyExt, Full, StreamBody};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tracing::Level;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi_http::p2::bindings::http::outgoing_handler::Host as _;
use wasmtime_wasi_http::p2::bindings::http::types::{self, HostOutgoingRequest};
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpCtx, WasiHttpCtxView, WasiHttpHooks, WasiHttpView,
};

use super::Limits;
use super::host::Host;
use super::limits::{MAX_HTTP_BODY, MAX_HTTP_FIELDS, MAX_HTTP_HELD, MAX_HTTP_IN_FLIGHT};
use super::log::Log;
use crate::connectors::Tls;
use crate::connectors::http::{Body, Client, Fault, Frame, Origin, Patience};
use crate::pipeline::Throttle;

/// What a guest can write to a body that nothing reads yet, which `MAX_HTTP_HELD` does not see.
const WRITE_SIZE: usize = 16 << 10;
const WRITES_AHEAD: usize = 4;
/// Of a method or an authority.
const MAX_NAME: usize = 512;
/// The least room that a piece of a streamed body takes, for what it costs to queue.
const LEAST_PIECE: usize = 256;

type Task<T> = Box<dyn Future<Output = Result<T, Error>> + Send>;

/// A stage's way out. Its connections and its allowance of warnings outlast an instance.
pub(super) struct Gate {
    allowed: Vec<Origin>,
    rehearsal: bool,
    client: OnceLock<Client>,
    log: Arc<Log>,
    warnings: Mutex<Throttle>,
}

impl Gate {
    pub fn new(limits: &Limits, log: Arc<Log>) -> Self {
        Self {
            allowed: limits.allow_http.clone(),
            rehearsal: limits.rehearsal,
            client: OnceLock::new(),
            log,
            warnings: Mutex::default(),
        }
    }

    /// The URI to send to. It is spelled as the config's origin, so that no second reading of
    /// the guest's spelling can lead elsewhere.
    fn admit(&self, request: &Request<WasiBody>) -> Result<Uri, String> {
        if self.rehearsal {
            return Err("a shadow or a trial may send none".into());
        }
        if request.method() == Method::CONNECT {
            return Err("a stage may not use CONNECT".into());
        }
        let origin = Origin::of(request.uri())?;
        if !self.allowed.contains(&origin) {
            return Err(format!(r#"to allow it, add "{origin}" to this stage's `allow-http`"#));
        }
        origin.rebase(request.uri()).map_err(|error| error.to_string())
    }
}

/// One instance's requests.
pub(super) struct Http {
    ctx: WasiHttpCtx,
    requests: Requests,
}

struct Requests {
    gate: Arc<Gate>,
    in_flight: Arc<Semaphore>,
    /// A permit for each byte of body that the host may yet hold.
    room: Arc<Semaphore>,
    /// There once this call has asked for a request. Dropping it ends them all.
    call: Option<watch::Sender<()>>,
    sent: bool,
}

impl Http {
    pub fn new(gate: Arc<Gate>) -> Self {
        let mut ctx = WasiHttpCtx::new();
        ctx.set_field_size_limit(MAX_HTTP_FIELDS);
        let requests = Requests {
            gate,
            in_flight: Semaphore::new(MAX_HTTP_IN_FLIGHT).into(),
            room: Semaphore::new(MAX_HTTP_HELD.bytes()).into(),
            call: None,
            sent: false,
        };
        Self { ctx, requests }
    }
}

impl Host {
    /// Abandons what is in flight.
    #[inline]
    pub(super) fn end_requests(&mut self) {
        if self.http.requests.call.is_some() {
            self.settle_requests();
        }
    }

    #[cold]
    fn settle_requests(&mut self) {
        let requests = &mut self.http.requests;
        requests.call = None;
        self.acted |= std::mem::take(&mut requests.sent);
        // A guest with a collector may never drop a response, and a call that runs out of room
        // after it has sent cannot be run again.
        self.cluttered = requests.room.available_permits() < MAX_HTTP_HELD.bytes() / 2
            || self.wasi.is_half_full();
    }
}

pub(super) fn add_to_linker(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    wasmtime_wasi_http::p2::add_only_http_to_linker_sync(linker)?;
    // These two would keep a string of any length, in each of thousands of requests.
    linker.allow_shadowing(true);
    let mut types = linker.instance("wasi:http/types@0.2.12")?;
    types.func_wrap("[method]outgoing-request.set-method", |mut store, (request, method)| {
        let long = matches!(&method, types::Method::Other(name) if name.len() > MAX_NAME);
        Ok((if long { Err(()) } else { store.data_mut().http().set_method(request, method)? },))
    })?;
    types.func_wrap("[method]outgoing-request.set-authority", |mut store, (request, name)| {
        let long = Option::<String>::as_ref(&name).is_some_and(|name| name.len() > MAX_NAME);
        Ok((if long { Err(()) } else { store.data_mut().http().set_authority(request, name)? },))
    })?;
    // The library's own keeps the options that it is given, which would fill the table.
    let mut handler = linker.instance("wasi:http/outgoing-handler@0.2.12")?;
    handler.func_wrap("handle", |mut store, (request, options): (_, Option<Resource<_>>)| {
        let mut http = store.data_mut().http();
        let lent = options.as_ref().map(|options| Resource::new_borrow(options.rep()));
        let answer = match http.handle(request, lent) {
            Ok(response) => Ok(response),
            Err(error) => Err(error.downcast()?),
        };
        options.map(|options| http.table.delete::<types::RequestOptions>(options)).transpose()?;
        Ok((answer,))
    })?;
    linker.allow_shadowing(false);
    Ok(())
}

impl WasiHttpView for Host {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        let Http { ctx, requests } = &mut self.http;
        WasiHttpCtxView { ctx, hooks: requests, table: &mut self.wasi.table }
    }
}

impl WasiHttpHooks for Requests {
    fn send_request(
        &mut self,
        mut request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Task<()>,
    ) -> Task<(Response<WasiBody>, Task<()>)> {
        let mut call = self.call.get_or_insert_default().subscribe();
        let gate = &self.gate;
        match gate.admit(&request) {
            Ok(uri) => *request.uri_mut() = uri,
            Err(why) => {
                if gate.warnings.lock().allows() {
                    gate.log.say(Level::WARN, &format!("an HTTP request was denied: {why}"));
                }
                return Box::new(async { Err(Error::HttpRequestDenied) });
            }
        }
        self.sent = true;
        let options = options.unwrap_or_default();
        let patience = Patience {
            connect: options.connect_timeout,
            first_byte: options.first_byte_timeout,
            between_bytes: options.between_bytes_timeout,
        };
        let (gate, in_flight, room) = (gate.clone(), self.in_flight.clone(), self.room.clone());
        Box::new(async move {
            let same_call = call.clone();
            let exchange = async {
                let turn = in_flight.acquire_owned().await;
                let client = gate.client.get_or_init(|| Client::new(&Tls::default()));
                let (head, body) = ask(client, request, patience, &room).await?.into_parts();
                let body = match head.headers.contains_key(CONTENT_LENGTH) {
                    true => whole(body, &room).await?,
                    false => streamed(body, room, same_call, turn.ok()),
                };
                Ok::<_, Error>(Response::from_parts(head, body))
            };
            tokio::select! {
                biased;
                _ = call.changed() => Err(Error::ConnectionTerminated),
                response = exchange => Ok((response?, Box::new(async { Ok(()) }) as Task<()>)),
            }
        })
    }

    fn set_host_header(&mut self) -> bool {
        false
    }

    fn p2_outgoing_body_buffer_chunks(&mut self) -> usize {
        WRITES_AHEAD
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        WRITE_SIZE
    }
}

async fn ask(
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

async fn whole(mut body: Body, room: &Arc<Semaphore>) -> Result<WasiBody, Error> {
    let mut held = Held::default();
    while let Some(piece) = body.next().await.map_err(code)? {
        held.push(&piece, room).map_err(Error::HttpResponseBodySize)?;
    }
    Ok(Full::new(Bytes::from_owner(held)).map_err(Error::from).boxed_unsync())
}

/// It reads ahead of the guest, which may be waiting for a request that needs this one's `turn`.
fn streamed(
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
