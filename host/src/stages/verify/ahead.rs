//! Checks the signatures of queued messages on spare cores, before their turn. Messages still
//! pass `verify` one by one and in order, and find the costly part done.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock};

use foldhash::HashSet;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::message::Message;
use crate::stages::Peers;

/// A larger tree than this many steps spreads its cost so thinly that waking a thread is a loss.
const MAX_STEPS: usize = 3;
const MAX_RECENT: usize = 1024;
const MAX_THREADS: usize = 8;
const MAX_QUEUED: usize = 256;

/// A thread for each core but the pipeline's own. They start with the first backlog.
static SPARE: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    let spare = std::thread::available_parallelism().ok()?.get().min(MAX_THREADS) - 1;
    let pool = ThreadPoolBuilder::new().num_threads(spare).thread_name(|_| "verify".into());
    (spare > 0).then(|| pool.build().ok())?
});

pub(super) struct Ahead {
    peers: Arc<Peers>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Message>,
    threads: usize,
}

impl Ahead {
    pub fn new(peers: Arc<Peers>) -> Arc<Self> {
        Arc::new(Self { peers, queue: Mutex::default() })
    }

    /// What is shown each message before its turn.
    pub fn scout(self: Arc<Self>) -> impl FnMut(&Message) + Send {
        let mut recent = HashSet::<[u8; 8]>::default();
        move |message| {
            if recent.len() >= MAX_RECENT {
                recent.clear();
            }
            let start = message.signature_of_few(MAX_STEPS).and_then(|it| it.first_chunk());
            if start.is_some_and(|start| recent.insert(*start)) {
                self.offer(message);
            }
        }
    }

    fn offer(self: &Arc<Self>, message: &Message) {
        let Some(pool) = &*SPARE else { return };
        let mut queue = self.queue.lock();
        // One that is dropped before its check never comes to empty the queue.
        if queue.messages.len() >= MAX_QUEUED {
            queue.messages.pop_front();
        }
        queue.messages.push_back(message.clone());
        if queue.threads < pool.current_num_threads() {
            queue.threads += 1;
            let ahead = self.clone();
            pool.spawn(move || while ahead.check_next(1) {});
        }
    }

    /// For the pipeline's own thread, in place of a wait. False if there was nothing to do.
    pub fn lend_a_hand(&self) -> bool {
        self.check_next(0)
    }

    /// With nothing left, `leaving` threads of the pool stop.
    fn check_next(&self, leaving: usize) -> bool {
        let mut queue = self.queue.lock();
        let Some(message) = queue.messages.pop_front() else {
            queue.threads -= leaving;
            return false;
        };
        drop(queue);
        if let Some(keys) = self.peers.get(message.from_id()) {
            message.check_ahead(keys);
        }
        true
    }
}
