//! The two sorts of session, from the caller's side.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_tungstenite::tungstenite::{Message as Frame, WebSocket};

use super::TOKEN;
use crate::support::{PATIENCE, sender::head};

/// With the key of RFC 6455's example.
const UPGRADE: &str = "host: node\r\nconnection: Upgrade\r\nupgrade: websocket\r\n\
    sec-websocket-version: 13\r\nsec-websocket-key: dGhlIHNhbXBsZSBub25jZQ==";

/// Sends a request, and reads the head of its answer.
fn ask(to: SocketAddr, request: &str) -> (TcpStream, String) {
    let mut stream = TcpStream::connect(to).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte).unwrap();
        head.push(byte[0].into());
    }
    (stream, head)
}

pub struct Socket(pub WebSocket<TcpStream>);

impl Socket {
    /// With the head of the answer, which may be a refusal.
    pub fn offer(to: SocketAddr, path: &str, header: &str) -> (Self, String) {
        let (stream, head) =
            ask(to, &format!("GET {path} HTTP/1.1\r\n{UPGRADE}\r\n{header}\r\n\r\n"));
        (Self(WebSocket::from_raw_socket(stream, Role::Client, None)), head)
    }

    #[track_caller]
    pub fn open(to: SocketAddr, path: &str) -> Self {
        let (socket, head) = Self::offer(to, path, TOKEN);
        assert!(head.starts_with("HTTP/1.1 101 "), "{head}");
        assert!(head.contains("sec-websocket-accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n"), "{head}");
        socket
    }

    #[track_caller]
    pub fn send(&mut self, frame: impl Into<Frame>) {
        self.0.send(frame.into()).unwrap();
    }

    #[track_caller]
    pub fn frame(&mut self) -> Frame {
        loop {
            match self.0.read().unwrap() {
                Frame::Ping(_) => {}
                frame => return frame,
            }
        }
    }

    #[track_caller]
    pub fn text(&mut self) -> String {
        match self.frame() {
            Frame::Text(text) => text.to_string(),
            other => panic!("not text: {other:?}"),
        }
    }

    #[track_caller]
    pub fn event(&mut self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// The code and the reason.
    #[track_caller]
    pub fn closed(&mut self) -> String {
        match self.frame() {
            Frame::Close(Some(close)) => format!("{} {}", close.code, close.reason),
            other => panic!("not closed: {other:?}"),
        }
    }
}

/// The answer to a `POST`, a line at a time.
pub struct Stream {
    pub head: String,
    chunks: BufReader<TcpStream>,
    text: String,
}

impl Stream {
    pub fn post(to: SocketAddr, path: &str, headers: &[&str], body: &str) -> Self {
        let (stream, head) =
            ask(to, &(head(path, &[&[TOKEN], headers].concat(), body.len()) + body));
        assert!(head.contains("transfer-encoding: chunked"), "{head}");
        Self { head, chunks: BufReader::new(stream), text: String::new() }
    }

    /// The next line of JSON, or the next `data`.
    #[track_caller]
    pub fn event(&mut self) -> Value {
        let data = |line: String| serde_json::from_str(line.trim_start_matches("data: ")).ok();
        self.find_map(data).expect("an event")
    }
}

impl Iterator for Stream {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        while !self.text.contains('\n') {
            let mut size = String::new();
            self.chunks.read_line(&mut size).unwrap();
            let size = usize::from_str_radix(size.trim(), 16).unwrap();
            let mut chunk = vec![0; size + 2];
            self.chunks.read_exact(&mut chunk).unwrap();
            self.text += str::from_utf8(chunk.get(..size).filter(|it| !it.is_empty())?).unwrap();
        }
        let line: String = self.text.drain(..=self.text.find('\n')?).collect();
        Some(line.trim_end().into())
    }
}
