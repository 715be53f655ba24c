//! Keeps up with one object of a store, on the thread of the NATS connections.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::task::{AbortHandle, spawn_blocking};
use tokio::time::{timeout, timeout_at};

use crate::connectors::nats::{Absence, Listing, Store};
use crate::pipeline::Control;
use crate::wasm::{MAX_FILE, StageFile};

/// A notice can come before the store has the version, so the pauses after one start short.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// For a notice that was missed.
const POLL: Duration = Duration::from_secs(10);
/// How long a node waits for a store that it can do without, or that has nothing for it.
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Follower {
    pub store: Store,
    seen: watch::Receiver<Seen>,
    bell: Arc<Notify>,
    /// When it was told to look, until someone has waited for that.
    asked: Option<Instant>,
    task: AbortHandle,
}

#[derive(Clone, Default)]
pub(super) struct Seen {
    /// The published version. While the store is away, the last that was seen.
    pub file: Option<StageFile>,
    pub absence: Option<Absence>,
    /// When the look that found this began.
    as_of: Option<Instant>,
}

/// What a caller needs of a look.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    /// An answer if it comes soon, as there is a copy to run.
    Nothing,
    /// An answer, which a look gives in bounded time.
    Answer,
    /// The file, so a store that lacks it is given some time.
    File,
}

impl Follower {
    /// `copy` is not downloaded again, if it is what the store has.
    pub fn start(store: Store, copy: Option<StageFile>) -> Self {
        let ((post, seen), bell) = (watch::channel(Seen::default()), Arc::new(Notify::new()));
        let asked = Some(Instant::now());
        let lookout = Lookout { store: store.clone(), latest: copy, unfit: None };
        let (listener, rung) = (store.clone(), bell.clone());
        let follow = async move {
            tokio::join!(listener.listen(&rung), lookout.run(&rung, post));
        };
        let task = store.link.runtime().spawn(follow).abort_handle();
        Self { store, seen, bell, asked, task }
    }

    pub fn seen(&self) -> Seen {
        self.seen.borrow().clone()
    }

    pub fn ask(&mut self) {
        self.asked = Some(Instant::now());
        self.bell.notify_one();
    }

    /// Blocks for the look that was asked for, if one was. Patience runs from `start`.
    pub fn wait(&mut self, need: Need, start: Instant, control: &Arc<Control>) {
        let Some(asked) = self.asked.take() else { return };
        let (mut seen, control, until) = (self.seen.clone(), control.clone(), start + PATIENCE);
        let wait = async move {
            let answered = |seen: &Seen| seen.as_of >= Some(asked);
            let settled = |seen: &Seen| match seen.absence {
                Some(Absence::Away(_) | Absence::Missing(_)) if need == Need::File => false,
                _ => answered(seen),
            };
            let _ = timeout_at(until.into(), async { seen.wait_for(settled).await.is_ok() }).await;
            if need != Need::Nothing {
                let _ = seen.wait_for(answered).await;
            }
        };
        // The caller may be in another runtime, so it must not enter this one.
        let _ = pollster::block_on(self.store.link.runtime().spawn(async move {
            tokio::select! {
                () = wait => {}
                () = control.draining() => {}
            }
        }));
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Remembers enough to download each version once.
struct Lookout {
    store: Store,
    latest: Option<StageFile>,
    unfit: Option<(Listing, Absence)>,
}

impl Lookout {
    async fn run(mut self, bell: &Notify, post: watch::Sender<Seen>) {
        let mut pause = FIRST_PAUSE;
        loop {
            let as_of = Some(Instant::now());
            let (file, absence) = match self.look().await {
                Ok(file) => (Some(file), None),
                Err(away @ Absence::Away(_)) => (post.borrow().file.clone(), Some(away)),
                Err(other) => (None, Some(other)),
            };
            post.send_replace(Seen { file, absence, as_of });
            pause = match timeout(pause, bell.notified()).await {
                Ok(()) => FIRST_PAUSE,
                Err(_) => POLL.min(pause * 4),
            };
        }
    }

    async fn look(&mut self) -> Result<StageFile, Absence> {
        let listing = self.store.listing(MAX_FILE).await?;
        match (&self.latest, &self.unfit) {
            (Some(file), _) if file.sha256 == listing.sha256 => return Ok(file.clone()),
            (_, Some((unfit, why))) if *unfit == listing => return Err(why.clone()),
            _ => {}
        }
        let file = self.download(&listing).await;
        match &file {
            Ok(file) => self.latest = Some(file.clone()),
            Err(why @ Absence::Unfit(_)) => self.unfit = Some((listing, why.clone())),
            Err(_) => {}
        }
        file
    }

    async fn download(&self, listing: &Listing) -> Result<StageFile, Absence> {
        let bytes = self.store.download(listing).await?;
        let hashed = spawn_blocking(|| StageFile::new(bytes)).await;
        match hashed.map_err(|why| Absence::Away(why.to_string()))? {
            file if file.sha256 == listing.sha256 => Ok(file),
            _ => {
                Err(Absence::Unfit("its bytes do not have the SHA-256 that the store lists".into()))
            }
        }
    }
}
