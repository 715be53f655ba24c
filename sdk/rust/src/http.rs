//! HTTP requests, to the origins in the stage's `allow-http`. They work only on `wasm32-wasip2`.
//!
//! ```no_run
//! use std::io::BufRead;
//! use stagehost_sdk::http::Request;
//!
//! let response = Request::post("https://example.com/ask").json(&["why"])?.send()?;
//! for line in response.success()?.lines() {
//!     println!("{}", line?);
//! }
//! # Ok::<(), stagehost_sdk::Error>(())
//! ```

use std::io::{self, BufRead, Cursor, Read};

use serde::Serialize;
use wasip2::http::outgoing_handler::handle;
use wasip2::http::types::{
    ErrorCode, Fields, IncomingBody, Method, OutgoingBody, OutgoingRequest, Scheme,
};
use wasip2::io::streams::{InputStream, StreamError};

use crate::Result;

/// The most that WASI takes in one write.
const WRITE_SIZE: usize = 4096;
const READ_SIZE: u64 = 64 << 10;
/// How much of a refusal's body goes into its error.
const EXCERPT: u64 = 512;

/// A request that is yet to be sent.
#[must_use]
pub struct Request {
    method: String,
    url: String,
    headers: Vec<(String, Vec<u8>)>,
    body: Vec<u8>,
}

/// A response. Read it for its body, which comes as the server sends it.
pub struct Response {
    status: u16,
    headers: Vec<(String, Vec<u8>)>,
    piece: Cursor<Vec<u8>>,
    // A stream must be dropped before its body.
    stream: InputStream,
    _body: IncomingBody,
}

impl Request {
    /// With any method.
    pub fn new(method: &str, url: &str) -> Self {
        Self { method: method.into(), url: url.into(), headers: Vec::new(), body: Vec::new() }
    }

    /// A `GET`.
    pub fn get(url: &str) -> Self {
        Self::new("GET", url)
    }

    /// A `POST`.
    pub fn post(url: &str) -> Self {
        Self::new("POST", url)
    }

    /// Adds a header.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the body.
    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Sets the body to `value` as JSON, and its content type.
    pub fn json(self, value: &impl Serialize) -> Result<Self> {
        Ok(self.header("content-type", "application/json").body(serde_json::to_vec(value)?))
    }

    /// Waits for the response, whatever its status.
    pub fn send(self) -> Result<Response> {
        let (scheme, rest) = self.url.split_once("://").ok_or("the URL has no scheme")?;
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let path = format!("/{}", path.strip_prefix('/').unwrap_or(path));
        let headers = Fields::from_list(&self.headers).or(Err("a header is not allowed"))?;
        let request = OutgoingRequest::new(headers);
        request.set_method(&Method::Other(self.method)).or(Err("the method is malformed"))?;
        request
            .set_scheme(Some(&Scheme::Other(scheme.into())))
            .and(request.set_authority(Some(authority)))
            .and(request.set_path_with_query(Some(&path)))
            .or(Err("the URL is malformed"))?;
        let body = request.body().expect("it is taken once");
        let pending = handle(request, None).map_err(explain)?;
        let stream = body.write().expect("it is taken once");
        // If the host stops reading, the response says why.
        let _ = self.body.chunks(WRITE_SIZE).try_for_each(|it| stream.blocking_write_and_flush(it));
        drop(stream);
        let _ = OutgoingBody::finish(body, None);
        pending.subscribe().block();
        let response =
            pending.get().and_then(|it| it.ok()).expect("it is ready").map_err(explain)?;
        let (status, headers) = (response.status(), response.headers().entries());
        let body = response.consume().expect("it is taken once");
        let stream = body.stream().expect("it is taken once");
        Ok(Response { status, headers, piece: Cursor::default(), stream, _body: body })
    }
}

impl Response {
    /// Its status, such as 200.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// The first header of this name, if it is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        let (_, value) = self.headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        str::from_utf8(value).ok()
    }

    /// Makes an error of any status but 2xx, with the start of the body.
    pub fn success(self) -> Result<Self> {
        if self.status / 100 == 2 {
            return Ok(self);
        }
        let (status, mut start) = (self.status, Vec::new());
        let _ = self.take(EXCERPT).read_to_end(&mut start);
        Err(format!("the server answered {status}: {}", String::from_utf8_lossy(&start)).into())
    }
}

impl BufRead for Response {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.piece.fill_buf()?.is_empty() {
            match self.stream.blocking_read(READ_SIZE) {
                Ok(piece) => self.piece = Cursor::new(piece),
                Err(StreamError::Closed) => break,
                Err(StreamError::LastOperationFailed(error)) => {
                    return Err(io::Error::other(error.to_debug_string()));
                }
            }
        }
        self.piece.fill_buf()
    }

    fn consume(&mut self, count: usize) {
        self.piece.consume(count);
    }
}

impl Read for Response {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?;
        self.piece.read(buffer)
    }
}

fn explain(code: ErrorCode) -> String {
    format!("the request failed: {}", format!("{code:?}").trim_start_matches("ErrorCode::"))
}
