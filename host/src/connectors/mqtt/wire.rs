//! One connection: the login, the socket's two buffers and the keep-alive.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::decode::{Decoder, Packet, not_mqtt};
use super::encode::{Encoder, WINDOW};
use super::link::Role;
use super::low_water::LowWater;
use super::state::Fault;
use super::{Link, secure};

const CONNECT_TIME: Duration = Duration::from_secs(10);
pub(super) const CLOSE_TIME: Duration = Duration::from_secs(2);
/// No more is queued for the socket while this much waits.
const HIGH_WATER: usize = 256 << 10;
/// The most that the length in a packet's header can say.
const MAX_PACKET: usize = 268_435_455;
/// A beat is half the keep-alive.
pub(super) const BEATS_OF_PATIENCE: u8 = 2;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// What the broker said of itself at the login.
pub(super) struct Terms {
    pub session_present: bool,
    /// How many messages may await its answer, if it says.
    pub window: Option<u16>,
    pub max_packet: usize,
    pub max_qos: u8,
    pub takes_retained: bool,
    pub takes_labels: bool,
}

#[derive(PartialEq)]
pub(super) enum Event {
    /// Bytes arrived, or there is room again for more to send.
    Moved,
    Beat,
}

pub(super) struct Wire {
    stream: Box<dyn Stream>,
    /// Not with TLS, which may hold some of the awaited bytes already.
    low_water: Option<LowWater>,
    pub incoming: Decoder,
    pub outgoing: Encoder,
    beat: Duration,
    next_beat: Pin<Box<Sleep>>,
    /// Whether the broker has shown life since the last beat.
    heard: bool,
    silent_beats: u8,
    /// Whether the last write found the socket full.
    blocked: bool,
    /// Whether TLS may still hold bytes that were written.
    unflushed: bool,
}

impl Wire {
    /// Opens the transport, and says nothing yet.
    pub async fn dial(link: &Link, max_payload: usize) -> Result<Self, Fault> {
        let settings = &link.settings;
        settings.check().map_err(|why| Fault::Refused(format!("the login: {why}")))?;
        let (stream, low_water) =
            timeout(CONNECT_TIME, open(link)).await.map_err(|_| silent(CONNECT_TIME))??;
        let beat = settings.keep_alive.0 / 2;
        Ok(Self {
            stream,
            low_water,
            incoming: Decoder::new(settings.version, max_payload),
            outgoing: Encoder::new(settings.version),
            beat,
            next_beat: Box::pin(sleep(beat)),
            heard: true,
            silent_beats: 0,
            blocked: false,
            unflushed: false,
        })
    }

    pub async fn log_in(&mut self, link: &Link, role: &Role) -> Result<Terms, Fault> {
        self.outgoing.connect(link, role)?;
        let limit = CONNECT_TIME.min(link.settings.keep_alive.0);
        let answer = timeout(limit, self.handshake()).await.map_err(|_| silent(limit))?;
        let terms = answer.map_err(|fault| {
            if fault != Fault::closed() {
                return fault;
            }
            let hint = match link.settings.url.tls_name {
                Some(_) => "if it wants a client certificate, check `tls.cert`",
                None => "if this is its port for TLS, write `mqtts://`",
            };
            Fault::Unreachable(format!("it hung up at the login; {hint}"))
        })?;
        self.next_beat.as_mut().reset(Instant::now() + self.beat);
        Ok(terms)
    }

    async fn handshake(&mut self) -> Result<Terms, Fault> {
        // If this fails, so does the read, which may first find the broker's reason.
        if self.stream.write_all_buf(&mut self.outgoing.bytes).await.is_ok() {
            let _ = self.stream.flush().await;
        }
        let (code, session_present, properties) = loop {
            match self.incoming.next()? {
                Some(Packet::ConnAck { code, session_present, properties }) => {
                    break (code, session_present, properties);
                }
                Some(_) => return Err(not_mqtt()),
                None => {}
            }
            if self.stream.read_buf(&mut self.incoming.room()).await? == 0 {
                return Err(Fault::closed());
            }
        };
        if code.is_refusal() {
            let why = format!("the login: {code}");
            return Err(if code.is_transient() {
                Fault::Unreachable(why)
            } else {
                Fault::Refused(why)
            });
        }
        let said = properties.as_deref();
        if let Some(seconds @ 1..) = said.and_then(|said| said.server_keep_alive) {
            self.beat = self.beat.min(Duration::from_secs(seconds.into()) / 2);
        }
        let max_packet = said.and_then(|said| said.max_packet_size);
        Ok(Terms {
            session_present,
            window: said.and_then(|said| said.receive_max).map(|most| most.clamp(1, WINDOW)),
            max_packet: max_packet.map_or(MAX_PACKET, |size| MAX_PACKET.min(size as usize)),
            max_qos: said.and_then(|said| said.max_qos).unwrap_or(2),
            takes_retained: said.is_none_or(|said| said.retain_available != Some(0)),
            takes_labels: said
                .is_none_or(|said| said.subscription_identifiers_available != Some(0)),
        })
    }

    /// Fewer bytes than this need not end an `exchange`.
    pub fn wake_for(&mut self, bytes: usize) {
        self.low_water.iter_mut().for_each(|mark| mark.set(bytes));
    }

    pub fn has_room(&self) -> bool {
        self.outgoing.bytes.len() < HIGH_WATER
    }

    /// Whether the socket is full, so that the broker cannot have all that was sent.
    pub fn is_blocked(&self) -> bool {
        self.blocked
    }

    /// Whether all that was queued is with the operating system.
    pub fn is_flushed(&self) -> bool {
        !self.is_sending() && !self.unflushed
    }

    fn is_sending(&self) -> bool {
        !self.outgoing.bytes.is_empty()
    }

    /// Writes all that is queued, reads if `listen`, and keeps the connection alive.
    /// Nothing is lost if it is cancelled.
    pub async fn exchange(&mut self, listen: bool) -> Result<Event, Fault> {
        poll_fn(|cx| self.poll_exchange(cx, listen)).await
    }

    /// An `exchange` that also ends once all is flushed.
    pub async fn flush(&mut self) -> Result<Event, Fault> {
        poll_fn(|cx| match self.poll_exchange(cx, true) {
            Poll::Pending if self.is_flushed() => Poll::Ready(Ok(Event::Moved)),
            other => other,
        })
        .await
    }

    fn poll_exchange(&mut self, cx: &mut Context<'_>, listen: bool) -> Poll<Result<Event, Fault>> {
        if self.next_beat.as_mut().poll(cx).is_ready() {
            return Poll::Ready(self.keep_alive(listen).map(|()| Event::Beat));
        }
        let had_room = self.has_room();
        let sent = self.send(cx);
        // A broker that hangs up may have answered first, so reading goes before the error.
        if listen && self.receive(cx)? {
            return Poll::Ready(Ok(Event::Moved));
        }
        sent?;
        if self.has_room() == had_room { Poll::Pending } else { Poll::Ready(Ok(Event::Moved)) }
    }

    fn send(&mut self, cx: &mut Context<'_>) -> Result<(), Fault> {
        while self.is_sending() {
            self.unflushed = true;
            match Pin::new(&mut self.stream).poll_write(cx, &self.outgoing.bytes)? {
                Poll::Ready(0) => return Err(Fault::closed()),
                Poll::Ready(count) => self.outgoing.bytes.advance(count),
                Poll::Pending => {
                    self.blocked = true;
                    return Ok(());
                }
            }
            // A full socket gains room only if the broker reads, as during a long upload.
            self.heard |= std::mem::take(&mut self.blocked);
        }
        // Unfinished, it wakes this task, which then calls it again.
        self.unflushed = Pin::new(&mut self.stream).poll_flush(cx)?.is_pending();
        Ok(())
    }

    fn receive(&mut self, cx: &mut Context<'_>) -> Result<bool, Fault> {
        let mut room = self.incoming.room();
        match pin!(self.stream.read_buf(&mut room)).poll(cx)? {
            Poll::Ready(0) => Err(Fault::closed()),
            Poll::Ready(_) => {
                self.heard = true;
                Ok(true)
            }
            Poll::Pending => Ok(false),
        }
    }

    fn keep_alive(&mut self, listening: bool) -> Result<(), Fault> {
        self.next_beat.as_mut().reset(Instant::now() + self.beat);
        // Silence says nothing while answers are left unread.
        let excused = !listening && !self.blocked;
        let alive = std::mem::take(&mut self.heard) || excused;
        self.silent_beats = if alive { 0 } else { self.silent_beats + 1 };
        if self.silent_beats >= BEATS_OF_PATIENCE {
            return Err(silent(self.beat * BEATS_OF_PATIENCE.into()));
        }
        self.incoming.shrink();
        if !self.is_sending() {
            self.outgoing.bytes = BytesMut::new();
        }
        self.outgoing.ping()
    }

    /// Sends what is queued and a DISCONNECT, within `CLOSE_TIME`.
    pub async fn close(mut self) {
        let farewell = async {
            self.outgoing.disconnect()?;
            let (mut reader, mut writer) = tokio::io::split(self.stream);
            let write = async {
                writer.write_all(&self.outgoing.bytes).await?;
                writer.shutdown().await
            };
            // To close with bytes unread resets the connection, and the broker may then lose
            // acknowledgements that it has yet to read.
            let mut nowhere = tokio::io::sink();
            tokio::try_join!(write, tokio::io::copy(&mut reader, &mut nowhere))?;
            Ok::<(), Fault>(())
        };
        // If it fails, the broker sends again what it did not see acknowledged.
        let _ = timeout(CLOSE_TIME, farewell).await;
    }
}

async fn open(Link { settings, .. }: &Link) -> Result<(Box<dyn Stream>, Option<LowWater>), Fault> {
    let socket = TcpStream::connect(settings.url.address()).await?;
    socket.set_nodelay(true)?;
    let Some(name) = settings.url.tls_name.clone() else {
        let low_water = LowWater::of(&socket);
        return Ok((Box::new(socket), Some(low_water)));
    };
    Ok((
        Box::new(secure::open(socket, name, &settings.tls.clone().unwrap_or_default()).await?),
        None,
    ))
}

fn silent(time: Duration) -> Fault {
    Fault::Unreachable(format!("no answer for {}", humantime::format_duration(time)))
}
