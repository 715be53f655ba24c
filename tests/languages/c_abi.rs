//! What C has by hand and other languages get from a library: the ABI, JSON and config.

use std::fs;

use serde_json::{Value, json};
use wasmparser::{Parser, Payload};

use super::suite::succeed;
use crate::support::{Project, json_lines, repo};

fn built(source: &str) -> Project {
    let project = Project::empty();
    project.write("stage.c", fs::read(repo(&format!("tests/languages/c/{source}"))).unwrap());
    succeed(&project, &["build", "."]);
    project
}

fn configure(project: &Project, config: &str) {
    let stage = format!("{{ name = 's', wasm = 'stage.wasm', config = {{ {config} }} }}");
    let pipeline = format!("from = 'stdin'\nto = 'stdout'\nstages = [{stage}]");
    project.write("stagehost.toml", format!("node.name = 'edge'\n[pipelines.p]\n{pipeline}"));
}

#[test]
fn a_core_module_for_the_bare_wit_runs_with_wasi_preview_1() {
    let project = built("bare.c");
    assert!(!project.path(".stagehost").exists());

    // The component's first module is the compiler's own output.
    let component = fs::read(project.path("stage.wasm")).unwrap();
    let range = Parser::new(0).parse_all(&component).find_map(|payload| match payload.unwrap() {
        Payload::ModuleSection { unchecked_range, .. } => Some(unchecked_range),
        _ => None,
    });
    let mut module = component[range.unwrap()].to_vec();
    assert!(Parser::is_core_wasm(&module));
    assert!(String::from_utf8_lossy(&module).contains("wasi_snapshot_preview1"));
    let mut resolve = wit_parser::Resolve::new();
    let package = resolve.push_file(repo("wit/stage.wit")).unwrap();
    let world = resolve.select_world(&[package], Some("plugin")).unwrap();
    let encoding = wit_component::StringEncoding::UTF8;
    wit_component::embed_component_metadata(&mut module, &resolve, world, encoding).unwrap();
    project.write("stage.wasm", module);

    configure(&project, "n = 1");
    let ended = project.run("abc\n").expect(0).logged(r#"bare config {"n":1}"#);
    assert_eq!(ended.lines(), ["abc"]);
    project.write(
        "cases.toml",
        "[[case]]\nname = 'size'\npayload = 'abc'\nexpect.meta.size = '3'\n\
         [[case]]\nname = 'empty'\npayload = ''\nexpect = { verdict = 'drop', reason = 'empty' }",
    );
    succeed(&project, &["test"]);
}

#[test]
fn config_is_typed_and_it_and_stdio_outlive_a_call() {
    let project = built("rebuild.c");
    configure(&project, r#"flag = true, large = -9007199254740993, pointer = "/\"", any.a = [1]"#);
    let ended = project.run("print\nprint\nprint\nconfig\n").expect(0);
    assert_eq!(ended.log.matches("printed from C").count(), 3);
    assert_eq!(ended.lines()[3], r#"[true,7,-9007199254740993,"/\"",{"a":[1]}]"#);
    for (config, refusal) in [
        ("flag = 1", "`flag` must be true or false"),
        ("small = 2147483648", "`small` must be a 32-bit integer"),
        ("large = 1.5", "`large` must be a 64-bit integer"),
        ("pointer = 1", "`pointer` must be a string"),
        ("flog = true", "unknown key `flog`; this stage takes `flag`, `small`"),
    ] {
        configure(&project, config);
        project.call(&["check"]).expect(2).logged(refusal);
    }
}

#[test]
fn json_is_read_and_written_exactly() {
    let project = built("rebuild.c");
    configure(&project, "");
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    let (deepest, too_deep) = (nested(128), nested(129));
    let pairs = [
        ("[-9223372036854775808,9223372036854775807]", None),
        ("[0.1,0.30000000000000004,1.7976931348623157e+308,1e999]", None),
        (&deepest, None),
        ("9223372036854775808", Some("9.223372036854776e+18")),
        (r#""\ud83d\ude00\u00e9\u0000\/\n""#, Some(r#""😀é\u0000/\n""#)),
        (r#""\ud83dx\ude00\ud83d\u0041""#, Some("\"\u{fffd}x\u{fffd}\u{fffd}A\"")),
    ];
    let input: String = pairs.iter().map(|(text, _)| format!("{text}\n")).collect();
    let ended = project.run(input + &too_deep).expect(0).logged("6 continue, 1 drop");
    assert_eq!(ended.lines(), pairs.map(|(text, changed)| changed.unwrap_or(text)));

    let text = r#"{"a":[1,{"b":2}],"a/b":3,"~1":4,"":{"":5},"\u00e9":6,"d":1,"d":7,"0":8}"#;
    let tree: Value = serde_json::from_str(text).unwrap();
    for pointer in "/a/1/b /a/01 /a/2 /a/- /a/ /a/0/0 /a~1b /~01 // /é /d /0 /dd".split(' ') {
        configure(&project, &format!("pointer = '{pointer}'"));
        let found = json_lines(&project.run(text).expect(0).stdout());
        assert_eq!(found, [json!(tree.pointer(pointer))], "{pointer}");
    }
}

#[test]
fn damaged_json_is_judged_as_serde_judges_it() {
    const WHOLE: &str =
        r#"{"a": [0, -12.50, 3e2, true, false, null, {}], "é\t": {"\u20ac": "😀\\\"]"}}"#;
    const STRAYS: &[u8] = b"{}[]\",:\\ \t-+.01eEu\0\x1f\x80\xbf\xc0\xed\xf4\xff";
    let mut random = fastrand::Rng::with_seed(1);
    let texts: Vec<_> = (0..20_000)
        .map(|_| {
            let mut text = WHOLE.as_bytes().to_vec();
            for _ in 0..random.usize(1..3) {
                let (at, stray) = (random.usize(..text.len()), *random.choice(STRAYS).unwrap());
                match random.u8(..10) {
                    0 => text.truncate(at + 2),
                    1..4 if text.len() > 2 => drop(text.remove(at)),
                    4..7 => text[at] = stray,
                    _ => text.insert(at, stray),
                }
            }
            text
        })
        .collect();
    let project = built("rebuild.c");
    configure(&project, "");
    let ended = project.run(texts.join(&b'\n')).expect(0);
    let mut rebuilt = ended.lines().into_iter();
    let reasons = project.reasons();
    let valid = reasons.iter().filter(|reason| *reason == "continue").count();
    assert!(reasons.len() == texts.len() && valid > 1000, "{valid} of {}", reasons.len());
    for text in &texts {
        let shown = String::from_utf8_lossy(text);
        // The SDK checks only the spelling of a number, so one that is out of range passes.
        let spelled = |text| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        if str::from_utf8(text).is_ok_and(spelled) {
            let line = rebuilt.next().unwrap();
            if let Ok(tree) = serde_json::from_slice(text) {
                assert_eq!(floats(serde_json::from_str(&line).unwrap()), floats(tree), "{shown}");
            }
        }
    }
    assert_eq!(rebuilt.next(), None);
}

/// Makes `300` equal to `3e2`.
fn floats(value: Value) -> Value {
    match value {
        Value::Number(number) => json!(number.as_f64()),
        Value::Array(items) => items.into_iter().map(floats).collect(),
        Value::Object(pairs) => pairs.into_iter().map(|(key, item)| (key, floats(item))).collect(),
        other => other,
    }
}
