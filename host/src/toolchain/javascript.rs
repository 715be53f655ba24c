//! JavaScript and TypeScript, with jco. The SDK's `build.mjs` bundles a stage and calls it.

use std::{env, fs, path};

use anyhow::{Context, Result};

use super::{Files, Language, Project};

const INSTALL_JCO: &str = "npm install --global @bytecodealliance/jco@1.42";
const INSTALL_NODE: &str = "nvm install --lts";

pub(super) const JAVASCRIPT: Language = Language {
    name: "javascript",
    marker: "stage.js",
    template: files![
        "javascript/template/javascript/stage.js" => "stage.js",
        "javascript/template/tsconfig.json.in" => "tsconfig.json",
        "javascript/template/cases.toml" => "cases.toml",
        "javascript/template/README.md" => "README.md",
        "javascript/template/gitignore" => ".gitignore",
    ],
    sdk: SDK,
    uses_sdk: |_| true,
    recipe: |project| recipe(project, "stage.js"),
};

pub(super) const TYPESCRIPT: Language = Language {
    name: "typescript",
    marker: "stage.ts",
    template: files![
        "javascript/template/typescript/stage.ts" => "stage.ts",
        "javascript/template/tsconfig.json.in" => "tsconfig.json",
        "javascript/template/cases.toml" => "cases.toml",
        "javascript/template/README.md" => "README.md",
        "javascript/template/gitignore" => ".gitignore",
    ],
    sdk: SDK,
    uses_sdk: |_| true,
    recipe: |project| recipe(project, "stage.ts"),
};

const SDK: Files = files![
    "../wit/stage.wit" => ".stagehost/stage.wit",
    "javascript/src/bind.ts" => ".stagehost/bind.ts",
    "javascript/src/build.mjs" => ".stagehost/build.mjs",
    "javascript/src/data.ts" => ".stagehost/data.ts",
    "javascript/src/explain.ts" => ".stagehost/explain.ts",
    "javascript/src/host.ts" => ".stagehost/host.ts",
    "javascript/src/imports.d.ts" => ".stagehost/imports.d.ts",
    "javascript/src/index.ts" => ".stagehost/index.ts",
    "javascript/src/message.ts" => ".stagehost/message.ts",
    "javascript/src/setting.ts" => ".stagehost/setting.ts",
    "javascript/src/state.ts" => ".stagehost/state.ts",
    "javascript/src/verdict.ts" => ".stagehost/verdict.ts",
];

fn recipe(project: &Project<'_>, entry: &str) -> Result<Vec<u8>> {
    // The script needs jco's place, to use the bundler and type checker that come with it.
    let local = project.dir.join("node_modules/@bytecodealliance/jco/dist/jco.js");
    let search = env::var_os("PATH").unwrap_or_default();
    let on_path = env::split_paths(&search).map(|dir| dir.join("jco"));
    let jco = [local].into_iter().chain(on_path).find(|file| file.is_file());
    let jco = jco.with_context(|| {
        format!("`jco` is not on PATH; with Node.js 20.19 or later, install it with: {INSTALL_JCO}")
    })?;
    let built = project.scratch("stage.wasm");
    let mut node = project.tool(&[&["node"]], "--version", INSTALL_NODE)?;
    project
        .run(node.args([".stagehost/build.mjs", entry]).arg(path::absolute(jco)?).arg(&built))?;
    fs::read(&built).context("cannot read what jco built")
}
