//! Stages, configs, cases and the files that a config names.

use std::fs::{self, File};
use std::io::Write;

use serde_json::{Value, json};

use super::{ACTION, PRINTS, SERVER, capped, nested, within};
use crate::support::Project;

/// It takes no room on the disk.
fn write_sparse(project: &Project, name: &str, bytes: u64) {
    let mut file = File::create(project.path("draft")).unwrap();
    file.write_all(b"\0asm").unwrap();
    file.set_len(bytes).unwrap();
    fs::rename(project.path("draft"), project.path(name)).unwrap();
}

#[track_caller]
fn assert_refused(project: &Project, args: &[&str], limit: &str) {
    let log = capped(project, args).expect(2).logged(limit).log;
    assert!(log.len() < 64 << 10, "{} bytes of errors", log.len());
}

#[test]
fn a_stage_of_64_gibibytes() {
    let project = Project::new(&format!(
        "node = {{ name = 'edge', watch = false }}\n{PRINTS}stages = [{{ name = 's', wasm = 'probe.wasm' }}]"
    ));
    let node = within(32, project.start(), |node| {
        write_sparse(&project, "probe.wasm", 64 << 30);
        project.call(&["reload"]).expect(2).logged("256.0 MiB");
        node.send("next\n");
        node.wait_for_output("next");
    });
    node.finish().expect(0);
    project.write("cases.toml", "wasm = 'probe.wasm'\n[[case]]\nname = 'a'\npayload = ''");
    for command in ["check", "test"] {
        assert_refused(&project, &[command], "256.0 MiB");
    }
    // The cap binds: a file within the limit does not fit under it.
    write_sparse(&project, "probe.wasm", 255 << 20);
    assert_refused(&project, &["check"], "out of memory");
}

#[test]
fn each_text_file_of_64_gibibytes() {
    let project = Project::new("");
    write_sparse(&project, "huge", 64 << 30);
    assert_refused(&project, &["check", "-c", "huge"], "over 16.0 MiB");
    assert_refused(&project, &["test", "huge"], "over 16.0 MiB");
    project.write("rules.cedar", "permit(principal, action, resource);");
    for naming in [
        "http.tls = { cert = 'huge', key = 'huge' }",
        "brokers.b = { url = 'nats://127.0.0.1:1', credentials = 'huge' }",
        "policies.p = { version = 1, cedar = 'huge' }",
        "policies.p = { version = 1, cedar = 'rules.cedar', entities = 'huge' }",
        &format!("{ACTION}validate = 'huge'"),
    ] {
        project.write("stagehost.toml", format!("{SERVER}{naming}"));
        assert_refused(&project, &["check"], "over 16.0 MiB");
    }
}

#[test]
fn toml_that_is_too_deep_too_wide_or_wrong_throughout() {
    let project = Project::new("");
    let each = |count, line: fn(usize) -> String| String::from_iter((0..count).map(line));
    let dotted = format!("{{ a{} = ", ".a".repeat(60));
    let (deep, wrong) = ("nested over 64 deep", "no more than 100 problems");
    for (text, limit) in [
        (format!("a = {}", nested(1_000_000)), deep),
        (format!("a{} = 1", ".a".repeat(1_000_000)), deep),
        (format!("a = {}1{}", dotted.repeat(60), "}".repeat(60)), deep),
        ("{\"a\": 1}\n".repeat(20_000), "this is JSON"),
        (format!("a = 1\n{}", "{\"a\": 1}\n".repeat(20_000)), wrong),
        (each(1000, |n| format!("key{n} = 1\n")), wrong),
        (format!("a = [{}]", "'${STAGEHOST_UNSET}',".repeat(20_000)), wrong),
        (format!("{} = 1", "token".repeat(200_000)), "unknown key"),
    ] {
        project.write("stagehost.toml", text);
        assert_refused(&project, &["check"], limit);
        assert_refused(&project, &["test", "stagehost.toml"], limit);
    }
    let stages =
        each(20_000, |n| format!("{{ name = 's{n}', builtin = 'id', after = 's{}' }},", n + 1));
    for (text, limit) in [
        (each(20_000, |n| format!("[pipelines.p{n}]\n")), "at most 1000 pipelines"),
        (format!("{PRINTS}stages = [{stages}]"), "at most 100 stages"),
        (format!("{PRINTS}order-by = '{{{}}}'", "/0".repeat(100_000)), "at most 100 steps"),
    ] {
        project.write("stagehost.toml", format!("{SERVER}{text}"));
        assert_refused(&project, &["check"], limit);
    }
}

#[test]
fn toml_at_the_limit_of_depth_reaches_a_stage() {
    let config = format!("{}1{}", "{ a = ".repeat(64), " }".repeat(64));
    let project = Project::new(&format!(
        "node.name = 'edge'\n{PRINTS}[[pipelines.p.stages]]\nname = 's'\nwasm = 'probe.wasm'\n\
         [pipelines.p.stages.config]\nunused = {config}"
    ));
    project.call(&["check"]).expect(2).logged("in `init`: unknown field `unused`");
}

#[test]
fn json_and_cedar_that_are_too_deep_or_too_long() {
    let project = Project::new("");
    let uid = |n: usize| json!({ "type": "E", "id": n.to_string() });
    let chain = (0..5000).map(|n| json!({ "uid": uid(n), "attrs": {}, "parents": [uid(n + 1)] }));
    let references = json!({ "allOf": vec![json!({ "$ref": "#" }); 20_000] });
    let rule = |depth| format!("permit(principal, action, resource) when {{ {} }};", nested(depth));
    project.write("rules.cedar", rule(1));
    let schema = format!("{ACTION}validate = 'file'");
    let rules = "policies.p = { version = 1, cedar = 'file' }";
    let entities = "policies.p = { version = 1, cedar = 'rules.cedar', entities = 'file' }";
    for (naming, text, limit) in [
        (&*schema, nested(100_000), "nested over 127 deep"),
        (&schema, nested(4_000_000), "is over 1.0 MiB"),
        (&schema, references.to_string(), "over 2000 references"),
        (rules, rule(5000), "limit of 100"),
        (rules, rule(4_000_000), "over 256.0 KiB"),
        (entities, nested(1_000_000), "nested over 127 deep"),
        (entities, Value::from_iter(chain).to_string(), "over 100 levels up"),
    ] {
        project.write("stagehost.toml", format!("{SERVER}{naming}"));
        project.write("file", text);
        assert_refused(&project, &["check"], limit);
    }
    project.write("cases.toml", format!("[[case]]\nname = 'a'\njson = '{}'", nested(1_000_000)));
    assert_refused(&project, &["test"], "nested over 127 deep");
}
