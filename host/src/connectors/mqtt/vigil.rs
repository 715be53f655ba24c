//! Keeps the connections' thread awake for a moment after a lone message has come in. If the
//! pipeline publishes it, that takes less time than a sleeping core needs to wake.

use std::cell::Cell;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

const LONGEST: Duration = Duration::from_micros(150);
/// After this many in vain, one is kept only now and then.
const PATIENCE: u32 = 8;
const NOW_AND_THEN: u32 = 32;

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
    /// Lone messages since a vigil was last of use.
    misses: u32,
}

impl Vigil {
    /// Lets other tasks run until one has published, or the message has `ended` without that.
    pub async fn keep(&mut self, ended: impl Fn() -> bool) {
        self.misses = self.misses.wrapping_add(1);
        if !*HAS_SPARE_CORE || (self.misses > PATIENCE && !self.misses.is_multiple_of(NOW_AND_THEN))
        {
            return;
        }
        let (start, before) = (Instant::now(), PUBLISHED.get());
        while PUBLISHED.get() == before && !ended() {
            if start.elapsed() > LONGEST {
                return;
            }
            tokio::task::yield_now().await;
        }
        self.misses = 0;
    }
}
