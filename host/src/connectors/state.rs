//! How a connection to a broker stands, and when to try it again.

use std::{fmt, io, time::Duration};

use tokio::time::Instant;

use super::tls_faults;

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
#[derive(Clone, Debug, PartialEq)]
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
        tls_faults::fault(&error).unwrap_or_else(|| match error.kind() {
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
