//! Changes a pipeline's destinations, and sees its outbox empty at the end.

use std::time::{Duration, Instant};

use super::lane::Lane;
use super::returns::Returning;
use super::{Exits, Settler};
use crate::pipeline::command::{Done, Errand};

/// How long destinations that answer may go on emptying the outbox of a pipeline that is
/// told to stop, and how long one that is replaced has to answer for its last batch.
pub(super) const LAST_CALL: Duration = Duration::from_secs(2);

/// Someone waits for the outbox to be empty.
pub(super) struct Ending {
    done: Done,
    retiring: bool,
    last_call: Option<Instant>,
}

impl Settler {
    pub(super) fn run_errands(&mut self) {
        while let Some(errand) = self.mailbox.next_errand() {
            match errand {
                Errand::ChangeExits(exits, done) => {
                    self.see_off(&exits);
                    self.set_exits(exits);
                    let _ = done.send(());
                }
                Errand::TakeAgain(done) => {
                    self.returning = Returning::No;
                    let _ = done.send(());
                }
                Errand::EmptyOutbox { retiring, done } => {
                    self.ending = Some(Ending { done, retiring, last_call: None });
                }
            }
        }
    }

    /// What a connection has in the air when it is dropped would be sent again.
    fn see_off(&mut self, exits: &Exits) {
        let stays = |lane: &Lane| {
            exits.destinations.iter().any(|to| to.name == lane.name && to.connect.is_none())
        };
        self.lanes.iter_mut().for_each(|lane| lane.leaving = !stays(lane));
        let until = Instant::now() + LAST_CALL;
        loop {
            let next = self.pump();
            let in_the_air =
                |lane: &Lane| lane.leaving && lane.flight.is_some() && lane.down.is_none();
            if !self.lanes.iter().any(in_the_air)
                || until <= Instant::now()
                || self.env.control.is_halted()
            {
                return;
            }
            self.mailbox.doze(next.into_iter().chain([until]).min());
        }
    }

    pub(super) fn set_exits(&mut self, Exits { destinations, policy }: Exits) {
        // Dropped first, since a broker allows one connection for each client id.
        self.lanes.retain(|lane| !lane.leaving);
        let mut kept = std::mem::take(&mut self.lanes);
        for to in destinations {
            let mut lane = match to.connect {
                Some(connect) => {
                    // If the count cannot be read, the lane finds out from the outbox itself.
                    let backlog = self.storage.backlog(&self.env.pipeline, &to.name).unwrap_or(1);
                    Lane::new(to.name, connect(), backlog)
                }
                None => {
                    kept.extract_if(.., |lane| lane.name == to.name).next().expect("it was kept")
                }
            };
            lane.stage = to.stage;
            (lane.outbox_first, lane.after_commit) = (to.outbox_first, to.after_commit);
            lane.direct = policy.direct && !to.outbox_first && !to.after_commit;
            self.lanes.push(lane);
        }
        self.policy = policy;
        self.mailbox.set_owing(self.is_owing());
        *self.gauges.lock() = self.lanes.iter().map(|lane| lane.gauge.clone()).collect();
    }

    /// After its inputs have ended, a pipeline stays until all is delivered. One that is told
    /// to stop leaves the rest in the ledger. Answers when to ask again, at the latest.
    pub(super) fn end_if_empty(&mut self) -> Option<Instant> {
        let ending = self.ending.as_mut()?;
        let stopping = ending.retiring || self.env.control.is_draining();
        if stopping {
            ending.last_call.get_or_insert_with(|| Instant::now() + LAST_CALL);
        }
        let done = |lane: &Lane| lane.is_clear() || (stopping && lane.down.is_some());
        if !self.lanes.iter().all(done) && ending.last_call.is_none_or(|end| Instant::now() < end) {
            return ending.last_call;
        }
        for Lane { name, backlog, .. } in
            self.lanes.iter().filter(|lane| lane.backlog > 0 && !ending.retiring)
        {
            let pipeline = &self.env.pipeline;
            // A flight of messages that were given back counts in a lane, and has no rows.
            if let rows @ 1.. = self.storage.backlog(pipeline, name).unwrap_or(*backlog) {
                tracing::info!(%pipeline, destination = %name, "{rows} messages wait in the ledger for the next run");
            }
        }
        let _ = self.ending.take()?.done.send(());
        None
    }
}
