//! Replays and deletes dead letters, in steps that are the same in a running node and in a
//! command that has opened the ledger itself.

mod replay;

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::{Error, Phase, Remote};
use crate::config::Plan;
use crate::ledger::Ledger;
use crate::pipeline::StorageResult;
use replay::Replay;

/// What one step has done.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    /// The letters that have gone.
    pub done: u64,
    /// Those that cannot resume, each with the reason.
    pub stayed: Vec<(i64, String)>,
    /// A node is taking up what was replayed.
    pub running: bool,
}

pub(crate) fn replay(
    ledger: &Ledger,
    plan: &Plan,
    numbers: &[i64],
    at: Option<&str>,
) -> StorageResult<Progress> {
    Replay { ledger, plan, at }.run(numbers)
}

pub(crate) fn delete(ledger: &Ledger, numbers: &[i64]) -> StorageResult<Progress> {
    Ok(Progress { done: ledger.delete_dead_letters(numbers)?, ..Progress::default() })
}

impl Remote {
    pub(super) async fn replay(
        &self,
        numbers: Vec<i64>,
        at: Option<String>,
    ) -> Result<Progress, Error> {
        // A pipeline that has started and is not yet posted could not be told of its new rows.
        while matches!(*self.0.phase.borrow(), Phase::Starting)
            && self.0.board.lock().pipelines.is_empty()
        {
            sleep(Duration::from_millis(10)).await;
        }
        let plan = self.0.plan();
        let progress =
            self.on_ledger(move |ledger| replay(ledger, &plan, &numbers, at.as_deref())).await?;
        if progress.done > 0 {
            self.0.board.lock().pipelines.values().for_each(|posted| posted.running.rescan());
        }
        Ok(Progress { running: !self.0.control.is_draining(), ..progress })
    }

    pub(super) async fn delete(&self, numbers: Vec<i64>) -> Result<Progress, Error> {
        self.on_ledger(move |ledger| delete(ledger, &numbers)).await
    }

    async fn on_ledger(
        &self,
        step: impl FnOnce(&Ledger) -> StorageResult<Progress> + Send + 'static,
    ) -> Result<Progress, Error> {
        let ledger = self.0.ledger().ok_or(Error::Stopped)?;
        spawn_blocking(move || step(&ledger)).await.map_err(Error::failed)?.map_err(Error::failed)
    }
}
