//! How a connection stands, and when to try it again.

use std::{fmt, io, mem::discriminant, time::Duration};

use tokio::{sync::watch, time::Instant};

use super::link::Role;
use super::{Link, secure};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum State {
    /// The first attempt has not ended.
    #[default]
    Connecting,
    /// For an input, also subscribed.
    Connected,
    /// Time may mend this.
    Unreachable(String),
    /// The broker said no, and will until someone changes a setting.
    Refused(String),
    /// The broker did not prove who it is.
    Untrusted(String),
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Connecting => f.write_str("connecting"),
            Self::Connected => f.write_str("connected"),
            Self::Unreachable(why) => write!(f, "unreachable: {why}"),
            Self::Refused(why) => write!(f, "refused: {why}"),
            Self::Untrusted(why) => write!(f, "untrusted: {why}"),
        }
    }
}

/// Why a connection ended or never began.
#[derive(Debug, PartialEq)]
pub(super) enum Fault {
    Unreachable(String),
    Refused(String),
    Untrusted(String),
}

impl Fault {
    pub fn closed() -> Self {
        Self::Unreachable("it closed the connection".into())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        secure::fault(&error).unwrap_or_else(|| match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => Self::closed(),
            _ => Self::Unreachable(error.to_string()),
        })
    }
}

impl From<Fault> for State {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Unreachable(why) => Self::Unreachable(why),
            Fault::Refused(why) => Self::Refused(why),
            Fault::Untrusted(why) => Self::Untrusted(why),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Report {
    pub state: State,
    /// Which of an input's lists of subscriptions the state speaks of.
    pub edition: u64,
}

/// Reads a connection's state from anywhere.
#[derive(Clone)]
pub(crate) struct StateHandle(pub(super) watch::Receiver<Report>);

impl StateHandle {
    pub fn get(&self) -> State {
        self.0.borrow().state.clone()
    }
}

/// Publishes a connection's state, and logs each change of it.
pub(super) struct Reporter {
    reports: watch::Sender<Report>,
    /// Such as "broker `site` (mqtt://host:1883)".
    pub broker: String,
    user: String,
}

impl Reporter {
    pub fn new(link: &Link, role: &Role) -> Self {
        let user = match role {
            Role::Input => format!("pipeline `{}`, input", link.pipeline),
            Role::Output(name) => format!("pipeline `{}`, destination `{name}`", link.pipeline),
        };
        let broker = format!("broker `{}` ({})", link.broker_name, link.settings.url);
        Self { reports: watch::Sender::default(), broker, user }
    }

    pub fn handle(&self) -> StateHandle {
        StateHandle(self.reports.subscribe())
    }

    pub fn set(&self, state: State, edition: u64) {
        let Self { broker, user, reports } = self;
        let before = reports.send_replace(Report { state: state.clone(), edition }).state;
        match state {
            _ if discriminant(&state) == discriminant(&before) => {}
            State::Connecting | State::Connected => tracing::info!("{user}: {broker}: {state}"),
            _ => tracing::warn!("{user}: {broker}: {state}"),
        }
    }

    pub fn warn(&self, text: &str) {
        tracing::warn!("{}: {}: {text}", self.user, self.broker);
    }
}

/// The pauses between attempts to connect.
pub(super) struct Backoff {
    pause: Duration,
    due: Instant,
}

impl Backoff {
    pub fn new() -> Self {
        Self { pause: FIRST_PAUSE, due: Instant::now() }
    }

    /// When to try again. Only an attempt that lasted starts the pauses afresh, so a broker
    /// that accepts and hangs up is not hammered.
    pub fn next(&mut self) -> Instant {
        if self.due.elapsed() > LONGEST_PAUSE {
            self.pause = FIRST_PAUSE;
        }
        self.due = Instant::now() + self.pause.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        self.due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_change_of_state_is_logged() {
        let reporter =
            Reporter { reports: watch::Sender::default(), broker: "b".into(), user: "u".into() };
        let file = tempfile::NamedTempFile::new().unwrap();
        let log = tracing_subscriber::fmt().with_writer(file.reopen().unwrap()).finish();
        tracing::subscriber::with_default(log, || {
            for why in ["one", "two"] {
                reporter.set(State::Unreachable(why.into()), 0);
                assert_eq!(reporter.handle().get(), State::Unreachable(why.into()));
            }
            reporter.set(State::Connected, 0);
            reporter.set(State::Connected, 1);
        });
        let log = std::fs::read_to_string(file).unwrap();
        let states: Vec<_> = log.lines().filter_map(|line| line.split("u: b: ").nth(1)).collect();
        assert_eq!(states, ["unreachable: one", "connected"]);
    }
}
