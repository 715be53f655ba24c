//! A circuit breaker: it spares a system that keeps failing.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::settings::{Period, Within};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(rename = "Breaker")]
pub(super) struct Settings {
    /// How many failed attempts in a row open it.
    failures: Within<1, 1_000_000>,
    /// How long it stays open before one attempt may probe.
    reset: Period,
    /// What it does while it is open.
    mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "BreakerMode")]
enum Mode {
    /// Attempts go on, and the record notes that it would have refused them.
    Monitor,
    /// Attempts are refused.
    Enforce,
}

impl Default for Settings {
    fn default() -> Self {
        Self { failures: Within(5), reset: Period::secs(30), mode: Mode::Enforce }
    }
}

pub(super) struct Breaker {
    settings: Settings,
    /// What the log calls it.
    label: String,
    state: Mutex<State>,
}

#[derive(Clone, Copy)]
enum State {
    Closed {
        failures: u64,
    },
    Open {
        until: Instant,
    },
    /// Half open: one attempt is out.
    Probing,
}

/// Leave for one attempt. A probe that is dropped without a report leaves the next to probe.
pub(super) struct Pass {
    breaker: Arc<Breaker>,
    probes: bool,
}

impl Breaker {
    pub fn new(settings: Settings, label: String) -> Arc<Self> {
        Arc::new(Self { settings, label, state: State::Closed { failures: 0 }.into() })
    }

    pub fn enforces(&self) -> bool {
        self.settings.mode == Mode::Enforce
    }

    /// None while it is open.
    pub fn admit(self: &Arc<Self>) -> Option<Pass> {
        let mut state = self.state.lock();
        let probes = match *state {
            State::Closed { .. } => false,
            State::Open { until } if Instant::now() >= until => true,
            State::Open { .. } | State::Probing => return None,
        };
        if probes {
            *state = State::Probing;
        }
        Some(Pass { breaker: self.clone(), probes })
    }

    fn opened(&self) -> State {
        State::Open { until: Instant::now() + self.settings.reset.0 }
    }
}

impl Pass {
    pub fn report(mut self, works: bool) {
        let probes = std::mem::take(&mut self.probes);
        let Breaker { settings: Settings { failures: most, reset, .. }, label, state } =
            &*self.breaker;
        let mut state = state.lock();
        *state = match *state {
            _ if probes && works => {
                tracing::info!("{label} works again, and its breaker has closed");
                State::Closed { failures: 0 }
            }
            _ if probes => self.breaker.opened(),
            State::Closed { .. } if works => State::Closed { failures: 0 },
            State::Closed { failures } if failures + 1 < most.0 => {
                State::Closed { failures: failures + 1 }
            }
            State::Closed { .. } => {
                let refuses = if self.breaker.enforces() { "refuses" } else { "would refuse" };
                tracing::warn!("{label} keeps failing, so its breaker {refuses} calls for {reset}");
                self.breaker.opened()
            }
            // This attempt left before it opened, and only a probe can close it.
            open => open,
        };
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        if self.probes {
            *self.breaker.state.lock() = State::Open { until: Instant::now() };
        }
    }
}
