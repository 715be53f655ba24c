//! The node's own server. It keeps the limits and knows the clients; a [`Handler`] has the routes.

mod actions;
mod browser;
mod caller;
mod clients;
mod connection;
mod crowd;
mod events;
mod lockout;
mod messages;
pub(crate) mod openapi;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod proxies;
mod reply;
mod request;
mod session;
mod settings;
mod stream;
mod talk;
mod websocket;
mod wire;

use std::net::SocketAddr;
use std::time::Duration;
use std::{io, sync::Arc};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::AbortHandle;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

pub(crate) use actions::Asked;
pub(crate) use caller::Caller;
pub(crate) use clients::{ClientSettings, Tokens};
use crowd::Crowd;
use lockout::Lockout;
pub(crate) use lockout::network_of;
pub(crate) use messages::{Posted, oversize};
pub(crate) use reply::{Reply, Response};
pub(crate) use request::Request;
pub(crate) use session::{SESSION, Sessions};
pub(crate) use settings::Settings;
pub(crate) use talk::{Entrance, Standing};

use crate::pipeline::{Control, Throttle};

/// How many connections the system holds while they wait to be accepted.
const BACKLOG: u32 = 1024;
const ACCEPT_AGAIN: Duration = Duration::from_millis(100);

#[async_trait]
pub(crate) trait Handler: Send + Sync {
    /// An `Err` turns the request away as a whole.
    async fn handle(&self, request: &mut Request) -> Result<Response, Reply>;
}

/// An address that is ours. Binding comes apart from serving, since it alone can fail.
pub(crate) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    /// Call within the runtime that will serve it.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self { address: socket.local_addr()?, socket })
    }
}

pub(crate) struct Server {
    house: Arc<House>,
    accepting: Option<(SocketAddr, AbortHandle)>,
}

/// Tells any thread how many connections a server has open.
#[derive(Clone)]
pub(crate) struct Headcount(Arc<Crowd>);

impl Headcount {
    pub fn get(&self) -> usize {
        self.0.size()
    }
}

/// What all connections share. It outlasts a change of address, and so the limits do too.
struct House {
    terms: Mutex<Option<Arc<Terms>>>,
    crowd: Arc<Crowd>,
    lockout: Mutex<Lockout>,
    control: Arc<Control>,
    handler: Box<dyn Handler>,
    sessions: Arc<Sessions>,
}

/// What a reload can change.
struct Terms {
    settings: Settings,
    tls: Option<TlsAcceptor>,
    tokens: Tokens,
}

impl Server {
    pub fn new(
        handler: impl Handler + 'static,
        control: Arc<Control>,
        sessions: Arc<Sessions>,
    ) -> Self {
        let (terms, crowd, lockout) = Default::default();
        let house = House { terms, crowd, lockout, control, handler: Box::new(handler), sessions };
        Self { house: house.into(), accepting: None }
    }

    /// Takes up new settings, and moves to `listener` if there is one. A connection from before
    /// closes after its next answer.
    pub fn serve<'c>(
        &mut self,
        settings: &Settings,
        clients: impl IntoIterator<Item = (&'c String, &'c ClientSettings)>,
        listener: Option<Listener>,
    ) -> Result<(), String> {
        let tls = settings.tls.as_ref().map(|tls| tls.server()).transpose()?;
        let tls = tls.map(|config| Arc::new(config).into());
        let terms = Terms { settings: settings.clone(), tls, tokens: Tokens::of(clients) };
        if let Some(Listener { socket, address }) = listener {
            self.stop();
            let task = tokio::spawn(accept(socket, self.house.clone()));
            self.accepting = Some((address, task.abort_handle()));
        }
        *self.house.terms.lock() = Some(terms.into());
        Ok(())
    }

    /// Takes no more connections or requests. Those in hand are still answered.
    pub fn stop(&mut self) {
        self.accepting.take().inspect(|(_, task)| task.abort());
        *self.house.terms.lock() = None;
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.accepting.as_ref().map(|(address, _)| *address)
    }

    pub fn headcount(&self) -> Headcount {
        Headcount(self.house.crowd.clone())
    }

    /// Waits until every connection has closed.
    pub async fn emptied(&self) {
        self.house.crowd.emptied().await;
    }
}

impl House {
    fn terms(&self) -> Option<Arc<Terms>> {
        self.terms.lock().clone()
    }
}

async fn accept(socket: TcpListener, house: Arc<House>) {
    let mut log = Throttle::default();
    loop {
        match socket.accept().await {
            Ok((stream, remote)) => {
                let limit = || house.terms().map_or(1, |terms| terms.settings.max_connections.0);
                let seat = house.crowd.seat(limit).await;
                tokio::spawn(connection::serve(stream, remote, seat, house.clone()));
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Most likely the process is out of files.
            Err(error) => {
                if log.allows() {
                    tracing::warn!("cannot accept an HTTP connection: {error}");
                }
                house.crowd.oust_one();
                sleep(ACCEPT_AGAIN).await;
            }
        }
    }
}
