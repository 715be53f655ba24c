//! A WebSocket: each frame is a message, and its session's results go back as they appear.

mod handshake;

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message as Frame};

use super::events::{Event, as_text};
use super::messages::with_payload;
use super::session::{Events, WINDOW};
use super::talk::{BURST, Talk};
use super::wire::{Io, Wire, part};
use super::{Reply, Terms, oversize};
use crate::message::Message;
use crate::pipeline::clip;
use crate::settings::Size;

/// The most frames of one session that have no outcome yet.
const MAX_FRAMES: usize = 256;
/// Each is owed a pong, which would pile up for a client that reads nothing.
const MAX_UNANSWERED_PINGS: usize = 256;
const BUFFER: usize = 16 << 10;
/// What a close frame has room for.
const MAX_REASON: usize = 123;

type Connection = WebSocketStream<Wire>;

struct Socket {
    talk: Talk,
    as_events: bool,
    /// What each sort of frame becomes, but for its payload.
    text: Message,
    binary: Message,
    limit: usize,
    /// Of the handshake, to check its token again after a reload.
    headers: HeaderMap,
    client: Option<String>,
    /// Those that it was last checked against.
    terms: Mutex<Arc<Terms>>,
    window: Arc<Semaphore>,
    /// Of the frames that have no outcome yet, by number.
    sizes: Mutex<HashMap<u64, usize>>,
    /// While it is not, only a ping can show that the client has gone.
    reading: AtomicBool,
}

enum End {
    /// The client has closed or gone.
    Left,
    /// Its work is cancelled.
    Now(CloseCode, String),
    /// The frames that have been taken are finished first.
    Soon(CloseCode, String),
}

impl End {
    fn slow() -> Self {
        Self::Now(CloseCode::Policy, "too_slow: results were not read in time".into())
    }
}

impl Socket {
    async fn run(self, io: Box<dyn Io>, read: Bytes, head: String, events: Events) {
        let (patience, traffic) = (self.talk.patience, self.talk.traffic.clone());
        let mut wire = Wire { io, meter: traffic.clone() };
        let greet = async { wire.write_all(head.as_bytes()).await.and(wire.flush().await) };
        let Some(Ok(())) = self.talk.write(greet).await else { return };
        self.talk.keep_seat();
        // A control frame must fit, however small the limit.
        let config = WebSocketConfig::default()
            .read_buffer_size(BUFFER)
            .write_buffer_size(BUFFER)
            .max_frame_size(Some(self.limit.max(125)))
            .max_message_size(Some(self.limit));
        let (mut output, mut input) =
            Connection::from_partially_read(wire, read.into(), Role::Server, Some(config))
                .await
                .split();
        let end = tokio::select! {
            end = self.listen(&mut input) => end,
            Err(end) = self.speak(&mut output, events) => end,
        };
        drop(self);
        traffic.visit.seat.keep_for(super::crowd::GRACE);
        let Ok(mut connection) = output.reunite(input) else { return };
        let farewell = async {
            if let End::Now(code, reason) | End::Soon(code, reason) = end {
                tracing::debug!(remote = %traffic.visit.remote, "closing a WebSocket: {reason}");
                let reason = clip(&reason, MAX_REASON).into();
                connection.close(Some(CloseFrame { code, reason })).await?;
            }
            connection.flush().await
        };
        if timeout(patience, farewell).await.is_ok() {
            part(&mut connection.get_mut().io, b"", patience).await;
        }
    }

    async fn listen(&self, input: &mut SplitStream<Connection>) -> End {
        let control = &self.talk.traffic.visit.house.control;
        let overruled = async {
            loop {
                sleep(self.talk.beat()).await;
                self.check()?;
            }
        };
        let end = tokio::select! {
            biased;
            () = control.draining() => draining(),
            Err::<(), _>(end) = overruled => end,
            Err(end) = self.take_frames(input) => end,
        };
        if let End::Soon(..) = end {
            self.reading.store(false, Relaxed);
            let _ = self.window.acquire_many(WINDOW as u32).await;
        }
        end
    }

    /// Whether it would still be let in.
    fn check(&self) -> Result<(), End> {
        let terms = self.talk.traffic.visit.house.terms().ok_or_else(draining)?;
        let gone =
            || End::Soon(CloseCode::Away, "not_found: the pipeline takes no more HTTP".into());
        let standing = self.talk.entrance.standing().ok_or_else(gone)?;
        let mut known = self.terms.lock();
        let reloaded = !Arc::ptr_eq(&known, &terms);
        let revoked = match &self.client {
            Some(client) => reloaded && terms.tokens.client(&self.headers) != Some(client),
            None => !standing.public,
        };
        if revoked {
            return Err(End::Now(CloseCode::Policy, "unauthorized: the config has changed".into()));
        }
        if let Some(why) = standing.paused.filter(|_| !self.sizes.lock().is_empty()) {
            let why = format!("{}: the pipeline is paused", why.reason());
            return Err(End::Now(CloseCode::Again, why));
        }
        if reloaded && terms.settings != known.settings {
            return Err(End::Soon(CloseCode::Restart, "reloaded: `[http]` has changed".into()));
        }
        *known = terms;
        Ok(())
    }

    async fn take_frames(&self, input: &mut SplitStream<Connection>) -> Result<(), End> {
        let Talk { traffic, entrance, session, patience } = &self.talk;
        let (mut number, mut pings) = (0, (0, 0));
        loop {
            self.reading.store(true, Relaxed);
            let idle = || End::Now(CloseCode::Policy, "idle: no answer to a ping".into());
            let frame = traffic.life.watch(*patience, input.next()).await.ok_or_else(idle)?;
            let frame = frame.ok_or(End::Left)?.map_err(|error| self.explain(&error))?;
            traffic.arriving.store(0, Relaxed);
            // A stranger cannot keep a seat from others with pongs alone.
            if self.client.is_some() || frame.is_text() || frame.is_binary() {
                self.talk.keep_seat();
            }
            let message = match frame {
                Frame::Text(text) => with_payload(&self.text, text.into()),
                Frame::Binary(bytes) => with_payload(&self.binary, bytes),
                Frame::Close(_) => return Err(End::Left),
                Frame::Ping(_) => {
                    let written = traffic.written.get();
                    pings = (written, if pings.0 == written { pings.1 + 1 } else { 0 });
                    if pings.1 > MAX_UNANSWERED_PINGS {
                        return Err(End::slow());
                    }
                    continue;
                }
                Frame::Pong(_) | Frame::Frame(_) => continue,
            };
            let size = message.payload().len();
            number += 1;
            self.sizes.lock().insert(number, size);
            traffic.unanswered.fetch_add(size, Relaxed);
            self.reading.store(false, Relaxed);
            let share = message.weight().clamp(WINDOW / MAX_FRAMES, WINDOW) as u32;
            let room = self.window.clone().acquire_many_owned(share).await.ok();
            entrance.room().await;
            self.check()?;
            entrance.push(vec![session.item(number, message, room)]);
        }
    }

    fn explain(&self, error: &Error) -> End {
        match error {
            Error::Capacity(_) => {
                let failure = oversize("frame", Size(self.limit as u64));
                let reason = format!("too_large: {}", failure.detail());
                self.talk.entrance.turn_away(self.binary.clone(), failure);
                End::Soon(CloseCode::Size, reason)
            }
            Error::Io(error) if error.kind() == ErrorKind::OutOfMemory => {
                End::Soon(CloseCode::Again, "busy: too many large frames are in hand".into())
            }
            Error::Utf8(_) => End::Now(CloseCode::Invalid, "bad_request: text is not UTF-8".into()),
            Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => End::Left,
            Error::Protocol(error) => {
                End::Now(CloseCode::Protocol, format!("bad_request: {error}"))
            }
            _ => End::Left,
        }
    }

    async fn speak(
        &self,
        output: &mut SplitSink<Connection, Frame>,
        mut events: Events,
    ) -> Result<(), End> {
        let Talk { traffic, session, patience, .. } = &self.talk;
        let (mut beat, mut pinged) = (interval(self.talk.beat()), Instant::now());
        beat.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut burst = Vec::new();
        loop {
            let mut ping = false;
            tokio::select! {
                biased;
                () = session.line.cancel.cancelled() => return Err(End::slow()),
                _ = beat.tick() => {
                    ping = !self.reading.load(Relaxed) || pinged.elapsed() >= *patience / 4;
                    if !self.sizes.lock().is_empty() {
                        self.talk.keep_seat();
                    }
                }
                _ = events.recv_many(&mut burst, BURST) => {}
                () = traffic.visit.house.control.halted() => return Err(draining()),
            }
            let written = async {
                if ping {
                    pinged = Instant::now();
                    output.feed(Frame::Ping(Bytes::new())).await.or(Err(End::Left))?;
                }
                let mut failed = Ok(());
                for (event, _) in &burst {
                    match self.frame(event) {
                        Ok(None) => {}
                        Ok(Some(frame)) => {
                            output.feed(frame).await.or(Err(End::Left))?;
                            // A ping may be stuck behind it, so the client gets more time.
                            traffic.life.add(1);
                        }
                        Err(end) => {
                            failed = Err(end);
                            break;
                        }
                    }
                }
                output.flush().await.or(Err(End::Left)).and(failed)
            };
            self.talk.write(written).await.ok_or_else(End::slow)??;
            burst.clear();
        }
    }

    /// Among bare frames there is no way to tell of a failure but to close.
    fn frame(&self, event: &Event) -> Result<Option<Frame>, End> {
        if let Event::Outcome(number, _) = event {
            let size = self.sizes.lock().remove(number).unwrap_or(0);
            self.talk.traffic.unanswered.fetch_sub(size, Relaxed);
            self.talk.traffic.hold();
        }
        match event {
            _ if self.as_events => Ok(Some(Frame::text(event.json()))),
            Event::Result(message, bytes) => Ok(Some(
                as_text(message, bytes).map_or_else(|| Frame::Binary(bytes.clone()), Frame::text),
            )),
            Event::Outcome(number, reply) => close_for(reply, &format!("frame {number}")),
            Event::Failure(reply) | Event::Error(reply) => close_for(reply, "a copy"),
        }
    }
}

fn close_for(reply: &Reply, what: &str) -> Result<Option<Frame>, End> {
    if reply.status == StatusCode::OK {
        return Ok(None);
    }
    let fields: Value = serde_json::from_str(&reply.json).unwrap_or_default();
    let reason = fields["reason"].as_str().unwrap_or_default();
    // It is safe in the ledger, and will be sent.
    if reply.status == StatusCode::ACCEPTED && reason == "unreachable" {
        return Ok(None);
    }
    let stage = fields["stage"].as_str().map(|stage| format!(" at `{stage}`")).unwrap_or_default();
    let detail = fields["detail"].as_str().map(|detail| format!(": {detail}")).unwrap_or_default();
    Err(End::Now((4000 + reply.status.as_u16()).into(), format!("{reason}: {what}{stage}{detail}")))
}

fn draining() -> End {
    End::Soon(CloseCode::Away, "draining: the node is stopping".into())
}
