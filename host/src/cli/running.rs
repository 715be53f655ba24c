//! Finds a node's data folder, and asks the node that runs on it or waits for its ledger.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use clap::Args;
use serde_json::Value;

use super::{Common, tell};
use crate::Error;
use crate::config::locate_data;
use crate::node::socket::{self, AskError, Request};

/// How long the ledger may be held by a process that does not answer, such as a loading node.
const LOCK_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Args)]
pub(super) struct Running {
    /// The node's data folder, instead of the one that the config names
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

impl Running {
    pub fn data(&self, common: &Common) -> Result<PathBuf, Error> {
        self.data.clone().map_or_else(|| locate(common), Ok)
    }

    pub fn ask(
        &self,
        common: &Common,
        request: &Request,
        patience: Duration,
    ) -> anyhow::Result<Value> {
        let data = self.data(common)?;
        socket::ask(&data, request, patience).map_err(|error| unanswered(error, &data))
    }
}

pub(super) fn unanswered(error: AskError, data: &Path) -> anyhow::Error {
    match error {
        AskError::Refused(refusal) => refusal.into(),
        AskError::Usage(why) => Error::Usage(why).into(),
        AskError::NoNode => anyhow!(
            "no node is running on the data folder `{}`, or it is still loading; start one \
             with `stagehost run`, or name another folder with `--data DIR`",
            data.display()
        ),
        other => other.into(),
    }
}

/// One pause of a wait that began `since`.
pub(super) fn wait_for_ledger(since: &mut Option<Instant>) -> anyhow::Result<()> {
    const HELD: &str =
        "the ledger is held by another command, or by a node that is loading or stopping";
    let since = since.get_or_insert_with(|| {
        tell(format_args!("waiting: {HELD}"));
        Instant::now()
    });
    anyhow::ensure!(since.elapsed() < LOCK_PATIENCE, "{HELD}; try again later");
    std::thread::sleep(Duration::from_millis(100));
    Ok(())
}

fn locate(common: &Common) -> Result<PathBuf, Error> {
    locate_data(&common.config).map_err(|why| {
        Error::Usage(format!(
            "cannot tell the data folder from {}: {why}; name a config with `-c FILE`, or the \
             folder with `--data DIR`",
            common.config.display()
        ))
    })
}
