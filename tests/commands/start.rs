//! A new user's first commands: `init`, the quick start and `key`.

use std::{fs, os::unix::fs::PermissionsExt};

use super::node;
use crate::support::{Process, Project, json_lines, repo};

const WARM: [&str; 3] = [
    r#"{"device":"boiler","seq":1,"temperature":61.5}"#,
    r#"{"device":"office","seq":1,"temperature":21.3}"#,
    r#"{"device":"boiler","seq":2,"temperature":63.0}"#,
];

#[test]
fn what_init_writes_runs_from_another_folder() {
    let project = Project::empty();
    let told = project.call(&["init", "my node"]).expect(0).stdout();
    assert!(told.contains("run -c 'my node/stagehost.toml' < 'my node/sample.jsonl'"), "{told}");
    let mut run = Process::spawn(project.command(&["run", "-c", "my node/stagehost.toml"]));
    run.send(project.read("my node/sample.jsonl"));
    assert_eq!(run.finish().expect(0).lines(), WARM);
    assert!(project.path("my node/data").is_dir() && !project.path("data").exists());
}

#[test]
fn init_writes_nothing_if_a_file_is_in_its_way() {
    let project = Project::empty();
    project.write("sample.jsonl", "mine");
    project.call(&["init", "."]).expect(2).logged("sample.jsonl already exists");
    assert_eq!(project.read("sample.jsonl"), "mine");
    assert!(!project.path("stagehost.toml").exists());
}

#[test]
fn the_quick_start_keeps_the_warm_readings() {
    let project = Project::empty();
    for name in ["stagehost.toml", "stages/threshold.wasm", "sample.jsonl"] {
        project.write(name, fs::read(repo("examples/quickstart").join(name)).unwrap());
    }
    let ended = project.run(project.read("sample.jsonl")).expect(0);
    let ended = ended.logged("readings: 3 continue, 2 drop, 0 fail");
    assert_eq!(ended.logged("2 drop at too-cold: below_min").lines(), WARM);
}

#[test]
fn the_key_is_made_once_and_kept_private() {
    let project = node("unfinished = true");
    let key = project.key();
    assert_eq!(key.parse::<stagehost::PublicKey>().unwrap().to_string(), key);
    assert_eq!(json_lines(&project.call(&["key", "--json"]).stdout())[0]["key"], key);
    assert_ne!(node("").key(), key);
    assert_eq!(fs::metadata(project.path("data")).unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn wrong_usage_says_what_to_do() {
    let project = Project::empty();
    for (args, words) in [
        (&[][..], "Usage:"),
        (&["chek"], "'check'"),
        (&["run", "--outcome"], "'--outcomes'"),
        (&["init"], "<DIR>"),
        (&["run"], "stagehost init DIR"),
        (&["key"], "there is no stagehost.toml"),
        (&["check", "-c", "."], "did you mean `-c ./stagehost.toml`?"),
    ] {
        assert_eq!(project.call(args).expect(2).logged(words).stdout(), "");
    }
}
