use std::{path::PathBuf, process::ExitCode};

use clap::Args;
use clap::builder::PossibleValuesParser;
use serde_json::json;

use super::init::{quoted, write_new};
use super::{Common, answer};
use crate::toolchain::LANGUAGES;

/// Start a stage: its source, its test cases and the SDK
#[derive(Args)]
#[command(after_help = "Example: stagehost new my-stage --lang python")]
pub(super) struct New {
    /// The folder to write to, which is made if need be
    dir: PathBuf,
    /// The language to write it in
    #[arg(long, ignore_case = true, value_parser = PossibleValuesParser::new(LANGUAGES.iter().map(|it| it.name)))]
    lang: String,
}

impl New {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let language =
            LANGUAGES.iter().find(|language| language.name.eq_ignore_ascii_case(&self.lang));
        let language = language.expect("the parser takes no other");
        let folder = std::path::absolute(&self.dir)?;
        let name = package_name(&folder.file_name().unwrap_or_default().to_string_lossy());
        let written = write_new(&self.dir, &language.new_project(&name))?;
        if common.json {
            answer(json!({ "language": language.name, "files": written }));
        } else {
            let dir = quoted(&self.dir.display().to_string());
            answer(format_args!("wrote a {} stage in {dir}; see its README.md", language.name));
            answer(format_args!("next: stagehost build {dir} && stagehost test {dir}"));
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// A folder's name, made into one that every package manager takes.
fn package_name(folder: &str) -> String {
    let folder = folder.to_ascii_lowercase();
    let words: Vec<_> = folder
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    match words.first() {
        Some(first) if first.starts_with(char::is_alphabetic) => words.join("-"),
        _ => [&["stage"], &words[..]].concat().join("-"),
    }
}
