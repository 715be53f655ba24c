//! The same cases on each build of the ready-made stage.

use super::*;

fn passes_its_cases(bytes: &[u8]) {
    let program = compile(bytes);
    let config = json!({"field": "/a/t", "min": 4.5, "max": 9007199254740992_u64});
    let mut stage = harness(&program, config, patient());
    for (value, verdict) in [
        ("4.49", Verdict::drop("below_min")),
        ("4.50", Verdict::Continue),
        ("9007199254740992", Verdict::Continue),
        ("9007199254740993", Verdict::drop("above_max")),
        ("null", Verdict::drop("no_value")),
    ] {
        let payload = format!(r#"{{ "f": 1.10, "a": {{"t": {value}}} }}"#);
        let trial = send(&mut stage, payload.as_str());
        assert_eq!((trial.verdict, trial.message.payload()), (verdict, payload.as_bytes()));
    }
    for payload in [&br#"{"a":{"t":nan}}"#[..], b"{\"a\":{\"t\":5}}\0", b"\x00\x80\xff", b""] {
        assert_fails(&send(&mut stage, payload).verdict, Reason::StageError, "not JSON");
        assert_eq!(send(&mut stage, r#"{"a":{"t":5}}"#).verdict, Verdict::Continue);
    }
    let misspelt = start(&program, json!({"field": "/t", "mni": 1}), patient());
    assert_refused(misspelt, Reason::StageError, "unknown field `mni`");
}

#[test]
fn the_committed_build() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../guest-stages/threshold/stage.wasm");
    passes_its_cases(&std::fs::read(path).unwrap());
}

#[test]
fn a_fresh_build() {
    passes_its_cases(&guest("threshold"));
}

#[test]
fn a_fresh_build_as_a_core_module() {
    passes_its_cases(&guest("threshold-core"));
}
