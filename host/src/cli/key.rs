use std::process::ExitCode;

use clap::Args;
use serde_json::json;

use super::{Common, answer};
use crate::ledger::DataFolder;

/// Print the node's public key, making the key on first use
#[derive(Args)]
#[command(after_help = "Example: stagehost key -c edge.toml")]
pub(super) struct Key {}

impl Key {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let key = DataFolder::open(&common.data_folder()?)?.key()?.public().to_string();
        if common.json {
            answer(json!({ "key": key }))
        } else {
            answer(key)
        }
        Ok(ExitCode::SUCCESS)
    }
}
