//! C, with `zig cc` or the clang of a wasi-sdk.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use super::{Language, Project, embed_wit};

/// The pip package answers to the last two.
const ZIG: &[&[&str]] = &[&["zig"], &["python3", "-m", "ziglang"], &["python-zig"]];

/// `zig cc` turns `assert` off when it optimises, unless told not to.
const FLAGS: &[&str] = &[
    "-mexec-model=reactor",
    "-O2",
    "-s",
    "-UNDEBUG",
    "-Wall",
    "-Wextra",
    "-Wl,-z,stack-size=1048576",
];

pub(super) const C: Language = Language {
    name: "c",
    marker: "stage.c",
    template: files![
        "c/template/stage.c" => "stage.c",
        "c/template/cases.toml" => "cases.toml",
        "c/template/compile_flags.txt" => "compile_flags.txt",
        "c/template/README.md" => "README.md",
        "c/template/gitignore" => ".gitignore",
    ],
    sdk: files![
        "c/src/stagehost.h" => ".stagehost/sdk/stagehost.h",
        "c/src/internal.h" => ".stagehost/sdk/internal.h",
        "c/src/arena.c" => ".stagehost/sdk/arena.c",
        "c/src/config.c" => ".stagehost/sdk/config.c",
        "c/src/exports.c" => ".stagehost/sdk/exports.c",
        "c/src/imports.c" => ".stagehost/sdk/imports.c",
        "c/src/json_check.c" => ".stagehost/sdk/json_check.c",
        "c/src/json_read.c" => ".stagehost/sdk/json_read.c",
        "c/src/json_write.c" => ".stagehost/sdk/json_write.c",
        "c/src/text.c" => ".stagehost/sdk/text.c",
    ],
    uses_sdk,
    recipe,
};

fn uses_sdk(dir: &Path) -> bool {
    let includes = |name: &PathBuf| {
        let text = fs::read(dir.join(name)).unwrap_or_default();
        memchr::memmem::find(&text, b"stagehost.h").is_some()
    };
    ["c", "h"].iter().any(|extension| files(dir, extension).iter().any(includes))
}

/// Sorted, so that a build repeats, and as `./NAME`, so that none is taken for an option and
/// `__FILE__` holds no local path.
fn files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let names = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.file_name());
    // Editors leave hidden files, such as `.#stage.c`.
    let shown = names.filter(|name| !name.as_encoded_bytes().starts_with(b"."));
    let mut files: Vec<_> = shown.map(|name| Path::new(".").join(name)).collect();
    files.retain(|path| path.extension().is_some_and(|found| found == extension));
    files.sort();
    files
}

fn compiler(project: &Project<'_>) -> Result<Command> {
    let Some(sdk) = env::var_os("WASI_SDK_PATH").filter(|path| !path.is_empty()) else {
        let mut zig = project.tool(ZIG, "version", "pip install ziglang")?;
        zig.args(["cc", "-target", "wasm32-wasi"]);
        return Ok(zig);
    };
    let clang = std::path::absolute(sdk)?.join("bin/clang");
    let install = "pip install ziglang; unset WASI_SDK_PATH";
    let mut clang = project.tool(&[&[&clang.to_string_lossy()]], "--version", install)?;
    // As zig does by default: a stack that overflows then traps, and cannot overwrite data.
    clang.args(["--target=wasm32-wasip1", "-Wl,--stack-first"]);
    Ok(clang)
}

fn recipe(project: &Project<'_>) -> Result<Vec<u8>> {
    let mut compiler = compiler(project)?;
    compiler.args(FLAGS).args(files(project.dir, "c"));
    if uses_sdk(project.dir) {
        let sources = C.sdk.iter().map(|(path, _)| path).filter(|path| path.ends_with(".c"));
        compiler.arg("-I.stagehost/sdk").args(sources);
    }
    let module = project.scratch("module.wasm");
    project.run(compiler.arg("-o").arg(&module))?;
    embed_wit(fs::read(&module).context("the compiler wrote no module")?)
}
