//! A built stage and the source beside it.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// What `build` writes.
pub(super) const STAGE_FILE: &str = "stage.wasm";
const SOURCES: [&str; 8] = ["rs", "py", "js", "mjs", "ts", "go", "c", "h"];
const NOT_SOURCE: [&str; 4] = ["target", "node_modules", "venv", "__pycache__"];
/// A stage may lie in a folder of any size, such as a home.
const MAX_ENTRIES: usize = 2000;

/// The command that makes `wasm`, if `build` does.
pub(super) fn build_command(wasm: &Path) -> Option<String> {
    wasm.ends_with(STAGE_FILE).then(|| format!("stagehost build {}", folder(wasm).display()))
}

/// A source file that has changed since `wasm` was built.
pub(super) fn newer_than(wasm: &Path) -> Option<PathBuf> {
    let (built, mut folders, mut left) =
        (modified(wasm)?, vec![folder(wasm).to_owned()], MAX_ENTRIES);
    while let Some(folder) = folders.pop() {
        for entry in folder.read_dir().into_iter().flatten().flatten() {
            left = left.checked_sub(1)?;
            let (path, name) = (entry.path(), entry.file_name());
            if name.as_encoded_bytes().starts_with(b".") || NOT_SOURCE.iter().any(|it| name == *it)
            {
                continue;
            }
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(path);
            } else if is_source(&path) && modified(&path) > Some(built) {
                return Some(path);
            }
        }
    }
    None
}

pub(super) fn is_source(path: &Path) -> bool {
    path.extension().is_some_and(|end| SOURCES.iter().any(|it| end == *it))
}

fn folder(file: &Path) -> &Path {
    file.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."))
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}
