//! `wasi:http`, to the origins that a stage is allowed and no others.

mod bodies;

use std::sync::{Arc, OnceLock};

use http::{Method, Request, Response, Uri, header::CONTENT_LENGTH};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tracing::Level;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi_http::p2::bindings::http::outgoing_handler::Host as _;
use wasmtime_wasi_http::p2::bindings::http::types::{self, HostOutgoingRequest};
use wasmtime_wasi_http::{
    Error, RequestOptions, WasiBody, WasiHttpCtx, WasiHttpCtxView, WasiHttpHooks, WasiHttpView,
};

use super::Limits;
use super::host::Host;
use super::limits::{MAX_HTTP_FIELDS, MAX_HTTP_HELD, MAX_HTTP_IN_FLIGHT};
use super::log::Log;
use crate::connectors::Tls;
use crate::connectors::http::{Client, Origin, Patience};
use crate::pipeline::Throttle;

/// What a guest can write to a body that nothing reads yet, which `MAX_HTTP_HELD` does not see.
const WRITE_SIZE: usize = 16 << 10;
const WRITES_AHEAD: usize = 4;
/// Of a method or an authority.
const MAX_NAME: usize = 512;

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
                let (head, body) =
                    bodies::ask(client, request, patience, &room).await?.into_parts();
                let body = match head.headers.contains_key(CONTENT_LENGTH) {
                    true => bodies::whole(body, &room).await?,
                    false => bodies::streamed(body, room, same_call, turn.ok()),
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
