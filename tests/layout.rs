//! Imports in `host/src` point one way, as docs/architecture.md says.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::repo;

/// A part may use only those before it, so there is no cycle.
const PARTS: &[&str] = &[
    "text",
    "message",
    "settings",
    "pipeline",
    "ledger",
    "connectors",
    "observe",
    "wasm",
    "toolchain",
    "stages",
    "config",
    "node",
    "cli",
];

/// Only tests and fuzzing compile it. It calls the checks of every part, and they use its helpers.
const PROPERTIES: &str = "properties";

/// The start of a library's name, and the one part that may use it.
const LIBRARIES: &[(&str, &str)] = &[
    ("wasmtime", "wasm"),
    ("rusqlite", "ledger"),
    ("rumqttc", "connectors"),
    ("hyper", "connectors"),
    ("async_nats", "connectors"),
];

#[test]
fn imports_point_one_way() {
    let (src, mut wrong) = (repo("host/src"), Vec::new());
    let root = fs::read_to_string(src.join("lib.rs")).unwrap();
    for path in sources(&src) {
        let file = path.strip_prefix(&src).unwrap().to_str().unwrap();
        if !["lib.rs", "main.rs"].contains(&file) && !file.starts_with(PROPERTIES) {
            let found = faults(file, &fs::read_to_string(&path).unwrap(), &root);
            wrong.extend(found.iter().map(|fault| format!("host/src/{file} {fault}")));
        }
    }
    assert!(wrong.is_empty(), "see docs/architecture.md:\n{}", wrong.join("\n"));
}

#[test]
fn each_way_to_point_backwards_is_found() {
    let root = "pub use message::Id;\npub use node::{\n    Error, Node,\n};";
    for (code, expected) in [
        ("use crate::{Id, message::{node, x}};\nuse super::a;\n// crate::node::b", ""),
        ("fn f() { crate::config::load() }", "uses `config`"),
        ("use crate::{\n    message::{A, B},\n    cli::C,\n};", "uses `cli`"),
        ("use crate::Node;", "uses `node`"),
        ("use super::super::stages;", "leaves its part by `super`"),
        ("use hyper_util::rt;", "uses `hyper_util`"),
    ] {
        assert_eq!(faults("pipeline/walk.rs", code, root).concat(), expected, "{code}");
    }
    assert_eq!(faults("new/mod.rs", "", root), ["is of no part in `PARTS`"]);
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|end| end == "rs")).collect()
}

/// `root` is the text of `lib.rs`, whose exports count as the parts that they come from.
fn faults(file: &str, text: &str, root: &str) -> Vec<String> {
    let own = words(file).next().unwrap();
    let Some(rank) = PARTS.iter().position(|part| *part == own) else {
        return vec!["is of no part in `PARTS`".into()];
    };
    let code = Vec::from_iter(text.lines().filter(|it| !it.trim().starts_with("//"))).join("\n");

    let parts = code.split("crate::").skip(1).flat_map(first_names).map(|name| part_of(name, root));
    let parts = parts.filter(|part| !PARTS[..=rank].contains(part) && *part != PROPERTIES);
    let paths = code.split("::").filter_map(|before| before.rsplit(is_break).next());
    let libraries = paths.filter(|name| {
        LIBRARIES.iter().any(|(start, home)| name.starts_with(start) && *home != own)
    });
    let mut faults = Vec::from_iter(parts.chain(libraries).map(|name| format!("uses `{name}`")));

    let depth = file.trim_end_matches("/mod.rs").split('/').count();
    if code.lines().any(|line| line.starts_with(&format!("use {}", "super::".repeat(depth)))) {
        faults.push("leaves its part by `super`".into());
    }
    faults
}

/// The first name of the path that `text` starts with, or of each path if that is a `{group}`.
fn first_names(text: &str) -> Vec<&str> {
    let (mut starts, mut depth) = (vec![0], 0);
    for (at, c) in text.char_indices() {
        depth += i32::from(c == '{') - i32::from(c == '}');
        match (depth, c) {
            (..=0, _) => break,
            (1, ',') if !text[at + 1..].trim_start().starts_with('}') => starts.push(at),
            _ => {}
        }
    }
    starts.into_iter().filter_map(|at| words(&text[at..]).next()).collect()
}

fn part_of<'t>(name: &'t str, root: &'t str) -> &'t str {
    let mut exports = root.split("pub use ").skip(1).filter_map(|it| it.split(';').next());
    let export = exports.find(|export| words(export).any(|word| word == name));
    export.filter(|_| !PARTS.contains(&name)).and_then(|it| words(it).next()).unwrap_or(name)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_break).filter(|word| !word.is_empty())
}

fn is_break(c: char) -> bool {
    !c.is_alphanumeric() && c != '_'
}
