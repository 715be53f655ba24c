//! Tells how a connection stands.

use std::mem::discriminant;

use tokio::sync::watch;

use super::Link;
use super::link::Role;
pub(crate) use crate::connectors::state::State;
pub(super) use crate::connectors::state::{Backoff, Fault};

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
