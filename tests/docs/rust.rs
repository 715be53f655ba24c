//! Compiles a page's Rust, against the library or against the SDK.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use toml::Table;

use super::configs::is_cargos;
use super::page::Block;
use super::{Faults, Page};
use crate::support::{Project, repo};

const SCOPE: &str = "use stagehost::*; use std::time::Duration;";
const BODY: &str = "fn body(mut builder: stagehost::NodeBuilder, node: stagehost::Node) \
                    -> Result<(), Box<dyn std::error::Error>>";

pub fn check(page: &Page) -> Faults {
    let (stages, programs): (Vec<_>, Vec<_>) =
        page.blocks_in("rust").partition(|block| block.text.contains("stagehost_sdk"));
    let mut faults = Faults::new();
    let mut sdk = None;
    for block in page.blocks_in("toml").filter(|block| is_cargos(block)) {
        match dependencies(block) {
            Ok(mut named) => sdk = named.remove("stagehost-sdk").or(sdk),
            Err(why) => faults.push(block.fault(why)),
        }
    }
    let broken = |block: &&Block| with_the_library(block).err().map(|why| block.fault(why));
    faults.extend(programs.iter().filter_map(broken));
    if let Some(first) = stages.first() {
        faults.extend(with_the_sdk(&stages, sdk).err().map(|why| first.fault(why)));
    }
    faults
}

/// A path to the library starts at a checkout beside the reader's crate.
fn dependencies(block: &Block) -> Result<Table, String> {
    let manifest: Table = block.text.parse().map_err(|why| format!("{why}"))?;
    let named = manifest["dependencies"].as_table().unwrap();
    let path = named.get("stagehost").and_then(|it| it.get("path")?.as_str());
    match path.filter(|path| *path != "../stagehost/host") {
        Some(path) => Err(format!("the library is not at {path}")),
        None => Ok(named.clone()),
    }
}

fn has_line(block: &Block, start: &str) -> bool {
    block.text.lines().any(|line| line.starts_with(start))
}

fn with_the_library(block: &Block) -> Result<(), String> {
    let (project, text) = (Project::empty(), &block.text);
    let scope = if has_line(block, "use ") { "" } else { SCOPE };
    let source = match has_line(block, "fn ") {
        true => format!("{scope}{text}"),
        false => format!("{scope}{BODY} {{{text}Ok(()) }}"),
    };
    project.write("block.rs", source);
    let built = env::current_exe().unwrap().parent().unwrap().to_owned();
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--crate-type=lib", "--emit=metadata", "-Aunused"]);
    rustc.arg(project.path("block.rs")).arg("--out-dir").arg(project.path(""));
    rustc.arg(format!("-Ldependency={}", built.display()));
    for name in ["stagehost", "futures_util"] {
        rustc.arg(format!("--extern={name}={}", latest(&built, name).display()));
    }
    succeeds(&mut rustc)
}

/// Cargo has just brought one build of the library up to date, so none that is later is stale.
fn latest(folder: &Path, name: &str) -> PathBuf {
    let files = fs::read_dir(folder).unwrap().map(Result::unwrap);
    let builds = files.filter(|file| {
        let file = file.file_name().to_string_lossy().into_owned();
        file.starts_with(&format!("lib{name}-")) && file.ends_with(".rlib")
    });
    builds.max_by_key(|file| file.metadata().unwrap().modified().unwrap()).unwrap().path()
}

fn with_the_sdk(blocks: &[&Block], sdk: Option<toml::Value>) -> Result<(), String> {
    let project = Project::empty();
    project.call(&["new", "manual", "--lang", "rust"]).expect(0);
    if let Some(sdk) = sdk {
        let mut manifest: Table = project.read("manual/Cargo.toml").parse().unwrap();
        manifest["dependencies"]["stagehost-sdk"] = sdk;
        project.write("manual/Cargo.toml", manifest.to_string());
    }
    let mut source = String::from("#![allow(dead_code)]\nmod start {\n");
    for (number, block) in blocks.iter().enumerate() {
        if has_line(block, "use ") {
            source += &format!("}}\nmod block_{number} {{\n");
        }
        source += &block.text;
    }
    project.write("manual/src/lib.rs", source + "}\n");
    let mut cargo = Command::new("cargo");
    cargo.args(["test", "--quiet", "--lib"]).current_dir(project.path("manual"));
    succeeds(cargo.env("CARGO_TARGET_DIR", repo("target/stages")))
}

fn succeeds(command: &mut Command) -> Result<(), String> {
    let ended = command.output().unwrap();
    let printed = [ended.stdout, ended.stderr].concat();
    ended.status.success().then_some(()).ok_or(String::from_utf8_lossy(&printed).into())
}
