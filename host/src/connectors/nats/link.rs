//! The one connection that a process has to a NATS broker.

use std::error::Error as _;
use std::sync::{Arc, LazyLock, OnceLock, Weak};
use std::{fmt, io, mem::discriminant, time::Duration};

use async_nats::jetstream::{self, Context};
use async_nats::{ClientError, ConnectError, ConnectErrorKind, Event, ServerError};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{broadcast, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Settings;
use crate::connectors::state::{Backoff, Fault, State};
use crate::connectors::tls_faults;

const CONNECT_TIME: Duration = Duration::from_secs(3);
/// A server that leaves two pings unanswered counts as gone.
const PING_EVERY: Duration = Duration::from_secs(2);
/// For this long after a server is lost, callers wait for another to take its place.
const FAILOVER_TIME: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const LOGIN: &str = "the login; check `username` and `password`, `token` or `credentials`";

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("nats").enable_all();
    builder.build().expect("the system can start a thread")
});
static CONNECTIONS: Mutex<Vec<Weak<Connection>>> = Mutex::new(Vec::new());

#[derive(Clone)]
pub(crate) struct Link(Arc<Connection>);

struct Connection {
    broker: String,
    settings: Settings,
    news: Arc<News>,
    dialler: OnceLock<AbortHandle>,
}

/// What the client's callbacks tell, without keeping the connection open.
struct News {
    /// Such as "broker `bus` (nats://host:4222)".
    who: String,
    standing: watch::Sender<Standing>,
    denials: broadcast::Sender<String>,
}

#[derive(Clone, Default)]
pub(super) struct Standing {
    pub state: State,
    jetstream: Option<Context>,
    lost: Option<Instant>,
}

impl Link {
    /// Opens nothing yet. Links of equal name and settings share one connection, which closes
    /// with the last.
    pub fn of(broker: &str, settings: &Settings) -> Self {
        let mut all = CONNECTIONS.lock();
        all.retain(|connection| connection.strong_count() > 0);
        let mut open = all.iter().filter_map(Weak::upgrade);
        if let Some(same) = open.find(|it| it.broker == broker && it.settings == *settings) {
            return Self(same);
        }
        let news = News {
            who: format!("broker `{broker}` ({})", settings.urls().join(", ")),
            standing: watch::Sender::default(),
            denials: broadcast::Sender::new(64),
        };
        let connection = Arc::new(Connection {
            broker: broker.into(),
            settings: settings.clone(),
            news: news.into(),
            dialler: OnceLock::new(),
        });
        all.push(Arc::downgrade(&connection));
        Self(connection)
    }

    pub fn broker(&self) -> &str {
        &self.0.broker
    }

    /// Of a thread that all NATS connections share, since stages are built before the node's
    /// own runtime exists.
    pub fn runtime(&self) -> &Handle {
        RUNTIME.handle()
    }

    /// Connects if need be, and answers in bounded time. The error is for the user.
    pub(super) async fn jetstream(&self) -> Result<Context, String> {
        self.reach().await.map_err(|fault| self.explain(&fault))
    }

    /// `jetstream`, for a caller who tells an outage from a refusal.
    pub(super) async fn reach(&self) -> Result<Context, Fault> {
        let mut standing = self.watch();
        let until = match &*standing.borrow() {
            Standing { state: State::Connected, jetstream: Some(it), .. } => return Ok(it.clone()),
            Standing { lost: Some(lost), .. } => *lost + FAILOVER_TIME,
            _ => Instant::now() + CONNECT_TIME * 2,
        };
        let decided = standing.wait_for(|now| match now.state {
            State::Connecting => false,
            State::Unreachable(_) => now.lost.is_none(),
            _ => true,
        });
        let _ = timeout_at(until, async { decided.await.is_ok() }).await;
        let Standing { state, jetstream, .. } = standing.borrow().clone();
        match (state, jetstream) {
            (State::Connected, Some(jetstream)) => Ok(jetstream),
            (State::Refused(why), _) => Err(Fault::Refused(why)),
            (State::Untrusted(why), _) => Err(Fault::Untrusted(why)),
            (State::Unreachable(why), _) => Err(Fault::Unreachable(why)),
            _ => Err(Fault::Unreachable("it does not answer".into())),
        }
    }

    pub(super) fn explain(&self, fault: &Fault) -> String {
        match fault {
            Fault::Unreachable(why) => format!("{self} is unreachable: {why}"),
            Fault::Refused(why) => format!("{self} refused {why}"),
            Fault::Untrusted(why) => format!("{self} is not trusted: {why}"),
        }
    }

    /// For what the node creates: 3 in a cluster, else 1, unless the broker has `replicas`.
    pub(super) async fn replicas(&self) -> usize {
        if let Some(replicas) = &self.0.settings.replicas {
            return replicas.0 as usize;
        }
        let _ = self.reach().await;
        let jetstream = self.0.news.standing.borrow().jetstream.clone();
        let cluster = jetstream.and_then(|it| it.client().server_info().cluster);
        if cluster.is_some_and(|name| !name.is_empty()) { 3 } else { 1 }
    }

    /// Connects if need be.
    pub(super) fn watch(&self) -> watch::Receiver<Standing> {
        let Connection { settings, news, dialler, .. } = &*self.0;
        dialler.get_or_init(|| RUNTIME.spawn(dial(settings.clone(), news.clone())).abort_handle());
        news.standing.subscribe()
    }

    /// What the server says when the login lacks a permission. The request itself gets no answer.
    pub(super) fn denials(&self) -> broadcast::Receiver<String> {
        self.0.news.denials.subscribe()
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.news.who)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.dialler.get().inspect(|dialler| dialler.abort());
    }
}

/// Makes the first connection. From then on the client finds a server by itself.
async fn dial(settings: Settings, news: Arc<News>) {
    let mut backoff = Backoff::new();
    loop {
        let (listener, owner) = (Arc::downgrade(&news), Arc::downgrade(&news));
        let servers = settings.urls().len();
        let options = settings
            .options()
            .name("stagehost")
            .connection_timeout(CONNECT_TIME)
            .ping_interval(PING_EVERY)
            .reconnect_delay_callback(move |attempt| match owner.strong_count() {
                // A client that is between servers does not notice that it has been dropped.
                0 => Duration::MAX,
                _ => pause(attempt.saturating_sub(servers)),
            })
            .event_callback(move |event| {
                listener.upgrade().inspect(|news| news.hear(&event));
                std::future::ready(())
            });
        match options.connect(settings.urls()).await {
            Ok(client) => {
                let jetstream = jetstream::new(client);
                news.standing.send_modify(|now| now.jetstream = Some(jetstream));
                return news.set(State::Connected);
            }
            Err(error) => news.set(fault(&error).into()),
        }
        sleep_until(backoff.next().min(Instant::now() + LONGEST_PAUSE)).await;
    }
}

/// Before another attempt, once each server has been tried and `failures` more have failed.
fn pause(failures: usize) -> Duration {
    let pause = Duration::from_millis(50) * ((1 << failures.min(8)) - 1);
    pause.min(LONGEST_PAUSE).mul_f64(0.5 + fastrand::f64() / 2.0)
}

fn fault(error: &ConnectError) -> Fault {
    let causes = || std::iter::successors(error.source(), |cause| (*cause).source());
    let mut of_io = causes().filter_map(|cause| cause.downcast_ref::<io::Error>());
    of_io.find_map(tls_faults::fault).unwrap_or_else(|| match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
            Fault::Refused(LOGIN.into())
        }
        ConnectErrorKind::TimedOut => Fault::Unreachable("it does not answer".into()),
        ConnectErrorKind::Tls => Fault::Unreachable(error.to_string()),
        _ => Fault::Unreachable(causes().next().map_or(error.to_string(), |it| it.to_string())),
    })
}

impl News {
    fn hear(&self, event: &Event) {
        if self.standing.borrow().jetstream.is_none() {
            return;
        }
        match event {
            Event::Connected => self.set(State::Connected),
            Event::Disconnected => self.set(Fault::closed().into()),
            Event::ClientError(ClientError::Other(why)) if why.contains("authorization") => {
                self.set(State::Refused(LOGIN.into()));
            }
            Event::ClientError(ClientError::Other(why)) if why.starts_with("TLS") => {
                self.set(State::Unreachable(why.clone()));
            }
            Event::ServerError(ServerError::Other(why)) if why.contains("Permissions") => {
                let _ = self.denials.send(why.clone());
            }
            Event::ServerError(why) => tracing::warn!("{}: {why}", self.who),
            _ => {}
        }
    }

    /// Logs only a change, so an outage is told once.
    fn set(&self, state: State) {
        self.standing.send_if_modified(|now| {
            let changed = discriminant(&now.state) != discriminant(&state);
            match (&now.state, &state) {
                _ if !changed => {}
                (_, State::Connected) => tracing::info!("{}: {state}", self.who),
                (before, _) => {
                    tracing::warn!("{}: {state}", self.who);
                    now.lost = (*before == State::Connected).then(Instant::now).or(now.lost);
                }
            }
            now.state = state;
            changed
        });
    }
}
