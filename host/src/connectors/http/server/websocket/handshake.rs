//! From a request to a WebSocket.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE};
use http::{Method, StatusCode};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use tokio::sync::Semaphore;

use super::Socket;
use crate::connectors::http::server::clients::offered_token;
use crate::connectors::http::server::reply::Answer;
use crate::connectors::http::server::request::listed;
use crate::connectors::http::server::session::WINDOW;
use crate::connectors::http::server::talk::Talk;
use crate::connectors::http::server::{Entrance, Reply, Request, Response};

/// From RFC 6455.
const GUID: &[u8] = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const MAX_CONTENT_TYPE: usize = 256;

impl Request {
    pub fn is_websocket(&self) -> bool {
        self.head.method == Method::GET
            && listed(&self.head.headers, UPGRADE).any(|it| it.eq_ignore_ascii_case("websocket"))
    }

    /// `largest` is the most that one message can take.
    pub fn websocket(&self, entrance: impl Entrance, largest: usize) -> Result<Response, Reply> {
        let headers = &self.head.headers;
        if headers.get(SEC_WEBSOCKET_VERSION).is_none_or(|version| version != "13") {
            let detail = "send `Sec-WebSocket-Version: 13`";
            return Err(Reply::refusal(StatusCode::UPGRADE_REQUIRED, "bad_request", detail));
        }
        let key = headers.get(SEC_WEBSOCKET_KEY).filter(|_| !self.is_unread());
        let key = key.ok_or_else(|| {
            Reply::bad_request("a WebSocket needs `Sec-WebSocket-Key`, and no body")
        })?;
        let accept = digest(&SHA1_FOR_LEGACY_USE_ONLY, &[key.as_bytes(), GUID].concat());
        let protocol = offered_token(headers).map_or("", |_| "sec-websocket-protocol: bearer\r\n");
        let head = format!(
            "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\
            sec-websocket-accept: {}\r\n{protocol}\r\n",
            BASE64_STANDARD.encode(accept)
        );
        let as_events = match self.parameter("events").as_deref() {
            None | Some("false" | "0") => false,
            Some("" | "true" | "1") => true,
            Some(_) => return Err(Reply::bad_request("`events` is `true` or `false`")),
        };
        let named = self.parameter("content-type");
        if named.as_deref().is_some_and(|named| !is_media_type(named)) {
            return Err(Reply::bad_request("`content-type` is a media type, such as `audio/pcm`"));
        }
        let [text, binary] = ["text/plain", "application/octet-stream"].map(|default| {
            self.blank().with_header("content-type", named.as_deref().unwrap_or(default))
        });
        let (talk, events) = Talk::open(self, entrance)?;
        let socket = Socket {
            talk,
            as_events,
            text,
            binary,
            limit: self.limit(largest),
            headers: headers.clone(),
            client: self.client().map(String::from),
            terms: self.terms.clone().into(),
            window: Semaphore::new(WINDOW).into(),
            sizes: Default::default(),
            reading: true.into(),
        };
        let run = move |io, read| Box::pin(socket.run(io, read, head, events)) as _;
        Ok(Response(Answer::Takeover(Box::new(run))))
    }
}

fn is_media_type(text: &str) -> bool {
    let printable = text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic());
    printable && text.len() <= MAX_CONTENT_TYPE && text.contains('/')
}
