use std::process::ExitCode;

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::{Cli, listing::Listing};

/// Print a script that makes a shell complete commands and options
#[derive(Args)]
#[command(after_help = "Examples:
  stagehost completions bash > ~/.local/share/bash-completion/completions/stagehost
  stagehost completions fish > ~/.config/fish/completions/stagehost.fish")]
pub(super) struct Completions {
    /// The shell to write it for
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Completions {
    pub fn run(&self) -> anyhow::Result<ExitCode> {
        // The generator panics if a write fails, so it is given no pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "stagehost", &mut script);
        let mut out = Listing::new();
        out.line(String::from_utf8(script)?.trim_end())?;
        out.finish().map(|()| ExitCode::SUCCESS)
    }
}
