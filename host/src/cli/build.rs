use std::{path::PathBuf, process::ExitCode};

use clap::Args;
use serde_json::json;

use super::{Common, answer};
use crate::Error;
use crate::toolchain::Language;

/// Build a stage with its language's toolchain, to DIR/stage.wasm
#[derive(Args)]
#[command(after_help = "Example: stagehost build my-stage")]
pub(super) struct Build {
    /// The stage's folder
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Build {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let language = Language::of(&self.dir).map_err(Error::Usage)?;
        let bytes = language.build(&std::path::absolute(&self.dir)?)?;
        let file = self.dir.join("stage.wasm");
        if common.json {
            answer(
                json!({ "language": language.name, "file": file.display().to_string(), "bytes": bytes }),
            );
        } else {
            let size = bytesize::ByteSize(bytes as u64).display().si();
            answer(format_args!("wrote {} ({}, {size})", file.display(), language.name));
        }
        Ok(ExitCode::SUCCESS)
    }
}
