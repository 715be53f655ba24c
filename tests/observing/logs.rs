//! Logs as text and as JSON, and events in them.

use serde_json::{Value, json};

use crate::support::{Ended, Process, Project, json_lines};

const CONFIG: &str = "node.name = 'edge'
    [pipelines.p]
    from = 'stdin'
    stages = [{ name = 's', wasm = 'probe.wasm' }]\n";
const EVIL: &str = "\u{1b}[2J\nforged\u{9b}\u{202e}";

fn run(config: &str, args: &[&str], env: &[(&str, &str)], input: &Value) -> Ended {
    let project = Project::new(config);
    // It fills the compile cache.
    project.run("");
    let mut command = project.command(&[&["run"], args].concat());
    command.envs(env.iter().copied());
    let mut node = Process::spawn(command);
    node.send(format!("{input}\n"));
    node.finish()
}

#[track_caller]
fn entry<'l>(log: &'l [Value], text: &str) -> &'l Value {
    let says = |it: &&Value| it["message"].as_str().is_some_and(|it| it.contains(text));
    log.iter().find(says).unwrap_or_else(|| panic!("no {text:?} in {log:#?}"))
}

#[test]
fn in_json_every_line_is_json() {
    let config = format!("{CONFIG}order-by = '{{kind}}'");
    let script = json!([["log", "warn", "hello"], ["fail", "broken"]]);
    let env = [("STAGEHOST_LOG", "info,stagehost=loud")];
    let log = json_lines(&run(&config, &["--log-format", "json"], &env, &script).expect(3).log);
    for line in &log {
        assert!(
            ["timestamp", "level", "message", "target"].iter().all(|key| line[key].is_string()),
            "{line}"
        );
    }
    assert_eq!(entry(&log, "ready")["node"], "edge");
    assert_eq!(entry(&log, "`stagehost=loud`")["level"], "WARN");
    assert_eq!(entry(&log, "this has no effect")["level"], "WARN");
    assert_eq!(entry(&log, "hello")["stage"], "s");
    assert_eq!(entry(&log, "dead letter")["detail"], "broken");
    assert_eq!(entry(&log, "ended")["total"]["fail"], 1);
}

#[test]
fn a_commands_errors_and_warnings_have_their_level() {
    let project = Project::new(
        "node.name = 'edge'
        clients.ada.token = 'ada-token'
        pipelines.act = { base = 'invoke', invoke.wasm = 'probe.wasm' }
        pipelines.p.from = 'stdin'
        [[pipelines.p.stages]]
        name = 's'
        wasm = 'threshold.wasm'
        config = { field = '', min = 0 }
        allow-http = 'http://127.0.0.1'",
    );
    let cases: [(&[&str], _, _); 2] = [
        (&["check"], "does not import `wasi:http`", "WARN"),
        (&["invoke", "act", r#"[["drop", "sold_out"]]"#], "sold_out", "ERROR"),
    ];
    for (args, text, level) in cases {
        let log = json_lines(&project.call(&[args, &["--log-format", "json"]].concat()).log);
        assert_eq!(entry(&log, text)["level"], level, "{log:#?}");
    }
}

#[test]
fn the_variable_chooses_unless_the_flag_does() {
    let (broken, json) = ("node.nmae = 'edge'", [("STAGEHOST_LOG_FORMAT", "json")]);
    let log = json_lines(&run(broken, &[], &json, &json!(1)).expect(2).log);
    assert_eq!(entry(&log, "did you mean `name`?")["level"], "ERROR");
    let text = run(broken, &["--log-format", "text"], &json, &json!(1)).expect(2).log;
    assert!(text.starts_with("error: "), "{text}");
    let wrong = [("STAGEHOST_LOG_FORMAT", "xml")];
    run(CONFIG, &[], &wrong, &json!(1)).expect(2).logged("expected `text` or `json`");
}

#[test]
fn events_are_logged_only_when_their_target_is_at_trace() {
    let log = |filter| {
        let env = [("STAGEHOST_LOG", filter), ("STAGEHOST_LOG_FORMAT", "json")];
        let mut log = json_lines(&run(CONFIG, &[], &env, &json!([["drop", "no"]])).expect(0).log);
        log.retain(|line| line["target"] == "stagehost::events");
        log
    };
    assert_eq!(log("debug").len(), 0);
    let log = log("warn,stagehost::events=trace");
    let said: Vec<_> = log.iter().map(|line| &line["message"]).collect();
    assert_eq!(said, ["pipeline started", "stage started", "stage dropped", "pipeline dropped"]);
    assert_eq!([&log[2]["pipeline"], &log[2]["stage"], &log[2]["reason"]], ["p", "s", "no"]);
    assert!(log[2]["seconds"].is_number() && log.iter().all(|line| line["trip"] == 1));
}

#[test]
fn a_stage_cannot_forge_a_line_or_steer_the_terminal() {
    let config = format!("{CONFIG}on-error = 'panic'");
    for (end, status) in [("drop", 0), ("fail", 1)] {
        let script = json!([["log", "info", EVIL], ["set-kind", EVIL], [end, EVIL]]);
        for format in ["text", "json"] {
            let env = [("STAGEHOST_LOG", "info,stagehost::events=trace")];
            let log = run(&config, &["--log-format", format], &env, &script).expect(status).log;
            assert!(log.contains("forged") && !log.contains("\nforged"), "{log}");
            assert!(!log.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{log:?}");
        }
    }
}
