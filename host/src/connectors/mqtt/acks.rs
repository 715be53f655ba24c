//! The PUBACKs that one connection owes.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::encode::Encoder;
use super::state::Fault;
use crate::pipeline::{Acknowledge, Outcome, Ticket};

/// How a session stands with messages that the pipeline gives back. It outlasts connections.
#[derive(Default)]
pub(super) struct Returns {
    /// The session is being emptied for good, so what is given back would be stranded in it.
    pub are_closed: AtomicBool,
    /// Some were given back, and the broker has yet to send them again.
    pub are_due: AtomicBool,
}

/// Each connection has its own, so a late ticket acknowledges nothing on the next.
#[derive(Default)]
pub(super) struct Acks {
    progress: Arc<Progress>,
    issued: u64,
    /// In order of arrival: a packet id, and how many tickets must be taken before it is sent.
    owed: VecDeque<(u16, u64)>,
}

#[derive(Default)]
struct Progress {
    /// How many tickets were taken, with no gap.
    taken: AtomicU64,
    /// Those that were taken beyond a gap.
    early: Mutex<BTreeSet<u64>>,
    stuck: AtomicBool,
    moved: Notify,
    returns: Arc<Returns>,
}

impl Acknowledge for Progress {
    fn settled(&self, tag: u64, _: &Outcome, taken: bool) {
        let mut early = self.early.lock();
        if !taken {
            self.stuck.store(true, SeqCst);
        } else if tag == self.taken.load(SeqCst) {
            let mut next = tag + 1;
            while early.remove(&next) {
                next += 1;
            }
            self.taken.store(next, SeqCst);
        } else {
            early.insert(tag);
        }
        drop(early);
        self.moved.notify_one();
    }

    fn resends(&self) -> bool {
        !self.returns.are_closed.load(SeqCst)
    }
}

impl Acks {
    pub fn new(returns: Arc<Returns>) -> Self {
        Self { progress: Arc::new(Progress { returns, ..Default::default() }), ..Self::default() }
    }

    pub fn ticket(&mut self, pkid: u16) -> Ticket {
        let tag = self.issued;
        self.issued += 1;
        self.owe(pkid);
        Ticket { ack: Some(self.progress.clone()), tag, ..Ticket::default() }
    }

    /// Acknowledges a packet as soon as all before it are.
    pub fn owe(&mut self, pkid: u16) {
        self.owed.push_back((pkid, self.issued));
    }

    /// How many messages are on their way through the pipeline.
    pub fn unsettled(&self) -> u64 {
        self.issued - self.progress.taken.load(SeqCst)
    }

    /// False only for a broker that uses a packet id again before it is acknowledged.
    pub fn has_room(&self) -> bool {
        self.owed.len() <= u16::MAX.into()
    }

    /// Whether a message was not taken, so that none after it can be acknowledged.
    pub fn is_stuck(&self) -> bool {
        self.progress.stuck.load(SeqCst)
    }

    pub fn write_due(&mut self, out: &mut Encoder) -> Result<(), Fault> {
        let taken = self.progress.taken.load(SeqCst);
        while let Some((pkid, _)) = self.owed.pop_front_if(|(_, needed)| *needed <= taken) {
            out.acknowledge(pkid)?;
        }
        Ok(())
    }

    pub async fn moved(&self) {
        self.progress.moved.notified().await;
    }
}
