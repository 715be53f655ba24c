//! Writes the trips that take long as pending. It has its own thread, since the runner may be
//! inside the slow stage, and the settler inside the slow destination.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Note;
use crate::message::Trace;
use crate::pipeline::running::spawn;
use crate::pipeline::{Changes, Env, Storage};

/// A trip that ends within this time costs no commit of its own.
const ROUND: Duration = Duration::from_millis(200);
const STACK: usize = 1 << 20;

pub(in crate::pipeline) struct Scribe {
    desk: Arc<Desk>,
    thread: Option<JoinHandle<Option<()>>>,
}

#[derive(Default)]
struct Desk {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    fresh: Vec<Arc<Trace>>,
    dismissed: bool,
}

impl Scribe {
    pub fn start(env: &Env, storage: Arc<dyn Storage>) -> Self {
        let desk = Arc::<Desk>::default();
        let (its_desk, pipeline) = (desk.clone(), env.pipeline.clone());
        let thread = spawn(env, "lineage", STACK, move || its_desk.work(&pipeline, &*storage));
        let thread = thread.inspect_err(|error| {
            tracing::warn!(pipeline = %env.pipeline, "lineage will not show slow stages: {error}");
        });
        Self { desk, thread: thread.ok() }
    }

    pub fn watch(&self, trace: Arc<Trace>) {
        let fresh = &mut self.desk.state.lock().fresh;
        if fresh.is_empty() {
            self.desk.changed.notify_one();
        }
        if fresh.len() == fresh.capacity() {
            fresh.retain(is_open);
            fresh.reserve(fresh.len());
        }
        fresh.push(trace);
    }
}

impl Drop for Scribe {
    fn drop(&mut self) {
        self.desk.state.lock().dismissed = true;
        self.desk.changed.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Desk {
    fn work(&self, pipeline: &str, storage: &dyn Storage) {
        let mut watched = Vec::new();
        let mut dismissed = false;
        while !dismissed {
            let mut state = self.state.lock();
            let idle = |it: &mut State| watched.is_empty() && it.fresh.is_empty() && !it.dismissed;
            self.changed.wait_while(&mut state, idle);
            watched.append(&mut state.fresh);
            self.changed.wait_while_for(&mut state, |state| !state.dismissed, ROUND);
            dismissed = state.dismissed;
            // What a halt has cut off is written too.
            if dismissed {
                watched.append(&mut state.fresh);
            }
            drop(state);
            watched.retain(is_open);
            let stale = watched.iter().filter(|trace| trace.is_stale.swap(false, Relaxed));
            let lineage = stale.cloned().map(Note::UnderWay).collect();
            if let Err(error) = storage.commit(pipeline, &Changes { lineage, ..Changes::default() })
            {
                tracing::debug!(pipeline, "cannot write what is pending: {error}");
            }
        }
    }
}

fn is_open(trace: &Arc<Trace>) -> bool {
    trace.open.lock().is_some()
}
