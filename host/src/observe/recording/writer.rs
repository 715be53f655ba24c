//! Writes a recording on a thread of its own.
//!
//! To write a signature closes its tree, so that must not happen as each message passes. By the
//! time that this thread comes to them, all trees but the newest are full or signed.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::file::{Tape, inspect};
use super::{Line, Source};
use crate::pipeline::Take;
use crate::settings::Size;

/// How long traffic waits for a disk that has stalled, before it goes on unrecorded.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a line waits for others.
const LINGER: Duration = Duration::from_millis(50);
/// Past this, the pipelines wait for the disk.
const MAX_QUEUED: usize = 8 << 20;
/// How often a full recording is looked at, to see if it has been moved away.
const RECHECK: Duration = Duration::from_secs(1);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

/// One writer to a file, whichever workers, pipelines and plans record to it.
pub(crate) struct Recorders {
    /// Only a node that runs writes anything.
    is_live: bool,
    open: BTreeMap<PathBuf, Weak<Recorder>>,
}

impl Recorders {
    pub fn new(is_live: bool) -> Self {
        Self { is_live, open: BTreeMap::new() }
    }

    pub fn open(&mut self, path: &Path) -> io::Result<Option<Arc<Recorder>>> {
        if !self.is_live {
            return inspect(path).map(|()| None);
        }
        self.open.retain(|_, recorder| recorder.strong_count() > 0);
        let known = path.canonicalize().ok().and_then(|path| self.open.get(&path)?.upgrade());
        if known.is_some() {
            return Ok(known);
        }
        let mut tape = Tape::open(path)?;
        tape.path = path.canonicalize()?;
        let (path, queue) = (tape.path.clone(), Arc::<Queue>::default());
        let scribe = Scribe { tape, queue: queue.clone(), lost: 0, warned: None };
        let thread = std::thread::Builder::new().name("capture".into()).spawn(|| scribe.run())?;
        let recorder = Arc::new(Recorder { queue, thread: Some(thread) });
        self.open.insert(path, Arc::downgrade(&recorder));
        Ok(Some(recorder))
    }
}

/// All that it was given is written by the time that it is dropped.
pub(crate) struct Recorder {
    queue: Arc<Queue>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    work: Condvar,
    room: Condvar,
    /// The largest `max-size` that the file has run into.
    full_at: AtomicU64,
}

#[derive(Default)]
struct State {
    takes: Vec<(Arc<Source>, Size, Take)>,
    weight: usize,
    /// The takes that have found no room since the disk stalled.
    skipped: usize,
    closed: bool,
}

impl State {
    fn is_pressing(&self) -> bool {
        self.closed || self.weight >= MAX_QUEUED / 2
    }
}

impl Recorder {
    pub fn is_full(&self, max: Size) -> bool {
        self.queue.full_at.load(Relaxed) >= max.0
    }

    pub fn put(&self, source: &Arc<Source>, max: Size, take: Take) {
        let last = take.outcome.as_ref().map_or(0, |outcome| outcome.message.weight());
        let mut state = self.queue.state.lock();
        let must_wait = |state: &mut State| state.weight >= MAX_QUEUED && state.skipped == 0;
        self.queue.room.wait_while_for(&mut state, must_wait, PATIENCE);
        if state.weight >= MAX_QUEUED {
            state.skipped += 1;
            return;
        }
        state.weight += size_of::<Take>() + take.message.weight() + last;
        state.takes.push((source.clone(), max, take));
        if state.takes.len() == 1 || state.is_pressing() {
            self.queue.work.notify_one();
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.queue.state.lock().closed = true;
        self.queue.work.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Scribe {
    tape: Tape,
    queue: Arc<Queue>,
    /// The messages that could not be written.
    lost: usize,
    warned: Option<Instant>,
}

impl Scribe {
    fn run(mut self) {
        let queue = self.queue.clone();
        let mut state = queue.state.lock();
        while !(state.closed && state.takes.is_empty()) {
            queue.work.wait_while_for(&mut state, |it| it.takes.is_empty() && !it.closed, RECHECK);
            queue.work.wait_while_for(&mut state, |it| !it.is_pressing(), LINGER);
            let takes = std::mem::take(&mut state.takes);
            state.weight = 0;
            queue.room.notify_all();
            let (count, skipped) = (takes.len(), std::mem::take(&mut state.skipped));
            if count > 0 || queue.full_at.load(Relaxed) > 0 {
                MutexGuard::unlocked(&mut state, || {
                    if skipped > 0 {
                        self.warn(skipped, &io::Error::other("the disk has stalled"));
                    }
                    self.write(takes).unwrap_or_else(|error| self.warn(count, &error));
                });
            }
        }
    }

    fn write(&mut self, takes: Vec<(Arc<Source>, Size, Take)>) -> io::Result<()> {
        let (full_at, mut lines) = (&self.queue.full_at, Vec::new());
        if self.tape.follow()? {
            full_at.store(0, Relaxed);
        }
        for (source, max, take) in takes {
            if full_at.load(Relaxed) >= max.0 {
                continue;
            }
            let start = lines.len();
            serde_json::to_writer(&mut lines, &Line::of(&source, take)?)?;
            lines.push(b'\n');
            if self.tape.size + lines.len() as u64 > max.0 {
                lines.truncate(start);
                full_at.store(max.0, Relaxed);
                tracing::warn!(
                    pipeline = %source.pipeline,
                    "capture `{}` has stopped, as {} is at its `max-size` of {max}; move it away to go on",
                    source.capture,
                    self.tape.path.display(),
                );
            }
        }
        self.tape.append(&lines)
    }

    fn warn(&mut self, lost: usize, error: &io::Error) {
        self.lost += lost;
        if self.warned.is_none_or(|at| at.elapsed() >= BETWEEN_WARNINGS) {
            self.warned = Some(Instant::now());
            let (path, lost) = (self.tape.path.display(), self.lost);
            tracing::warn!("cannot record to {path}: {error}; messages left out so far: {lost}");
        }
    }
}
