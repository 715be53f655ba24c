//! A watching node, and the ways in which its files arrive.

use std::io::Write;
use std::os::unix::fs::symlink;

use super::*;

/// `noop` passes this line, and `probe` runs it.
const SCRIPT: &str = r#"[["set-payload", "probed"]]"#;

fn with_stage(file: &str) -> String {
    config(&format!("{ECHO}[[pipelines.p.stages]]\nname = 's'\nwasm = '{file}'"))
}

/// A node that runs `noop` from `s.wasm`.
fn started() -> (Project, Process) {
    let project = Project::new(&with_stage("s.wasm"));
    project.write("s.wasm", edition("noop", 0));
    let node = project.start();
    (project, node)
}

#[track_caller]
fn wait_until_it_runs(project: &Project, node: &Process, file: &[u8]) {
    wait_for_status(project, node, "the new file runs", |status| {
        stage(status, "s")["sha256"] == sha256(file) && status["reload"]["ok"] == true
    });
}

#[test]
fn the_old_version_serves_until_a_recreated_file_is_whole() {
    let (project, mut node) = started();
    fs::remove_file(project.path("s.wasm")).unwrap();
    wait_for_refusal(&project, &node, "s.wasm");
    assert_eq!(through(&mut node, SCRIPT), SCRIPT);

    let (missing, new) = (project.status()["reload"]["error"].clone(), edition("probe", 1));
    let (first, second) = new.split_at(new.len() / 2);
    let mut file = fs::File::create(project.path("s.wasm")).unwrap();
    file.write_all(first).unwrap();
    wait_for_status(&project, &node, "the half is tried", |s| s["reload"]["error"] != missing);
    let status = project.status();
    assert_eq!(status["reload"]["ok"], false);
    assert_eq!(stage(&status, "s")["sha256"], sha256(&edition("noop", 0)));
    assert_eq!(through(&mut node, SCRIPT), SCRIPT);

    file.write_all(second).unwrap();
    wait_until_it_runs(&project, &node, &new);
    assert_eq!(through(&mut node, SCRIPT), "probed");
}

#[test]
fn a_symlinked_folder_is_swapped_twice() {
    let project = Project::empty();
    let publish = |version: usize, guest: &str| {
        let folder = format!("..v{version}");
        project.write(&format!("{folder}/s.wasm"), edition(guest, version));
        let tag = tagger("p", "tag", &version.to_string());
        project.write(&format!("{folder}/{CONFIG}"), with_stage("s.wasm") + &tag);
        symlink(folder, project.path("..next")).unwrap();
        fs::rename(project.path("..next"), project.path("..data")).unwrap();
    };
    publish(0, "noop");
    project.write("probe.wasm", edition("probe", 0));
    for name in ["s.wasm", CONFIG] {
        symlink(format!("..data/{name}"), project.path(name)).unwrap();
    }
    let mut node = project.start();
    for (version, guest, result) in [(1, "probe", "probed"), (2, "noop", SCRIPT)] {
        publish(version, guest);
        fs::remove_dir_all(project.path(&format!("..v{}", version - 1))).unwrap();
        wait_until_it_runs(&project, &node, &edition(guest, version));
        assert_eq!(through(&mut node, SCRIPT), format!("{result} {version}"));
    }
}

#[test]
fn a_stage_file_that_arrives_after_its_config_loads_on_arrival() {
    let (project, mut node) = started();
    project.write(CONFIG, with_stage("later/t.wasm"));
    wait_for_refusal(&project, &node, "later/t.wasm");
    assert_eq!(through(&mut node, SCRIPT), SCRIPT);
    project.write("later/t.wasm", edition("probe", 1));
    wait_until_it_runs(&project, &node, &edition("probe", 1));
    assert_eq!(through(&mut node, SCRIPT), "probed");
}

#[test]
fn a_bad_version_is_reported_once_and_a_good_one_then_loads() {
    let (project, mut node) = started();
    project.write("s.wasm", "this is no stage");
    wait_for_refusal(&project, &node, "s.wasm");
    node.wait_for_log("s.wasm");
    // The same bytes, in a new file.
    project.write("s.wasm", "this is no stage");
    assert_eq!(through(&mut node, SCRIPT), SCRIPT);
    project.call(&["status"]).expect(0).printed("last reload: refused").printed("s.wasm");

    project.write("s.wasm", edition("probe", 1));
    wait_until_it_runs(&project, &node, &edition("probe", 1));
    assert_eq!(through(&mut node, SCRIPT), "probed");
    let log = node.finish().expect(0).log;
    assert_eq!(log.matches("will not load").count(), 1, "{log}");
}

#[test]
fn putting_the_old_version_back_clears_the_error() {
    let (project, node) = started();
    project.write(CONFIG, "[node");
    wait_for_refusal(&project, &node, "stagehost.toml:1");
    project.write(CONFIG, with_stage("s.wasm"));
    wait_until_it_runs(&project, &node, &edition("noop", 0));
}

#[test]
fn a_change_of_the_same_size_and_time_is_noticed() {
    let (project, node) = started();
    let mut file = fs::File::options().write(true).open(project.path("s.wasm")).unwrap();
    let time = file.metadata().unwrap().modified().unwrap();
    file.write_all(&edition("noop", 1)).unwrap();
    file.set_modified(time).unwrap();
    wait_until_it_runs(&project, &node, &edition("noop", 1));
}
