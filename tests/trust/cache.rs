//! Compiled code across restarts.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::*;
use crate::support::{Ended, Process};

const COMPILED: &str = "was compiled";
const CACHED: &str = "was read from the cache";

/// Passes one message through the node.
#[track_caller]
fn run(project: &Project) -> Ended {
    let mut command = project.command(&["run"]);
    command.env("STAGEHOST_LOG", "info,stagehost::wasm=debug");
    let mut node = Process::spawn(command);
    node.send("1\n");
    let ended = node.finish().expect(0);
    assert_eq!(ended.stdout(), "1\n");
    ended
}

fn entries(project: &Project) -> Vec<PathBuf> {
    fs::read_dir(project.path("data/cache")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_restart_compiles_only_what_has_changed() {
    let project = project();
    run(&project).logged(COMPILED);
    let first = entries(&project).remove(0);
    for path in [&first, &project.path("data/cache")] {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    run(&project).logged(CACHED);

    project.write("stage.wasm", bytes(&project, "probe.wasm"));
    run(&project).logged(COMPILED);
    let second = entries(&project).into_iter().find(|path| *path != first).unwrap();
    fs::copy(first, second).unwrap();
    run(&project).logged("it is damaged").logged(COMPILED);
}

#[test]
fn a_damaged_entry_is_rebuilt() {
    let project = project();
    run(&project);
    let entry = entries(&project).remove(0);
    let whole = fs::read(&entry).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for damaged in [&flipped[..], &whole[..whole.len() - 1], &[]] {
        fs::write(&entry, damaged).unwrap();
        run(&project).logged("it is damaged").logged(COMPILED);
        run(&project).logged(CACHED);
    }
}

#[test]
fn damage_does_not_reach_a_running_stage() {
    let project = project();
    run(&project);
    let mut node = project.start();
    fs::write(&entries(&project)[0], "").unwrap();
    node.send("1\n");
    assert_eq!(node.finish().expect(0).stdout(), "1\n");
}

#[test]
fn code_that_others_could_have_written_is_not_run() {
    let project = project();
    run(&project);
    for path in [entries(&project).remove(0), project.path("data/cache")] {
        fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap();
        run(&project).logged("another user could have written it").logged(COMPILED);
        run(&project).logged(CACHED);
    }
}

#[test]
fn a_cache_that_cannot_be_written_is_a_warning() {
    let project = project();
    project.write("data/cache", "a file in the way");
    run(&project).logged("cannot write the compile cache");
}
