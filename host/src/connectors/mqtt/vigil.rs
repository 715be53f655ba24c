//! Keeps the connections' thread awake for a moment after a lone message has come in. If the
//! pipeline publishes it, that takes less time than a sleeping core needs to wake.

use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

const LONGEST: Duration = Duration::from_micros(150);
/// After a vigil in vain, up to this many are left out.
const MOST_SKIPPED: u32 = 256;

static HAS_SPARE_CORE: LazyLock<bool> =
    LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1));

thread_local! {
    /// All connections of a node share a thread.
    static PUBLISHED: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn note_publish() {
    PUBLISHED.set(PUBLISHED.get() + 1);
}

#[derive(Default)]
pub(super) struct Vigil {
    skips: u32,
    skips_left: u32,
}

impl Vigil {
    /// Lets other tasks run until one has published, or the message has `ended` without that.
    pub async fn keep(&mut self, ended: impl Fn() -> bool) {
        if self.skips_left > 0 || !*HAS_SPARE_CORE {
            self.skips_left = self.skips_left.saturating_sub(1);
            return;
        }
        let (start, before) = (Instant::now(), PUBLISHED.get());
        while PUBLISHED.get() == before && !ended() {
            if start.elapsed() > LONGEST {
                self.skips_left = self.skips;
                self.skips = (self.skips * 2 + 1).min(MOST_SKIPPED);
                return;
            }
            tokio::task::yield_now().await;
        }
        self.skips = 0;
    }
}
