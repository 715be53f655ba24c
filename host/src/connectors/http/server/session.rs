//! The callers who wait for results, and the bounded queue of what each is to be told.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use smol_str::SmolStr;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use super::Reply;
use super::events::Event;
use crate::message::Message;
use crate::pipeline::{Acknowledge, Form, Item, Observer, Outcome, Reason, Ticket};

/// The metadata that names a message's session.
pub(crate) const SESSION: &str = "http.session";
/// The bytes of a session's unsent results, and again of its unanswered frames. One alone may be
/// larger.
pub(super) const WINDOW: usize = 1 << 20;
/// A caller who has this many failures unread is told of no more.
const MAX_FAILURES: usize = 64;

/// An event, and the room that it takes until it is sent.
pub(super) type Queued = (Event, Option<OwnedSemaphorePermit>);
pub(super) type Events = mpsc::UnboundedReceiver<Queued>;

#[derive(Default)]
pub(crate) struct Sessions {
    /// While there are none, no outcome takes the lock.
    count: AtomicUsize,
    lines: RwLock<HashMap<String, Arc<Line>>>,
}

/// The way to one caller.
pub(super) struct Line {
    /// Where its messages enter.
    pub pipeline: SmolStr,
    pub patience: Duration,
    /// For results.
    pub room: Arc<Semaphore>,
    /// Cancels its work, and tells its connection to close.
    pub cancel: CancellationToken,
    pub tell: fn(&Outcome) -> Reply,
    failures: Arc<Semaphore>,
    events: mpsc::UnboundedSender<Queued>,
}

/// Dropping it cancels what is left of its work.
pub(super) struct Session {
    pub line: Arc<Line>,
    id: String,
    sessions: Arc<Sessions>,
}

impl Sessions {
    pub(super) fn open(
        self: &Arc<Self>,
        pipeline: SmolStr,
        patience: Duration,
        tell: fn(&Outcome) -> Reply,
    ) -> Result<(Session, Events), getrandom::Error> {
        let mut id = [0; 16];
        getrandom::fill(&mut id)?;
        let (id, (events, queued)) = (hex::encode(id), mpsc::unbounded_channel());
        let [room, failures] = [WINDOW, MAX_FAILURES].map(|size| Semaphore::new(size).into());
        let cancel = CancellationToken::new();
        let line = Arc::new(Line { pipeline, patience, room, cancel, tell, failures, events });
        self.lines.write().insert(id.clone(), line.clone());
        self.count.fetch_add(1, SeqCst);
        Ok((Session { line, id, sessions: self.clone() }, queued))
    }

    pub(super) fn line_of(&self, message: &Message) -> Option<Arc<Line>> {
        let id = message.meta(SESSION)?;
        self.lines.read().get(id).filter(|line| !line.cancel.is_cancelled()).cloned()
    }
}

/// A copy that fails in another pipeline, and is kept there, does not show in its input's outcome.
impl Observer for Sessions {
    fn ended(&self, outcomes: &[&Outcome]) {
        if self.count.load(SeqCst) == 0 {
            return;
        }
        for outcome in outcomes.iter().filter(|outcome| outcome.kept()) {
            if let Some(line) = self.line_of(outcome.message())
                && line.pipeline != outcome.pipeline()
                && outcome.verdict().failure().is_some_and(|it| it.reason() != Reason::Unreachable)
                && let Ok(room) = line.failures.clone().try_acquire_owned()
            {
                line.queue(Event::Failure((line.tell)(outcome)), Some(room));
            }
        }
    }
}

impl Line {
    pub fn queue(&self, event: Event, room: Option<OwnedSemaphorePermit>) {
        let _ = self.events.send((event, room));
    }
}

impl Session {
    /// Its input of this number. Exactly one outcome is queued for it, which gives back `room`.
    pub fn item(
        &self,
        number: u64,
        mut message: Message,
        room: Option<OwnedSemaphorePermit>,
    ) -> Item {
        message.set_meta(SESSION, Some(&self.id));
        let owed = Owed { line: self.line.clone(), number, room: Mutex::new(Some(room)) };
        let (ack, cancel) = (Some(Arc::new(owed) as _), Some(self.line.cancel.clone()));
        let ticket = Ticket { ack, cancel, refusable: true, ..Ticket::default() };
        Item { message, form: Form::Raw, ticket }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.line.cancel.cancel();
        self.sessions.lines.write().remove(&self.id);
        self.sessions.count.fetch_sub(1, SeqCst);
    }
}

struct Owed {
    line: Arc<Line>,
    number: u64,
    /// Until it is answered.
    room: Mutex<Option<Option<OwnedSemaphorePermit>>>,
}

impl Owed {
    fn answer(&self, reply: impl FnOnce() -> Reply) {
        if let Some(room) = self.room.lock().take() {
            self.line.queue(Event::Outcome(self.number, reply()), room);
        }
    }
}

impl Acknowledge for Owed {
    fn settled(&self, _: u64, outcome: &Outcome, _: bool) {
        self.answer(|| (self.line.tell)(outcome));
    }
}

impl Drop for Owed {
    fn drop(&mut self) {
        self.answer(Reply::stopping);
    }
}
