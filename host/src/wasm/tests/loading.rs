//! What a file is taken for.

use sha2::{Digest, Sha256};

use super::odd::{Odd, STAGE, core_module};
use super::*;
use crate::wasm::LoadError;

const PROCESS: &str =
    r#"func (export "stagehost:stage/stage@1.0.0#process") (param i32 i32) (result i32)"#;

macro_rules! assert_rejected {
    ($bytes:expr, $kind:ident, $words:expr) => {{
        let error = load(&$bytes).err().expect("it loaded");
        let told = error.to_string().contains($words);
        assert!(matches!(error, LoadError::$kind { .. }) && told, "{error:?}");
    }};
}

fn wat(text: &str) -> Vec<u8> {
    wat::parse_str(text).unwrap()
}

#[test]
fn a_program_tells_its_hash_timer_and_imports() {
    assert_eq!(NOOP.sha256(), *Sha256::digest(guest("noop")));
    assert!(PROBE.has_timer() && !NOOP.has_timer());
    assert!(PROBE.imports().contains(&"stagehost:stage/state@1.0.0".into()));
    assert!(PROBE.imports().iter().any(|name| name.starts_with("wasi:cli/stdout@0.2")));
}

#[test]
fn what_is_not_wasm_is_named() {
    for (bytes, words) in [
        (&b""[..], "empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:00", "git lfs pull"),
        (b"\n(component)", "text format"),
        (b"<!DOCTYPE html>", "web page"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"\x7fELF\x02", "native code"),
        (b"def process():\n", "it is text"),
        (b"\x01\x02\x03\x04", "does not start with"),
    ] {
        assert_rejected!(*bytes, NotWasm, words);
    }
}

#[test]
fn a_file_cut_short_or_damaged_is_told_so() {
    for whole in [guest("noop"), guest("threshold-core")] {
        for length in [1, 4, 7, 11, whole.len() / 2, whole.len() - 1] {
            assert_rejected!(whole[..length], Damaged, "cut short");
        }
        let mut damaged = whole.clone();
        damaged[whole.len() / 2..][..64].fill(0xff);
        assert_rejected!(damaged, Damaged, "at byte");
    }
}

#[test]
fn a_file_over_the_limit_is_not_parsed() {
    let mut bytes = vec![0; 256 * MIB + 1];
    bytes[..4].copy_from_slice(b"\0asm");
    assert_rejected!(bytes, TooLarge, "over 256");
}

#[test]
fn a_feature_that_the_engine_lacks_is_not_called_damage() {
    assert_rejected!(
        Odd { module: "(memory 1 1 shared)", ..STAGE }.build(),
        Unsupported,
        "threads"
    );
}

#[test]
fn wasm_that_is_no_stage_is_told_so() {
    assert_rejected!(wat("(module)"), NotAStage, "carries no WIT");
    assert_rejected!(wat("(component)"), NotAStage, "exports nothing");
    let command = Odd { interface: "wasi:cli/run@0.2.0", ..STAGE };
    assert_rejected!(command.build(), NotAStage, "exports `wasi:cli/run@0.2.0`");
}

#[test]
fn a_missing_export_is_named() {
    let misnamed = Odd { process_name: "handle", ..STAGE };
    assert_rejected!(misnamed.build(), MissingExport, "`process` of `stagehost:stage/stage@1.0.0`");
    let only_timer = Odd { interface: "stagehost:stage/timer@1.0.0", ..STAGE };
    assert_rejected!(only_timer.build(), MissingExport, "export `stagehost:stage/stage@1.0.0`");
    let exports = r#"(instance $t) (export "stagehost:stage/timer@1.0.0" (instance $t))"#;
    assert_rejected!(Odd { exports, ..STAGE }.build(), MissingExport, "`tick` of");
    assert_rejected!(core_module(""), UnlikeItsWit, "`process`");
}

#[test]
fn an_export_of_the_wrong_type_is_named() {
    assert_rejected!(Odd { payload_type: "string", ..STAGE }.build(), WrongExport, "`process` of");
    let exports = r#"(instance $t (export "tick" (func $init)))
        (export "stagehost:stage/timer@1.0.0" (instance $t))"#;
    assert_rejected!(Odd { exports, ..STAGE }.build(), WrongExport, "func(closing: bool)");
}

#[test]
fn an_import_that_is_not_offered_is_named() {
    let importing = |interface: &str, function: &str| {
        let imports = &format!(r#"(import "{interface}" (instance (export "{function}" (func))))"#);
        Odd { imports, ..STAGE }.build()
    };
    let store = "wasi:keyvalue/store@0.2.0";
    assert_rejected!(importing(store, "open"), UnknownImport, store);
    let host = "stagehost:stage/host@1.1.0";
    assert_rejected!(importing(host, "key"), UnknownImport, &format!("`key` of `{host}`"));
    assert_rejected!(importing(host, "now"), WrongImport, &format!("`now` of `{host}`"));
    let bare = Odd { imports: r#"(import "fetch" (func))"#, ..STAGE };
    assert_rejected!(bare.build(), UnknownImport, "imports `fetch`,");
    let items = format!(r#"(import "env" "fetch" (func)) ({PROCESS} i32.const 0)"#);
    assert_rejected!(core_module(&items), UnknownImport, "`fetch` of `env`");
}

#[test]
fn another_major_version_is_refused_and_another_minor_one_runs() {
    for interface in
        ["stagehost:stage/stage@2.0.0", "stagehost:stage/stage@0.9.0", "stagehost:stage/stage"]
    {
        assert_rejected!(Odd { interface, ..STAGE }.build(), OtherVersion, interface);
    }
    let newer = Odd {
        imports: r#"(import "stagehost:stage/host@1.1.0" (instance (export "now" (func (result u64)))))"#,
        interface: "stagehost:stage/stage@1.1.0",
        ..STAGE
    };
    let mut stage = harness(&compile(&newer.build()), json!({}), patient());
    assert_eq!(send(&mut stage, "").verdict, Verdict::Continue);
}

/// It checks that stdin is empty, and then writes its payload with no line break.
#[test]
fn a_core_module_for_preview_1_gets_the_adapter() {
    let items = format!(
        r#"(import "wasi_snapshot_preview1" "fd_read" (func $read (param i32 i32 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
        ({PROCESS}
          (i32.store (i32.const 64) (local.get 0))
          (i32.store (i32.const 68) (local.get 1))
          (i32.store (i32.const 72) (i32.const -1))
          (drop (call $read (i32.const 0) (i32.const 64) (i32.const 1) (i32.const 72)))
          (if (i32.load (i32.const 72)) (then unreachable))
          (drop (call $write (i32.const 1) (i32.const 64) (i32.const 1) (i32.const 72)))
          i32.const 0)"#
    );
    let mut stage = harness(&compile(&core_module(&items)), json!({}), patient());
    let lines =
        logged(Level::INFO, || assert_eq!(send(&mut stage, "hi").verdict, Verdict::Continue));
    assert_eq!(lines, ["INFO hi pipeline=test stage=under-test"]);
}

#[test]
fn no_mutation_of_a_stage_panics_the_host() {
    let mut random = fastrand::Rng::with_seed(7);
    let (mut ran, mut refused) = (0, 0);
    for whole in [STAGE.build(), core_module(&format!("({PROCESS} i32.const 0)"))] {
        for _ in 0..150 {
            let mut bytes = whole.clone();
            bytes[random.usize(..whole.len())] = random.u8(..);
            let Ok(program) = load(&bytes) else {
                refused += 1;
                continue;
            };
            if let Ok(mut stage) = start(&program, json!({}), with_fuel(10_000)) {
                // Not through the harness, which would catch a panic.
                Env::alone().aside(&seat(), None, |cx| stage.process(cx));
                ran += 1;
            }
        }
    }
    assert!(ran > 10 && refused > 10, "{ran} ran and {refused} were refused");
}
