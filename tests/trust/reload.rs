//! What a running node takes and refuses.

use super::*;
use crate::support::Process;

/// Only `reload` loads, so that each refusal belongs to one command.
fn configure(project: &Project, node: &str, entry: &str) {
    project.write("stagehost.toml", config(&format!("watch = false\n{node}"), entry));
}

/// The no-op stage passes it on, and the probe runs it.
const SCRIPT: &str = r#"[["set-payload", "probe"]]"#;

#[track_caller]
fn serving(node: &mut Process) -> String {
    let seen = node.lines(0).len();
    node.send(format!("{SCRIPT}\n"));
    node.lines(seen + 1).remove(seen)
}

#[track_caller]
fn assert_refused(project: &Project, node: &mut Process, words: &str) {
    project.call(&["reload"]).expect(2).logged(words);
    assert_eq!(serving(node), SCRIPT);
}

#[test]
fn the_old_version_serves_until_a_publisher_signs_the_new_one() {
    let project = project();
    configure(&project, &publishers(&sign(&project, "ours", &["stage.wasm"])), "");
    let mut node = project.start();

    project.write("stage.wasm", bytes(&project, "probe.wasm"));
    assert_refused(&project, &mut node, "unsigned");
    let theirs = sign(&project, "theirs", &["stage.wasm"]);
    assert_refused(&project, &mut node, &theirs);
    sign(&project, "ours", &["probe.wasm"]);
    let mut altered = bytes(&project, "probe.wasm");
    altered[1000] ^= 1;
    project.write("stage.wasm", altered);
    assert_refused(&project, &mut node, "altered");

    project.write("stage.wasm", bytes(&project, "probe.wasm"));
    project.call(&["reload"]).expect(0);
    assert_eq!(serving(&mut node), "probe");
}

#[test]
fn the_old_version_serves_until_the_pin_fits_the_new_one() {
    let project = project();
    let pin = |project| format!("sha256 = '{}'", sha256(project, "stage.wasm"));
    configure(&project, "", &pin(&project));
    let mut node = project.start();
    project.write("stage.wasm", bytes(&project, "probe.wasm"));
    assert_refused(&project, &mut node, "`sha256` pins");
    configure(&project, "", &pin(&project));
    project.call(&["reload"]).expect(0);
    assert_eq!(serving(&mut node), "probe");
}

#[test]
fn new_publishers_apply_to_a_stage_that_has_not_changed() {
    let project = project();
    let (old, new) = (sign(&project, "old", &["stage.wasm"]), sign(&project, "new", &[]));
    configure(&project, &publishers(&old), "");
    let mut node = project.start();
    configure(&project, &publishers(&new), "");
    assert_refused(&project, &mut node, "unknown key");
    sign(&project, "new", &["stage.wasm"]);
    project.call(&["reload"]).expect(0);
}
