//! Files as editors and shells save them give the results of clean ones.

use std::fs;

use super::{assert_errors, node};
use crate::support::{Authority, Project, guest};

/// The same text in each way, the clean one first.
fn savings(text: &str) -> Vec<Vec<u8>> {
    let (marked, crlf) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let wide =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    vec![
        text.into(),
        wide(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
        wide(text, u16::to_le_bytes),
        format!("\n{}", text.replace('\n', "\n\n \n")).into(),
        text.trim_end().into(),
        marked.into(),
        crlf.into(),
    ]
}

const CONFIG: &str = r#"# Température
[node]
name = "edge"
data = "mes données"

[pipelines.p]
from = { file = "relevés du jour.jsonl" }
to = "stdout"
stages = [{ name = "s", wasm = "mon étage.wasm", config = { field = "/été", min = 20 } }]
"#;
const INPUT: &str = "{\"été\": 21, \"où\": \"上海 😀\"}\n{\"été\": 3}\n{\"été\": 30}\n";
const CASES: &str = r#"wasm = "mon étage.wasm"
config = { field = "/été", min = 20 }

[[case]]
name = "trop frais"
payload = '{"été": 3}'
expect = { verdict = "drop", reason = "below_min" }
"#;

#[test]
fn a_config_its_input_and_its_cases_in_a_folder_with_spaces_and_accents() {
    let project = Project::empty();
    project.write("le site/mon étage.wasm", fs::read(guest("threshold")).unwrap());
    let warm = Vec::from_iter(INPUT.lines().step_by(2));
    for ((config, input), cases) in savings(CONFIG).iter().zip(savings(INPUT)).zip(savings(CASES)) {
        project.write("le site/mon nœud.toml", config);
        project.write("le site/relevés du jour.jsonl", input);
        project.write("le site/mes cas.toml", cases);
        let ran = project.call(&["run", "-c", "le site/mon nœud.toml"]).expect(0);
        assert!(ran.lines() == warm && !ran.log.contains("WARN"), "{ran:?}");
        project.call(&["test", "le site/mes cas.toml"]).expect(0).printed("1 passed, 0 failed");
    }
    assert!(project.path("le site/mes données/ledger.db").exists());
}

#[test]
fn standard_input() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    for input in savings(INPUT) {
        assert_eq!(project.run(input).expect(0).stdout(), INPUT);
    }
    project.edit("'stdin'", "{ file = '-', format = 'json' }");
    for input in savings(&format!("[\n{}\n]\n", INPUT.trim_end().replace('\n', ",\n"))) {
        assert_eq!(project.run(input).expect(0).stdout(), INPUT);
    }
}

#[test]
fn the_keys_of_a_node_and_of_a_publisher() {
    let project = node("from = 'stdin'");
    let public = project.key();
    for saved in savings(&project.read("data/key")) {
        project.write("data/key", &saved);
        project.write("publisher.key", &saved);
        assert_eq!(project.key(), public);
        project
            .call(&["sign", "threshold.wasm", "--key", "publisher.key"])
            .expect(0)
            .printed(&public);
    }
}

#[test]
fn certificates() {
    let project = node(
        "from = 'stdin'\nto = { url = 'https://localhost/', \
         tls = { ca = 'ca.pem', cert = 'own.pem', key = 'own.key' } }",
    );
    Authority::new("ca").equip(&project, "own");
    for name in ["ca.pem", "own.pem", "own.key"] {
        for saved in savings(&project.read(name)) {
            project.write(name, saved);
            project.call(&["check"]).expect(0);
        }
    }
    project.write("own.key", "no key");
    project.call(&["check"]).expect(2).logged("own.key");
}

#[test]
fn times_and_sizes_are_taken_in_words() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    project.edit("[node]", "[node]\ndrain = '5 sec'\nmax-message = '2 Kilobytes'");
    project.run(["x".repeat(2000), "x".repeat(2001)].join("\n")).expect(3);
    assert_eq!(project.reasons(), ["continue", "too_large"]);
}

#[test]
fn what_is_unclear_is_refused_with_its_cause() {
    for line in [
        "Drain = '5s' #! did you mean `drain`? Letter case matters",
        "drain = “5s” #! curly quote",
        "drain\u{a0}= '5s' #! no-break space",
        "drain: '5s' #! with no colon",
        "drain = '1,5 s' #! with no comma",
        "drain = 5 #! such as",
        r#"data = "C:\data" #! use single quotes"#,
    ] {
        assert_errors(&Project::new(&format!(
            "[node]\nname = 'edge'\n{line}\n[pipelines.p]\nfrom = 'stdin'\n"
        )));
    }
}

#[test]
fn a_legacy_code_page_is_refused_in_a_config_and_passed_on_in_a_payload() {
    let project = node("from = 'stdin'\nto = 'stdout'");
    let lines = b"{}\n{\"caf\xe9\": 1}\n";
    assert_eq!(project.run(lines).expect(0).logged("line 2 is not UTF-8").bytes, lines);
    project.write("stagehost.toml", b"[node]\n# \xe9\n");
    project
        .call(&["check"])
        .expect(2)
        .logged("line 2 is not UTF-8; it may be in a legacy code page");
}

#[test]
fn a_newcomers_slips_are_named() {
    assert_errors(&node("from = 'export.json' #! as in `{ file ="));
    assert_errors(&node("from = 'stdin'\nto.file = 'out/' #! this names a folder"));

    let project = node("from.file = 'exprot.json'\nto.file = '~/out'");
    project.call(&["check"]).expect(0).logged("write `${HOME}`").logged("exprot.json is not there");
    project.call(&["check", "-c", "probe.wasm"]).expect(2).logged("it is WebAssembly");
    project.write("in.jsonl", "{\"a\": 1}\n{\"a\": 2}\n");
    project.call(&["check", "-c", "in.jsonl"]).expect(2).logged("this is JSON, and not TOML");

    let both = node("from = 'stdin'\ncontent-key = '{/id}'\ndedupe.by = 'content-key'");
    let log = both.call(&["check"]).expect(2).logged("add one to `stages`").log;
    assert!(!log.contains("set `base"), "{log}");

    let unset = node("from = 'stdin'\n[clients.app]\ntoken = 'abc${NO_SUCH_NAME}'");
    unset.call(&["check"]).expect(2).logged("token = '***${NO_SUCH_NAME}'");
}
