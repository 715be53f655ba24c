//! What `run` and `check` take and refuse.

use super::*;

#[track_caller]
fn assert_refused(project: &Project, words: &[&str]) {
    for ended in [project.call(&["check"]), project.run("1\n")] {
        assert_eq!(ended.stdout(), "");
        words.iter().fold(ended.expect(2), |ended, word| ended.logged(word));
    }
}

#[track_caller]
fn assert_taken(project: &Project) {
    project.call(&["check"]).expect(0);
    assert_eq!(project.run("{\"n\":2}\n").expect(0).stdout(), "{\"n\":2}\n");
}

#[test]
fn a_pin_takes_only_its_file() {
    let project = project();
    let pin = sha256(&project, "stage.wasm");
    project.write("stagehost.toml", config("", &format!("sha256 = '{pin}'")));
    assert_taken(&project);
    project.write("stage.wasm", bytes(&project, "probe.wasm"));
    assert_refused(&project, &["stage.wasm", &pin, &sha256(&project, "stage.wasm")]);
}

#[test]
fn only_a_publishers_stage_loads_whatever_the_cache_holds() {
    let project = project();
    let (ours, unsigned) = (sign(&project, "ours", &[]), bytes(&project, "stage.wasm"));
    assert_taken(&project);
    let theirs = sign(&project, "theirs", &["stage.wasm"]);
    assert_taken(&project);

    project.write("stagehost.toml", config(&publishers(&ours), ""));
    assert_refused(&project, &["stage.wasm", "unknown key", &theirs]);
    project.write("stage.wasm", &unsigned);
    assert_refused(&project, &["stage.wasm", "unsigned"]);

    sign(&project, "ours", &["stage.wasm"]);
    project.write("stagehost.toml", config(&format!("publishers = ['{theirs}', '{ours}']"), ""));
    assert_taken(&project);

    let mut signed = bytes(&project, "stage.wasm");
    project.write("stage.wasm", [&signed[..], b"\x00\x02\x01x"].concat());
    assert_refused(&project, &["stage.wasm", "altered"]);
    // This is no WebAssembly any more, which nothing may find out before the signature fails.
    signed[1] ^= 1;
    project.write("stage.wasm", signed);
    assert_refused(&project, &["stage.wasm", "altered"]);
}

#[test]
fn a_core_module_can_be_signed_and_pinned() {
    let project = project();
    project.write("stage.wasm", fs::read(guest("threshold-core")).unwrap());
    let key = sign(&project, "ours", &["stage.wasm"]);
    let pin = sha256(&project, "stage.wasm");
    let entry = format!("sha256 = '{pin}'\nconfig = {{ field = '/n', min = 1 }}");
    project.write("stagehost.toml", config(&publishers(&key), &entry));
    assert_taken(&project);
}

#[test]
fn the_stage_of_a_filter_must_be_signed_too() {
    let project = project();
    let node = publishers(&sign(&project, "ours", &[]));
    project.write(
        "stagehost.toml",
        format!(
            "[node]\nname = 'edge'\n{node}\n[pipelines.p]\nbase = 'receive'\nfrom = 'stdin'\n\
            filter = {{ importance = 'casual', wasm = 'stage.wasm' }}"
        ),
    );
    assert_refused(&project, &["stage.wasm", "unsigned"]);
    sign(&project, "ours", &["stage.wasm"]);
    project.call(&["check"]).expect(0);
}

#[test]
fn a_mistake_elsewhere_in_the_config_does_not_let_an_untrusted_stage_run() {
    let project = project();
    project.write("stage.wasm", bytes(&project, "probe.wasm"));
    let signers = publishers(&sign(&project, "ours", &[]));
    let pin = format!("sha256 = '{}'", "0".repeat(64));
    let ran = |node: &str, entry: &str| {
        let rest = "config.init = [['fail', 'it ran']]\n[pipelines.q]\nbase = 'wrong'";
        project.write("stagehost.toml", config(node, &format!("{entry}\n{rest}")));
        project.call(&["check"]).expect(2).log.contains("`init`: it ran")
    };
    assert!(ran("", ""));
    assert!(!ran(&signers, ""));
    assert!(!ran("publishers = ['not a key']", ""));
    assert!(!ran("", &pin));
}
