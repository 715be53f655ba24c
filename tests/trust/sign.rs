//! `stagehost sign`.

use std::os::unix::fs::{PermissionsExt, symlink};

use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::{Signature, VerifyingKey};
use serde_json::json;

use super::*;
use crate::support::json_lines;

fn mode(project: &Project, name: &str) -> u32 {
    project.path(name).metadata().unwrap().permissions().mode() & 0o777
}

#[test]
fn the_key_is_made_once_and_is_private() {
    let project = Project::empty();
    let first = project.call(&["sign", "--key", "k"]).expect(0).logged("made a new publisher key");
    let second = project.call(&["sign", "--key", "k"]).expect(0);
    assert_eq!((first.lines().len(), mode(&project, "k")), (1, 0o600));
    assert_eq!((second.stdout(), second.log.as_str()), (first.stdout(), ""));
    assert_ne!(first.stdout(), project.read("k"));
}

#[test]
fn it_reports_the_new_hashes_and_writes_the_documented_section() {
    let project = project();
    let unsigned = bytes(&project, "stage.wasm");
    sign(&project, "earlier", &["stage.wasm"]);
    let told = project.call(&["sign", "stage.wasm", "--key", "k", "--json"]).expect(0).stdout();
    let (key, hash) = (sign(&project, "k", &[]), sha256(&project, "stage.wasm"));
    let files = json!([{ "path": "stage.wasm", "sha256": hash }]);
    assert_eq!(json_lines(&told), [json!({ "key": key, "created": true, "files": files })]);
    let again = project.call(&["sign", "stage.wasm", "--key", "k"]).expect(0);
    assert_eq!(again.lines(), [key.clone(), format!("{hash}  stage.wasm")]);

    let (signed, key) = (bytes(&project, "stage.wasm"), BASE64_STANDARD.decode(key).unwrap());
    let before = [&unsigned[..], b"\x00\x74\x13stagehost-signature", &key].concat();
    let signature = Signature::from_slice(signed.strip_prefix(&before[..]).unwrap()).unwrap();
    let statement = [&b"stagehost stage signature 1\0"[..], &Sha256::digest(&unsigned)].concat();
    VerifyingKey::try_from(&key[..]).unwrap().verify_strict(&statement, &signature).unwrap();
}

#[test]
fn a_link_stays_a_link_and_the_file_keeps_its_mode() {
    let project = project();
    let unsigned = sha256(&project, "stage.wasm");
    fs::set_permissions(project.path("stage.wasm"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("stage.wasm", project.path("link.wasm")).unwrap();
    sign(&project, "k", &["link.wasm"]);
    assert!(project.path("link.wasm").is_symlink());
    assert_ne!(sha256(&project, "stage.wasm"), unsigned);
    assert_eq!(mode(&project, "stage.wasm"), 0o640);
}

#[test]
fn one_wrong_argument_leaves_every_file_as_it_was() {
    let project = project();
    let unsigned = bytes(&project, "stage.wasm");
    project.write("half.wasm", &unsigned[..unsigned.len() / 2]);
    for (file, key, words) in [
        ("half.wasm", "k", "cut short"),
        ("stagehost.toml", "k", "not WebAssembly"),
        ("absent.wasm", "k", "cannot read it"),
        ("probe.wasm", "stage.wasm", "not a key file"),
    ] {
        project.call(&["sign", "stage.wasm", file, "--key", key]).expect(2).logged(words);
        assert!(bytes(&project, "stage.wasm") == unsigned);
    }
}
