//! Rust, with cargo.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;

use super::{Language, Project};

/// The first that is installed is used. The second has no `println!` and no clock.
const TARGETS: [&str; 2] = ["wasm32-wasip2", "wasm32-unknown-unknown"];
const RUSTUP: &str = "curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs | sh";

pub(super) const RUST: Language = Language {
    name: "rust",
    marker: "Cargo.toml",
    template: files![
        "rust/template/Cargo.toml.in" => "Cargo.toml",
        "rust/template/src/lib.rs" => "src/lib.rs",
        "rust/template/cases.toml" => "cases.toml",
        "rust/template/README.md" => "README.md",
        "rust/template/gitignore" => ".gitignore",
    ],
    sdk: files![
        "rust/template/sdk.toml.in" => ".stagehost/sdk/Cargo.toml",
        "../wit/stage.wit" => ".stagehost/sdk/wit/stage.wit",
        "rust/src/host.rs" => ".stagehost/sdk/src/host.rs",
        "rust/src/http.rs" => ".stagehost/sdk/src/http.rs",
        "rust/src/lib.rs" => ".stagehost/sdk/src/lib.rs",
        "rust/src/message.rs" => ".stagehost/sdk/src/message.rs",
        "rust/src/pointer.rs" => ".stagehost/sdk/src/pointer.rs",
        "rust/src/pointer/scan.rs" => ".stagehost/sdk/src/pointer/scan.rs",
        "rust/src/stage.rs" => ".stagehost/sdk/src/stage.rs",
        "rust/src/state.rs" => ".stagehost/sdk/src/state.rs",
        "rust/src/wasm.rs" => ".stagehost/sdk/src/wasm.rs",
        "rust/src/testing/imports.rs" => ".stagehost/sdk/src/testing/imports.rs",
        "rust/src/testing/mod.rs" => ".stagehost/sdk/src/testing/mod.rs",
        "rust/src/testing/node.rs" => ".stagehost/sdk/src/testing/node.rs",
    ],
    uses_sdk: |dir| {
        fs::read_to_string(dir.join("Cargo.toml")).is_ok_and(|text| text.contains(".stagehost/sdk"))
    },
    recipe,
};

fn recipe(project: &Project<'_>) -> Result<Vec<u8>> {
    let mut cargo = project.tool(&[&["cargo"]], "--version", RUSTUP)?;
    let sysroot =
        project.read(project.tool(&[&["rustc"]], "--version", RUSTUP)?.arg("--print=sysroot"))?;
    let installed =
        |target: &&&str| Path::new(sysroot.trim()).join("lib/rustlib").join(target).exists();
    let target = TARGETS.iter().find(installed).with_context(|| {
        format!("Rust has no WebAssembly target; install it with: rustup target add {}", TARGETS[0])
    })?;
    let report = "--message-format=json-render-diagnostics";
    let report =
        project.read(cargo.args(["build", "--release", "--lib", report, "--target", target]))?;
    // The project's own crate is built last.
    let built = report.lines().rev().find_map(|line| {
        let line: Value = serde_json::from_str(line).ok()?;
        let files = line["filenames"].as_array()?.iter().filter_map(Value::as_str);
        files.map(String::from).find(|file| file.ends_with(".wasm"))
    });
    let built = built.context(
        "cargo made no `.wasm`; add `crate-type = [\"cdylib\"]` under `[lib]` in Cargo.toml",
    )?;
    fs::read(&built).with_context(|| format!("cannot read {built}"))
}
