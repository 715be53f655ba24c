use super::{assert_fails_as_named, report, test};
use crate::support::Project;

const CONFIG: &str = r#"
node.name = "edge"
brokers.site.url = "mqtt://127.0.0.1:1"
peers.core.key = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w="

[pipelines.out]
base = "emit"
kind = "reading"
from = "stdin"
transport = { mqtt = "fleet/{from}/{/device}" }
to = { file = "out.jsonl" }
stages = [
  { name = "split", wasm = "probe.wasm", before = "sign", config = { closing = [["emit", '{"device": "late", "t": 30}']] } },
  { name = "cold", wasm = "threshold.wasm", before = "sign", config = { field = "/t", min = 20 } },
  { name = "tally", wasm = "probe.wasm", after = "transport", config = { process = [["count", "n"]], tick = [["fail", "no tick"]], closing = [["state-get", "n"], ["println", "saw $last"]] } },
]

[pipelines.in]
base = "receive"
accept = ["reading"]
from = { mqtt = "fleet/#" }
to = "stdout"
rate-limit = { max = 2, window = "1s" }
"#;

fn with_cases(cases: &str) -> Project {
    let project = Project::new(CONFIG);
    project.write("cases.toml", cases);
    project
}

#[test]
fn cases_pass_through_every_stage_and_have_no_effect() {
    let project = with_cases(
        r#"
pipeline = "out"
[[case]]
name = "sent"
step = [
  { json = { device = "a", t = 30 }, expect.sent = [{ to = "mqtt:fleet/edge/a", kind = "reading" }, { to = "file:out.jsonl" }] },
  { json = { t = 3 }, expect = { verdict = "drop", stage = "cold", sent = [], state = { "tally/n" = "1", "split/n" = false } } },
  { tick = true, expect = { verdict = "fail", stage = "tally", detail = "no tick" } },
  { closing = true, expect = { logs = ["saw 2"], sent = [{ to = "mqtt:fleet/edge/late" }, {}] } },
]
[[case]]
name = "children"
json = [["emit", '{"t": 1}'], ["drop", "split"]]
expect = { verdict = "drop", stage = "split", state = {}, children = [{ verdict = "drop", stage = "cold" }] }
[[case]]
name = "no topic"
json = { t = 30 }
expect = { verdict = "fail", reason = "bad_template", stage = "transport", sent = [], state = {} }
"#,
    );
    test(&project, &[]).expect(0).printed("3 passed").printed("cold: most fuel");
    assert!(!project.path("data").exists() && !project.path("out.jsonl").exists());
}

#[test]
fn what_is_expected_of_a_pipeline_can_fail() {
    assert_fails_as_named(&with_cases(
        r#"
pipeline = "in"
case = [
  { name = "stage sent", kind = "reading", expect = { stage = "verify", sent = [] } },
  { name = "sent[0].to sent[0].payload", kind = "reading", expect.sent = [{ to = "file:x", payload = "x" }] },
]
"#,
    ));
}

#[test]
fn a_receive_pipeline_takes_signed_messages() {
    let project = with_cases(
        r#"
pipeline = "in"
[[case]]
name = "each built-in"
step = [
  { kind = "reading", expect.from = "edge" },
  { again = true, expect = { verdict = "drop", reason = "duplicate_id" } },
  { kind = "reading", from = "core", meta.m = "v", expect.sent = [{ from = "core", meta.m = "v" }] },
  { kind = "reading", expect = { verdict = "drop", stage = "rate-limit" } },
  { advance = "1s", again = true },
  { kind = "reading", from = "stranger", expect = { verdict = "drop", reason = "unknown_sender" } },
  { kind = "other", expect = { verdict = "drop", stage = "input", reason = "unknown_kind" } },
  { envelope = "{nope", expect = { verdict = "drop", reason = "malformed" } },
]
"#,
    );
    test(&project, &[]).expect(0).printed("1 passed");
}

#[test]
fn a_real_envelope_is_checked_against_the_real_key() {
    let sender = Project::new(
        "node.name = 'core'\n[pipelines.p]\nbase = 'emit'\nkind = 'reading'\n\
         from = 'stdin'\ntransport = 'stdout'",
    );
    let envelope = sender.run("genuine\n").expect(0).stdout();
    let (genuine, forged) = (envelope.trim(), envelope.trim().replace("genuine", "forged"));
    let project = with_cases(&format!(
        r#"
pipeline = "in"
config-file = "other.toml"
case = [
  {{ name = "a", envelope = '{genuine}', expect.sent = ["genuine"] }},
  {{ name = "b", envelope = '{forged}', expect = {{ verdict = "drop", reason = "invalid_signature" }} }},
  {{ name = "c", envelope = '{genuine}', now = "2200-01-01T00:00:00Z", expect = {{ verdict = "fail", reason = "too_old" }} }},
]"#
    ));
    let known = "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w=";
    project.write("other.toml", CONFIG.replace(known, &sender.key()));
    assert_eq!(report(&project, 0)["passed"], 3);
}

#[test]
fn a_wrong_pipeline_is_a_wrong_file() {
    let case = "[[case]]\nname = 'a'\npayload = ''";
    let project = with_cases(&format!("pipeline = 'otu'\n{case}"));
    test(&project, &[]).expect(2).logged("cases.toml:1:12: no pipeline `otu`; did you mean `out`?");
    test(&project, &["-c", "none.toml"]).expect(2).logged("there is no none.toml");
    project.write("cases.toml", format!("pipeline = 'out'\nfuel = 1\n{case}"));
    test(&project, &[]).expect(2).logged("`fuel` is for one stage");
    project.write("cases.toml", format!("pipeline = 'out'\n{case}"));
    test(&project, &["--wasm", "probe.wasm"]).expect(2).logged("`--wasm` is for");
    project.write("stagehost.toml", CONFIG.replace("field =", "feild ="));
    test(&project, &[]).expect(2).logged("stage `cold` of pipeline `out` will not load");
}
