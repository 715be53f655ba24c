use std::{process::ExitCode, time::Duration};

use clap::Args;

use super::running::Running;
use super::values::changes;
use super::{Common, answer};
use crate::node::socket::Request;

/// Large stages take minutes to compile on a small machine.
const PATIENCE: Duration = Duration::from_secs(30 * 60);

/// Have the running node load its config and stages again, and say what came of it
#[derive(Args)]
#[command(after_help = "Example: stagehost reload -c edge.toml")]
pub(super) struct Reload {
    #[command(flatten)]
    node: Running,
}

impl Reload {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let reloaded = self.node.ask(common, &Request::Reload, PATIENCE)?;
        match &changes(&reloaded)[..] {
            _ if common.json => answer(reloaded),
            [] => answer("no pipeline has changed"),
            lines => lines.iter().for_each(answer),
        }
        Ok(ExitCode::SUCCESS)
    }
}
