//! Keeps a path that messages fill in from naming the files that control the node.

use std::path::{Path, PathBuf};

use super::document::Spot;
use super::plan::Plan;
use super::wiring::settings_of;
use crate::connectors::Address;
use crate::ledger;
use crate::message::Template;

/// In the data folder. The last three stand for all the files of their folders.
const KEPT: [&str; 6] =
    [ledger::KEY, ledger::FILE, "ledger.db-wal", "cache/0", "mirror/0", "stages/0.wasm"];

pub(super) fn check(plan: &Plan, root: &Spot<'_>) {
    let config = plan.folder.join(Path::new(root.file()).file_name().unwrap_or_default());
    let own = Vec::from_iter([config].into_iter().chain(KEPT.map(|it| plan.data().join(it))));
    for pipeline in &plan.pipelines {
        let spot = root.near("pipelines").near(&pipeline.name);
        for (stage, target) in pipeline.targets() {
            let Address::File(path) = &target.address else { continue };
            if let Some(file) = own.iter().find(|file| could_name(path, &plan.folder, file)) {
                settings_of(&spot, stage).error(format_args!(
                    "a message could make `{}` name the node's own {}; give the path a folder or an \
                     ending of its own, as in `out/{{/device}}.jsonl`",
                    path.source(),
                    file.display()
                ));
            }
        }
    }
}

fn could_name(path: &Template, folder: &Path, file: &Path) -> bool {
    if path.fixed().is_some() {
        return false;
    }
    let start = path.texts().next().unwrap_or_default();
    let fixed = &start[..start.rfind('/').map_or(0, |at| at + 1)];
    let file = resolved(file);
    let rest = file.strip_prefix(resolved(&folder.join(fixed)));
    rest.is_ok_and(|rest| path.could_give_path(&format!("{fixed}{}", rest.display())))
}

/// With no link or `..` in the part of it that exists.
fn resolved(path: &Path) -> PathBuf {
    let path = Path::new(".").join(path);
    let found = path
        .ancestors()
        .find_map(|start| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?)));
    found.unwrap_or(path)
}
