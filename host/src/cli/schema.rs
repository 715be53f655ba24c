use std::process::ExitCode;

use clap::Args;

use super::listing::Listing;

/// Print the JSON Schema of the config, for editors
#[derive(Args)]
#[command(after_help = "Example: stagehost schema > stagehost.schema.json")]
pub(super) struct Schema {}

impl Schema {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        let mut out = Listing::new();
        out.line(format_args!("{:#}", crate::config::schema()))?;
        out.finish().map(|()| ExitCode::SUCCESS)
    }
}
