//! Finds the data folder in a config that may be broken, for commands that only look there.

use std::path::{Path, PathBuf};

use toml::de::DeTable;

use super::document::bounds::check_depth;
use super::{NodeSettings, document::expand};
use crate::text::read_text;

/// The error says why there is no telling.
pub(crate) fn locate_data(file: &Path) -> Result<PathBuf, String> {
    Ok(file.parent().unwrap_or(Path::new("")).join(data_in(&read_text(file)?)?))
}

/// It never guesses: the default folder may be that of another config beside this one.
pub(super) fn data_in(text: &str) -> Result<PathBuf, String> {
    check_depth(text).map_err(|(_, why)| why)?;
    let (root, errors) = DeTable::parse_recoverable(text);
    let node = root.get_ref().get("node").and_then(|node| node.get_ref().as_table());
    if let Some(data) = node.and_then(|node| node.get("data")) {
        let (before, after) = text.split_at(text.floor_char_boundary(data.span().start));
        let line = before.rfind('\n').map_or(0, |at| at + 1)
            ..=before.len() + after.find('\n').unwrap_or(after.len());
        let mut faults = errors.iter().filter_map(|error| error.span());
        let broken = faults.any(|at| line.contains(&at.start) || text.get(at) == Some("data"));
        return match data.get_ref().as_str() {
            Some(path) if !broken => expand(path).map(PathBuf::from),
            _ => Err(format!("`data` on line {} is broken", before.matches('\n').count() + 1)),
        };
    }
    // A slip can hide the key, or move it to another table.
    let stray = text.lines().position(sets_data).filter(|_| node.is_none() || !errors.is_empty());
    match stray {
        Some(at) => Err(format!("line {} may or may not set the node's `data`", at + 1)),
        None => Ok(NodeSettings::default().data),
    }
}

fn sets_data(line: &str) -> bool {
    let code = line.trim_start();
    let mut keys = code.split(['{', ',']).filter_map(|entry| entry.split('=').next());
    let is_data =
        |key: &str| key.split(['.', ' ', '\t', '"', '\'', ':']).any(|word| word == "data");
    !code.starts_with(['#', '[']) && keys.any(is_data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_elsewhere_do_not_hide_the_folder() {
        for (text, folder) in [
            ("", "data"),
            ("not [[ toml", "data"),
            ("[node]\nname = 'a\n# data = 'old'\n[pipelines.data]\nfrom = 'data'", "data"),
            ("[node]\n[pipelines.p.stages.config]\ndata = 'of a stage'", "data"),
            ("[node]\ndata = 'd'\ncolour = 'red'\nmax-message = 7", "d"),
            ("[node]\nname = '${STAGEHOST_UNSET}'\ndata = 'd'", "d"),
            ("[node]\nname = 'a\ndata = 'd'\n[pipelines.p\nfrom = [", "d"),
            ("node.data = '$${d}'\noops", "${d}"),
        ] {
            assert_eq!(data_in(text), Ok(folder.into()), "{text}");
        }
    }

    #[test]
    fn a_doubtful_folder_is_not_guessed() {
        for text in [
            "[node]\ndata = 'd",
            "[node]\ndata = d",
            "[node]\ndata 'd'",
            "[node]\ndata = 7",
            "[node]\ndata = 'd'\ndata = 'e'",
            "[node]\ndata = '${STAGEHOST_UNSET}'",
            "[nod]\ndata = 'd'",
            "[node]\nname = '''a\ndata = 'd'",
        ] {
            assert!(data_in(text).is_err(), "{text}: {:?}", data_in(text));
        }
    }
}
