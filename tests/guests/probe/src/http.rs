//! Ops that use `wasi:http`.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::Deserialize;
use wasip2::http::outgoing_handler::handle;
use wasip2::http::types::{
    ErrorCode, Fields, FutureIncomingResponse, Method, OutgoingBody, OutgoingRequest,
    RequestOptions, Scheme,
};

const PIECE: [u8; 4096] = [b'x'; 4096];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Options {
    method: Option<String>,
    headers: BTreeMap<String, String>,
    bytes: usize,
    timeout_ms: Option<u64>,
}

thread_local! {
    static STARTED: RefCell<Vec<FutureIncomingResponse>> = const { RefCell::new(Vec::new()) };
}

pub fn fetch(url: &str, options: Options) -> String {
    send(url, options).map_or_else(|refusal| refusal, read)
}

pub fn start(url: &str, options: Options) -> Result<(), String> {
    send(url, options).map(|response| STARTED.with_borrow_mut(|started| started.push(response)))
}

pub fn wait() {
    STARTED.with_borrow(|started| started.last().map(|response| response.subscribe().block()));
}

pub fn finish() -> Vec<String> {
    STARTED.take().into_iter().map(read).collect()
}

/// Nothing reads the body of a request that is never sent.
pub fn stall() {
    let request = OutgoingRequest::new(Fields::new());
    write(&request.body().unwrap(), usize::MAX);
}

fn send(url: &str, options: Options) -> Result<FutureIncomingResponse, String> {
    let (scheme, rest) = url.split_once("://").ok_or("no scheme")?;
    let (authority, path) = rest.split_at(rest.find('/').ok_or("no path")?);
    let headers: Vec<_> = options.headers.into_iter().map(|(k, v)| (k, v.into_bytes())).collect();
    let request = OutgoingRequest::new(Fields::from_list(&headers).or(Err("bad header"))?);
    request.set_scheme(Some(&Scheme::Other(scheme.into()))).or(Err("bad scheme"))?;
    request.set_authority(Some(authority)).or(Err("bad authority"))?;
    request.set_path_with_query(Some(path)).or(Err("bad path"))?;
    request.set_method(&options.method.map_or(Method::Get, Method::Other)).or(Err("bad method"))?;
    let timeouts = RequestOptions::new();
    let nanos = options.timeout_ms.map(|millis| millis * 1_000_000);
    timeouts.set_first_byte_timeout(nanos).unwrap();
    timeouts.set_between_bytes_timeout(nanos).unwrap();
    let body = request.body().unwrap();
    let response = handle(request, Some(timeouts)).map_err(name)?;
    write(&body, options.bytes);
    OutgoingBody::finish(body, None).map_err(name)?;
    Ok(response)
}

/// Stops early if the host gives up on the request.
fn write(body: &OutgoingBody, mut left: usize) {
    let stream = body.write().unwrap();
    while left > 0 && stream.blocking_write_and_flush(&PIECE[..left.min(PIECE.len())]).is_ok() {
        left = left.saturating_sub(PIECE.len());
    }
}

fn read(response: FutureIncomingResponse) -> String {
    response.subscribe().block();
    let response = match response.get().unwrap().unwrap() {
        Ok(response) => response,
        Err(code) => return name(code),
    };
    let body = response.consume().unwrap();
    let (stream, mut bytes) = (body.stream().unwrap(), Vec::new());
    while let Ok(piece) = stream.blocking_read(u64::MAX) {
        bytes.extend(piece);
    }
    match bytes.len() {
        ..=1024 => format!("{} {}", response.status(), String::from_utf8_lossy(&bytes)),
        size => format!("{} {size} bytes", response.status()),
    }
}

fn name(code: ErrorCode) -> String {
    let text = format!("{code:?}");
    text.trim_start_matches("ErrorCode::").split('(').next().unwrap_or_default().into()
}
