//! Catches what stages log on this thread, at every level.

use std::{fmt, sync::Arc};

use parking_lot::Mutex;
use tracing::field::Field;
use tracing::subscriber::DefaultGuard;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// The most lines that the report of one case holds.
const MAX_KEPT: usize = 200;

/// The lines of one step are bounded by each stage's allowance.
pub(super) struct Logs {
    lines: Lines,
    _capturing: DefaultGuard,
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<String>>>);

impl Logs {
    /// The host's own warnings are caught too, as they are about the stage.
    pub fn capture() -> Self {
        let lines = Lines::default();
        let wanted = Targets::new().with_default(Level::WARN);
        let wanted = wanted.with_target(crate::wasm::LOG_TARGET, Level::TRACE);
        let subscriber = tracing_subscriber::registry().with(lines.clone()).with(wanted);
        Self { lines, _capturing: tracing::subscriber::set_default(subscriber) }
    }

    /// The lines since it was last asked, each as `LEVEL: TEXT`.
    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.lines.0.lock())
    }
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = event.metadata().level().as_str().to_lowercase();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            if field.name() == "message" {
                self.0.lock().push(format!("{level}: {value:?}"));
            }
        });
    }
}

pub(super) fn keep_latest(kept: &mut Vec<String>, lines: Vec<String>) {
    kept.extend(lines);
    kept.drain(..kept.len().saturating_sub(MAX_KEPT));
}
