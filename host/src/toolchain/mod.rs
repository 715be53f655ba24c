//! Starts and builds stages: one language to a file. The SDKs are on no registry, so their
//! source is in this binary.

/// Files of `sdk/`, each with its path in a project.
macro_rules! files {
    ($($source:literal => $path:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!("../../sdk/", $source)))),*]
    };
}

mod c;
mod go;
mod javascript;
mod project;
mod python;
mod rust;

use std::path::Path;

use anyhow::{Context, Result, bail};

use project::Project;

pub(crate) const LANGUAGES: &[Language] =
    &[rust::RUST, python::PYTHON, javascript::JAVASCRIPT, javascript::TYPESCRIPT, go::GO, c::C];

const WIT: &str = include_str!("../../wit/stage.wit");

/// Paths in a project, and their text.
type Files = &'static [(&'static str, &'static str)];

pub(crate) struct Language {
    pub name: &'static str,
    /// The file that marks a project as this language's.
    marker: &'static str,
    /// The user's own files, written once. `{{name}}` stands for the project's name.
    template: Files,
    /// Written again by each build.
    sdk: Files,
    /// False for a project that has the SDK from elsewhere, or does without.
    uses_sdk: fn(&Path) -> bool,
    /// Runs the toolchain, and gives a component or a core module that carries its WIT.
    recipe: fn(&Project<'_>) -> Result<Vec<u8>>,
}

impl Language {
    pub fn of(dir: &Path) -> Result<&'static Self, String> {
        if !dir.is_dir() {
            return Err(format!(
                "there is no folder {}; make one with `stagehost new`",
                dir.display()
            ));
        }
        LANGUAGES.iter().find(|language| dir.join(language.marker).exists()).ok_or_else(|| {
            let markers: Vec<_> = LANGUAGES.iter().map(|language| language.marker).collect();
            format!("{} is no stage: it has none of {}", dir.display(), markers.join(", "))
        })
    }

    /// Every file of a new project.
    pub fn new_project(&self, name: &str) -> Vec<(&'static str, String)> {
        let own = self.template.iter().map(|&(path, text)| (path, text.replace("{{name}}", name)));
        own.chain(self.sdk.iter().map(|&(path, text)| (path, text.into()))).collect()
    }

    /// Writes `dir/stage.wasm` by a rename, so that a running node never reads half of it.
    /// Answers its size.
    pub fn build(&self, dir: &Path) -> Result<usize> {
        let project = Project::new(dir)?;
        if (self.uses_sdk)(dir) {
            project.write(self.sdk)?;
        }
        let built = (self.recipe)(&project)?;
        let component = match crate::wasm::component(&built) {
            Ok(component) => component,
            Err(why) => bail!("the toolchain's output is no stage: {why}"),
        };
        let (draft, path) = (dir.join(".stage.wasm.draft"), dir.join("stage.wasm"));
        let written =
            std::fs::write(&draft, &component).and_then(|()| std::fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(component.len())
    }
}

/// The name of a stage's world in the WIT.
fn world(ticks: bool) -> &'static str {
    if ticks { "timed-plugin" } else { "plugin" }
}

/// For a toolchain that knows no WIT: gives a core module the world that its exports call for.
fn embed_wit(module: Vec<u8>) -> Result<Vec<u8>> {
    let mut ticks = false;
    for payload in wasmparser::Parser::new(0).parse_all(&module) {
        if let wasmparser::Payload::ExportSection(exports) = payload? {
            ticks =
                exports.into_iter().flatten().any(|export| export.name.contains(":stage/timer@"));
        }
    }
    embed_world(module, ticks)
}

fn embed_world(mut module: Vec<u8>, ticks: bool) -> Result<Vec<u8>> {
    let mut resolve = wit_parser::Resolve::new();
    let package = resolve.push_str("stage.wit", WIT)?;
    let world = resolve.select_world(&[package], Some(world(ticks)))?;
    let encoding = wit_component::StringEncoding::UTF8;
    wit_component::embed_component_metadata(&mut module, &resolve, world, encoding)?;
    Ok(module)
}
