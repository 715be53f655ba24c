mod lines;
mod pipelines;

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use crate::support::{Ended, Process, Project, guest, repo};

/// With `cases` for the probe as its `stage.wasm`.
fn probe(cases: &str) -> Project {
    let project = Project::empty();
    project.write("stage.wasm", fs::read(guest("probe")).unwrap());
    project.write("cases.toml", cases);
    project
}

fn command(project: &Project, args: &[&str]) -> Command {
    let mut command = project.command(&[&["test"], args].concat());
    command.env("STAGEHOST_CACHE", project.path("user"));
    command
}

fn test(project: &Project, args: &[&str]) -> Ended {
    Process::spawn(command(project, args)).finish()
}

#[track_caller]
fn report(project: &Project, status: i32) -> Value {
    serde_json::from_slice(&test(project, &["--json"]).expect(status).bytes).unwrap()
}

/// Each case must differ in just the keys that its name lists.
#[track_caller]
fn assert_fails_as_named(project: &Project) {
    let report = report(project, 1);
    assert_eq!(report["failed"], project.read("cases.toml").matches("name =").count());
    for case in report["files"][0]["cases"].as_array().unwrap() {
        let keys = case["differences"].as_array().unwrap().iter();
        let keys: Vec<_> = keys.map(|it| it["key"].as_str().unwrap()).collect();
        assert_eq!(keys.join(" "), case["name"], "{case:#}");
    }
}

/// The TOML blocks of the manual.
fn examples() -> Vec<String> {
    let page = fs::read_to_string(repo("docs/testing.md")).unwrap();
    page.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap().into()).collect()
}

#[test]
fn the_manuals_cases_pass_and_leave_no_data_folder() {
    let project = Project::new(
        "node.name = 'core'\n[pipelines.intake]\nbase = 'receive'\nfrom = 'stdin'\nto = 'stdout'",
    );
    project.write("cases.toml", &examples()[0]);
    project.write("more/intake.toml", &examples()[1]);
    test(&project, &[".", "more/intake.toml"]).expect(0).printed("4 passed, 0 failed");
    assert!(!project.path("data").exists());
}

#[test]
fn every_kind_of_expectation_can_be_met() {
    let project = probe(
        r#"
personality.chill = 7
[[case]]
name = "fields"
config.process = [["set-kind", "k"], ["set-to-id"], ["set-meta", "gone"], ["meta", "mqtt.topic"], ["set-header", "h", "$last"]]
payload-base64 = "AP8="
repeat = 2
version = 3
from = "edge"
to-id = "core"
content-key = "ck"
meta = { gone = "1", "mqtt.topic" = "a/b" }
expect = { payload-base64 = "AP8A/w==", kind = "k", version = 3, from = "edge", to-id = "", content-key = "ck", headers.h = "a/b", meta.gone = false }
[[case]]
name = "state, time and ticks"
now = 2030-01-01T00:00:00Z
config = { tick = [["now"], ["emit", "$last"]], closing = [["emit", '{"b": 1.0, "a": null}', "k", { m = "v" }]] }
step = [
  { json = [["state-set", "k", "v", 1000]], expect.state.k = "v" },
  { advance = "999ms", expect.state.k = "v" },
  { advance = "1ms", tick = true, expect = { state = {}, children = ["1893456001000000000"] } },
  { closing = true, expect.children = [{ json = '{"a": null, "b": 1}', kind = "k", meta.m = "v" }] },
  { json = [["count", "n"], ["log", "trace", "quiet"], ["warn", "w"]], expect = { logs = ["trace: qui"], warnings = ["w"] } },
  { json = [["personality", "chill"], ["set-payload", "$last"]], expect = { payload = "7", logs = [] } },
]
[[case]]
name = "a fresh stage and empty state"
json = [["calls"], ["set-payload", "$last"]]
expect = { payload = "1", state = {} }
"#,
    );
    test(&project, &[]).expect(0).printed("3 passed, 0 failed");
}

#[test]
fn every_kind_of_expectation_can_fail() {
    assert_fails_as_named(&probe(
        r#"
config.process = [["emit", "c"], ["warn", "w"], ["println", "said"], ["count", "n"], ["set-meta", "m", "v"], ["set-header", "h", "v"]]
case = [
  { name = "verdict reason detail", payload = "", expect = { verdict = "fail", reason = "trap", detail = "x" } },
  { name = "verdict", config.process = [["drop", "no"]], payload = "" },
  { name = "payload", payload = "ab", repeat = 5000, expect = { payload = "ab", repeat = 5001 } },
  { name = "json", payload = "[1]", expect.json = [1.5] },
  { name = "json", payload = "{nope", expect.json = {} },
  { name = "kind version from", payload = "", expect = { kind = "k", version = 2, from = "edge" } },
  { name = "to-id content-key in-reply-to", to-id = "core", expect = { to-id = "", content-key = "k", in-reply-to = "r" } },
  { name = "headers meta.m meta.x", payload = "", expect = { headers = {}, meta = { m = false, x = "" } } },
  { name = "warnings children logs state", payload = "", expect = { warnings = [], children = [], logs = [], state = {} } },
  { name = "children[0].payload logs state.n", payload = "", expect = { children = ["d"], logs = ["said", "unsaid"], state.n = "2" } },
  { name = "init", refused = "" },
  { name = "init", config.init = [["fail", "no min"]], refused = "max" },
  { name = "init", config.init = [["fail", "no min"]], payload = "" },
]
"#,
    ));
}

#[test]
fn a_failure_shows_its_place_a_diff_and_the_logs() {
    let project = probe(
        r#"[[case]]
name = "sums"
config.init = [["log", "debug", "starting"]]
[[case.step]]
payload = ""
[[case.step]]
json = [["set-payload", '{"a": 1, "b": 2}'], ["drop", "\u001b[2J"]]
expect.json = { a = 1, b = 3 }
"#,
    );
    let ended = test(&project, &[]).expect(1).printed("FAIL  sums, step 2 (cases.toml:6)");
    let ended = ended.printed("-   \"b\": 3\n          +   \"b\": 2\n");
    ended
        .printed("+ drop: \\u{1b}[2J")
        .printed("log debug: starting")
        .printed("0 passed, 1 failed");
}

#[test]
fn limits_are_enforced_and_their_use_is_reported() {
    let project = probe(
        r#"
fuel = 5000000
memory = "32MiB"
case = [
  { name = "a", json = [["alloc", 20000000]] },
  { name = "b", json = [["spin"]], expect = { verdict = "fail", reason = "out_of_fuel" } },
  { name = "c", json = [["alloc", 20000000]], memory = "8MiB", expect = { verdict = "fail", reason = "out_of_memory" } },
  { name = "d", json = [["sleep", 600000]], deadline = "1s", expect = { verdict = "fail", reason = "deadline" } },
  { name = "e", payload = "x", repeat = 16777217, expect = { verdict = "fail", reason = "too_large" } },
]
"#,
    );
    let usage = &report(&project, 0)["files"][0]["usage"][0];
    assert_eq!(usage["fuel"], json!({ "used": 5_000_000, "limit": 5_000_000 }));
    assert_eq!(usage["memory"]["limit"], 32 << 20);
    assert!((20_000_000..24_000_000).contains(&usage["memory"]["used"].as_u64().unwrap()));
    test(&project, &[]).expect(0).printed("most fuel 5,000,000 of 5,000,000 (100.0%)");
}

#[test]
fn every_mistake_in_a_file_is_named_with_its_line() {
    let cases = r#"
memroy = "1MiB" #! did you mean `memory`
config-file = "x" #! goes with `pipeline`
now = "noon" #! a time in UTC
allow-http = ["nowhere"] #! origin
case = [
  { name = "a", paylod = "" }, #! did you mean `payload`
  { name = "a", payload = "", expcet = {} }, #! did you mean `expect`
  { name = "a", payload = "", expect.verdict = "dorp" }, #! did you mean `drop`
  { name = "a", payload = "", expect.children = [{ knid = "" }] }, #! did you mean `kind`
  { name = "a", payload = "", expect.sent = [] }, #! cases of a `pipeline`
  { name = "a", payload = "", expect = 1 }, #! expected a table
  { name = "a", payload = "", json = 1 }, #! cannot go with `payload`
  { name = "a", payload-base64 = "?" }, #! not base64
  { name = "a", json = "{" }, #! not JSON
  { name = "a", payload = "xx", repeat = 100000000 }, #! over 128
  { name = "a", payload = "", tick = true }, #! its own step
  { name = "a", tick = true, expect.payload = "" }, #! gives none
  { name = "a", envelope = "" }, #! `receive`
  { name = "a", again = true }, #! earlier step
  { name = "a", refused = "", payload = "" }, #! cannot go with `refused`
  { name = "a", step = [{ payload = "" }], expect = {} }, #! a case that has steps
  { name = "a", step = [] }, #! no steps
  { name = "a" }, #! nothing happens
  { payload = "" }, #! `name` is missing
]"#;
    let errors = report(&probe(cases), 2)["errors"].as_array().unwrap().clone();
    let marks =
        cases.lines().zip(1..).filter_map(|(text, at)| Some((text.split_once("#! ")?.1, at)));
    let marks: Vec<_> = marks.collect();
    assert_eq!(errors.len(), marks.len(), "{errors:#?}");
    for (error, (words, line)) in errors.iter().zip(marks) {
        let message = error["message"].as_str().unwrap();
        assert!(error["line"] == line && message.contains(words), "{words}: {error}");
    }
}

#[test]
fn what_cannot_be_tested_says_what_to_do() {
    let project = Project::empty();
    test(&project, &[]).expect(2).logged("there is no cases.toml");
    project.write("s/cases.toml", "");
    test(&project, &["s"]).expect(2).logged("there are no cases");
    project.write("s/cases.toml", "[[case]]\nname = 'a'\npayload = ''");
    test(&project, &["s"]).expect(2).logged("run `stagehost build s`");
    project.write("s/stage.wasm", "text");
    test(&project, &["s"]).expect(2).logged("s/stage.wasm: this is not WebAssembly");
    test(&project, &["s", "s/stage.wasm"]).expect(2).logged("use `--wasm FILE`");
    test(&project, &["s/stage.py"]).expect(2).logged("name its stage's folder");
    test(&project, &["s", "--set", "a=1"]).expect(2).logged("go with `--stdin`");
    test(&project, &["s", "--wasm", guest("noop").to_str().unwrap()]).expect(0);
}

#[test]
fn a_stale_build_is_warned_of() {
    let project = probe("[[case]]\nname = 'a'\npayload = ''");
    let write_later = |name| {
        project.write(name, "");
        let later = SystemTime::now() + Duration::from_secs(60);
        File::open(project.path(name)).unwrap().set_modified(later).unwrap();
    };
    ["README.md", "target/made.rs", ".cache/made.py"].into_iter().for_each(write_later);
    assert_eq!(test(&project, &[]).expect(0).log, "");
    write_later("src/lib.rs");
    test(&project, &[]).expect(0).logged("src/lib.rs is newer than stage.wasm");
}

#[test]
fn a_stage_is_compiled_once_into_the_users_cache() {
    let project = probe("case = [{ name = 'a', payload = '' }, { name = 'b', payload = '' }]");
    let log = || {
        let mut command = command(&project, &[".", "."]);
        command.env_remove("STAGEHOST_CACHE").env("XDG_CACHE_HOME", project.path("xdg"));
        command.env("STAGEHOST_LOG", "stagehost::wasm=debug");
        let log = Process::spawn(command).finish().expect(0).log;
        ["was compiled", "was read from the cache"].map(|text| log.matches(text).count())
    };
    assert_eq!([log(), log()], [[1, 0], [0, 1]]);
    assert_eq!(fs::read_dir(project.path("xdg/stagehost/cache")).unwrap().count(), 1);
}
