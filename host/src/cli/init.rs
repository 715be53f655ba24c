use std::path::{Path, PathBuf};
use std::{fs, process::ExitCode};

use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::{Common, answer};
use crate::Error;

const CONFIG: &str = include_str!("../../starter/stagehost.toml");
const STAGE: &[u8] = include_bytes!("../../starter/stages/threshold.wasm");
const SAMPLE: &[u8] = include_bytes!("../../starter/sample.jsonl");
const SCHEMA: &str = "stagehost.schema.json";

/// Write a working config, its schema, a prebuilt stage and sample input
#[derive(Args)]
#[command(after_help = "Example: stagehost init my-node")]
pub(super) struct Init {
    /// The folder to write to, which is made if need be
    dir: PathBuf,
}

impl Init {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let config = format!("#:schema ./{SCHEMA}\n\n{CONFIG}");
        let schema = format!("{:#}\n", crate::config::schema());
        let files = [
            ("stagehost.toml", config.as_bytes()),
            ("stages/threshold.wasm", STAGE),
            ("sample.jsonl", SAMPLE),
            (SCHEMA, schema.as_bytes()),
        ];
        let written = write_new(&self.dir, &files)?;
        if common.json {
            answer(json!({ "files": written }));
        } else {
            written.iter().for_each(|path| answer(format_args!("wrote {path}")));
            let [config, _, sample] = [0, 1, 2].map(|at| quoted(&written[at]));
            answer(format_args!("run it with: stagehost run -c {config} < {sample}"));
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Writes all of `files` under `dir`, or none if one is there already.
pub(super) fn write_new(
    dir: &Path,
    files: &[(&str, impl AsRef<[u8]>)],
) -> anyhow::Result<Vec<String>> {
    if let Some(path) =
        files.iter().map(|(name, _)| dir.join(name)).find(|path| path.symlink_metadata().is_ok())
    {
        return Err(Error::Usage(format!(
            "{} already exists; choose another folder",
            path.display()
        ))
        .into());
    }
    let written = files.iter().map(|(name, bytes)| {
        let path = dir.join(name);
        let written =
            fs::create_dir_all(path.parent().unwrap_or(dir)).and_then(|()| fs::write(&path, bytes));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path.display().to_string())
    });
    written.collect()
}

/// As a shell needs it.
pub(super) fn quoted(path: &str) -> String {
    match path.chars().all(|c| c.is_alphanumeric() || "./_-".contains(c)) {
        true => path.into(),
        false => format!("'{}'", path.replace('\'', r"'\''")),
    }
}
