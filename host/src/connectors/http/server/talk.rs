//! What a WebSocket and a streamed request have in common.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use smol_str::SmolStr;

use super::connection::Visit;
use super::session::{Events, Session};
use super::wire::{Meter, Progress};
use super::{Reply, Request};
use crate::message::Message;
use crate::pipeline::{Failure, Item, Outcome};

const LONGEST_BEAT: Duration = Duration::from_secs(1);
/// The most events in one write.
pub(super) const BURST: usize = 64;

/// A pipeline, as a session sees it.
#[async_trait]
pub(crate) trait Entrance: Send + Sync + 'static {
    fn pipeline(&self) -> SmolStr;

    /// `None` once it has no route.
    fn standing(&self) -> Option<Standing>;

    async fn room(&self);

    /// Drops those that it cannot take.
    fn push(&self, items: Vec<Item>);

    /// Fails and counts a message that never enters.
    fn turn_away(&self, message: Message, failure: Failure) -> Option<Outcome>;
}

pub(crate) struct Standing {
    pub public: bool,
    /// Why what enters would have to wait: for room in the ledger, or for a destination.
    pub paused: Option<Failure>,
}

pub(super) struct Talk {
    pub entrance: Box<dyn Entrance>,
    pub session: Session,
    pub traffic: Arc<Traffic>,
    pub patience: Duration,
}

pub(super) struct Traffic {
    pub visit: Arc<Visit>,
    /// Signs that the caller is there.
    pub life: Progress,
    pub written: Progress,
    /// The bytes of a frame that is still arriving, and of those that have no outcome yet.
    pub arriving: AtomicUsize,
    pub unanswered: AtomicUsize,
}

impl Traffic {
    pub fn hold(&self) -> bool {
        self.visit.seat.hold(self.arriving.load(Relaxed) + self.unanswered.load(Relaxed))
    }
}

impl Meter for Traffic {
    fn read(&self, count: usize) -> bool {
        self.life.add(count);
        self.arriving.fetch_add(count, Relaxed);
        self.hold()
    }

    fn wrote(&self, count: usize) {
        self.written.add(count);
    }
}

impl Talk {
    pub fn open(request: &Request, entrance: impl Entrance) -> Result<(Self, Events), Reply> {
        let (visit, patience) = (request.visit.clone(), request.terms.settings.timeout.0);
        let opened = visit.house.sessions.open(entrance.pipeline(), patience, request.teller());
        let (session, events) = opened.map_err(|error| {
            let detail = format_args!("the system gives no random numbers: {error}");
            Reply::refusal(StatusCode::SERVICE_UNAVAILABLE, "busy", detail)
        })?;
        let (life, written, arriving, unanswered) = Default::default();
        let traffic = Arc::new(Traffic { visit, life, written, arriving, unanswered });
        Ok((Self { entrance: Box::new(entrance), session, traffic, patience }, events))
    }

    /// How often it looks about while nothing happens.
    pub fn beat(&self) -> Duration {
        (self.patience / 3).clamp(Duration::from_millis(1), LONGEST_BEAT)
    }

    pub fn keep_seat(&self) {
        self.traffic.visit.seat.keep_for(self.patience);
    }

    pub fn paused(&self) -> Option<Failure> {
        self.entrance.standing()?.paused
    }

    /// `None` if the caller is too slow to take it.
    pub async fn write<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let written = self.traffic.written.watch(self.patience, work);
        self.session.line.cancel.run_until_cancelled(written).await.flatten()
    }
}
