//! `stagehost replay`, and the cases that it saves.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Ended, Process, Project, guest, json_lines, web::Web};

const CAPTURE: &str = "{ name = 'rec', builtin = 'capture', config = 'rec.jsonl' }";

fn plain(stages: &str) -> String {
    format!(
        "node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\nto = {{ file = 'out' }}\nstages = [{stages}]"
    )
}

fn threshold(min: u32) -> String {
    plain(&format!(
        "{CAPTURE}, {{ name = 'cold', wasm = 'threshold.wasm', config = {{ field = '/t', min = {min} }} }}"
    ))
}

fn scripted(script: &str) -> String {
    plain(&format!("{CAPTURE}, {{ name = 's', wasm = 'probe.wasm', config.process = {script} }}"))
}

fn recording(config: &str, input: impl AsRef<[u8]>) -> Project {
    let project = Project::new(config);
    project.run(input).expect(0);
    project
}

/// It shares the node's compiled stages.
fn call(project: &Project, line: &str) -> Ended {
    let mut command = project.command(&Vec::from_iter(line.split(' ')));
    command.env("STAGEHOST_CACHE", project.path("data"));
    Process::spawn(command).finish()
}

#[track_caller]
fn report(project: &Project, options: &str, status: i32) -> Value {
    let ended = call(project, format!("replay rec.jsonl --json {options}").trim()).expect(status);
    serde_json::from_slice(&ended.bytes).unwrap()
}

const READINGS: &str = "{\"t\":5}\n{\"t\":15}\n{\"t\":25}\n";

#[test]
fn it_shows_what_a_changed_config_would_do_and_has_no_effect() {
    let project = recording(&threshold(10), READINGS);
    let files = || ["rec.jsonl", "out", "data/ledger.db"].map(|name| project.read(name));
    let before = files();
    call(&project, "replay rec.jsonl").expect(0).printed("3 the same, 0 different");
    project.write("new.toml", threshold(20));
    let shown = call(&project, "replay rec.jsonl -c new.toml").expect(1);
    shown
        .printed("line 2 (p): continue to drop\n  given {\"t\":15}")
        .printed("- continue\n    + drop");
    let found = report(&project, "-c new.toml", 1);
    assert_eq!((&found["kinds"], &found["same"]), (&json!({ "continue to drop": 1 }), &json!(2)));
    assert_eq!(found["differences"][0]["line"], 2);
    assert_eq!(files(), before);
}

#[test]
fn each_kind_of_difference_is_counted_and_saved_as_a_case() {
    let old = "[['if-payload','a',[['drop','old']]], ['if-payload','c',[['emit','one']]], \
               ['if-payload','d',[['set-header','h','v']]]]";
    let new = r#"[['if-payload','a',[['drop',"new\u001b[2J"]]], ['if-payload','b',[['set-payload','$payload!']]],
               ['if-payload','c',[['emit','two']]], ['if-payload','e',[['trap']]]]"#;
    let project = recording(&scripted(old), b"a\nb ${HOME} $${ '' \xff\nc\nd\ne\nf ${X}\n");
    project.write("new.toml", scripted(new));
    let kinds = json!({ "another reason": 1, "another payload": 1, "other children": 1,
                        "other fields": 1, "continue to fail": 1 });
    assert_eq!(report(&project, "-c new.toml", 1)["kinds"], kinds);

    fs::create_dir(project.path("t")).unwrap();
    let save = "replay rec.jsonl -c new.toml --save t/cases.toml";
    assert!(!call(&project, save).expect(1).printed("5 saved").bytes.contains(&0x1b));
    call(&project, "test t").expect(0).printed("5 passed");
    call(&project, save).expect(2).logged("--force");
    call(&project, &format!("{save} --force --all --expect recorded")).expect(1);
    call(&project, "test t").expect(1).printed("1 passed, 5 failed");
    project.write("new.toml", scripted(old));
    call(&project, "test t").expect(0).printed("6 passed");
}

#[test]
fn a_stage_is_swapped_without_an_edit() {
    let config = plain(&format!("{CAPTURE}, {{ name = 'cold', wasm = 'probe.wasm' }}"));
    let project = recording(&config, "warm\n[[\"drop\",\"cold\"]]\n");
    project.write("next.wasm", fs::read(guest("noop")).unwrap());
    let found = report(&project, "--stage cold=next.wasm --save cases.toml", 1);
    assert_eq!(found["kinds"], json!({ "drop to continue": 1 }));
    call(&project, "test").expect(0).printed("1 passed");
    call(&project, "replay rec.jsonl --stage colt=probe.wasm").expect(2).logged("`cold`");
}

#[test]
fn state_is_compared_fairly_against_the_old_config_and_saved_in_order() {
    let counting =
        |prefix: &str| scripted(&format!("[['count','n'], ['set-payload','{prefix}$last']]"));
    let project = recording(&counting(""), "a\n");
    fs::remove_file(project.path("rec.jsonl")).unwrap();
    project.run("b\nc\nd\n").expect(0);
    call(&project, "replay rec.jsonl").expect(1).printed("keeps state").printed("- 2\n    + 1");
    call(&project, "replay rec.jsonl --against stagehost.toml").expect(0);
    project.write("new.toml", counting("#"));
    assert_eq!(
        report(&project, "-c new.toml --against stagehost.toml --save cases.toml", 1)["saved"],
        3
    );
    call(&project, "test").expect(0).printed("in order").printed("2 passed");
}

#[test]
fn the_clock_and_the_ticks_follow_the_recording() {
    let project = recording(&scripted("[]"), "a\nb\n");
    let mut lines = json_lines(&project.read("rec.jsonl"));
    lines[0]["time"] = "2001-09-09T01:46:40.000000000Z".into();
    lines[1]["time"] = "2001-09-09T01:47:15.000000000Z".into();
    project.write("rec.jsonl", format!("{}\n{}\n", lines[0], lines[1]));
    let config =
        "{ process = [['now'], ['set-payload','$last']], tick = [['now'], ['emit','$last']] }";
    let stage = format!("{{ name = 's', wasm = 'probe.wasm', tick = '10s', config = {config} }}");
    project.write("new.toml", plain(&format!("{CAPTURE}, {stage}")));
    let found = report(&project, "-c new.toml --against stagehost.toml", 1);
    let after = |at: usize| found["differences"][at]["changes"][0]["after"].as_str().unwrap();
    assert_eq!([after(0), after(2)], ["1000000000000000000", "1000000035000000000"]);
    assert_eq!(
        after(1),
        "3 in all\np 1000000010000000000\np 1000000020000000000\np 1000000030000000000"
    );
}

#[test]
fn messages_enter_after_their_capture_or_where_they_are_told() {
    let mark =
        "{ name = 'mark', wasm = 'probe.wasm', config.process = [['set-payload','$payload!']] }";
    let project = recording(&plain(&format!("{mark}, {CAPTURE}")), "a\n");
    call(&project, "replay rec.jsonl").expect(0);
    project.write("stagehost.toml", plain(mark).replace("pipelines.p", "pipelines.q"));
    call(&project, "replay rec.jsonl").expect(2).logged("no pipeline `p`");
    call(&project, "replay rec.jsonl --pipeline q")
        .expect(1)
        .printed("+ a!!")
        .printed("first stage");
    call(&project, "replay rec.jsonl --pipeline q --at notify --all --save cases.toml").expect(0);
    call(&project, "test").expect(0);
    call(&project, "replay rec.jsonl --pipeline q --at marc").expect(2).logged("`mark`");
}

#[test]
fn envelopes_are_verified_against_the_real_peers() {
    let emit = |name: &str| {
        format!(
            "node.name = '{name}'\npipelines.p = {{ base = 'emit', from = 'stdin', transport = 'stdout' }}"
        )
    };
    let (edge, core) = (Project::new(&emit("edge")), Project::new(&emit("core")));
    let (theirs, own) = (edge.run("a\n").stdout(), core.run("b\n").stdout());
    let receive = |key: &str| {
        format!(
            "node.name = 'core'\npeers.edge.key = '{key}'\n[pipelines.p]\nbase = 'receive'\nfrom = 'stdin'\n\
             stages = [{{ name = 'rec', builtin = 'capture', before = 'verify', config = 'rec.jsonl' }}]"
        )
    };
    core.write("stagehost.toml", receive(&edge.key()));
    core.run([&*theirs, &theirs, &own, &theirs.replace(r#""a""#, r#""forged""#)].concat())
        .expect(0);
    assert_eq!(core.reasons(), ["continue", "duplicate_id", "continue", "invalid_signature"]);
    assert_eq!(report(&core, "--all --save cases.toml", 0)["same"], 4);
    call(&core, "test").expect(0);
    core.write("stagehost.toml", receive(&core.key()));
    assert_eq!(
        report(&core, "", 1)["kinds"],
        json!({ "continue to drop": 1, "another reason": 1 })
    );
}

#[test]
fn http_is_denied() {
    let web = Web::start();
    let script = format!(
        "[['http','{}'], ['set-payload','$last']], allow-http = '{}'",
        web.url("/a"),
        web.origin
    );
    let project = recording(&scripted(&script), "a\n");
    call(&project, "replay rec.jsonl --save cases.toml").expect(1).printed("a replay denies them");
    call(&project, "test").expect(0);
    assert_eq!(web.requests().len(), 1);
}

#[test]
fn a_faulty_line_is_named() {
    let project = recording(&plain(CAPTURE), "a\n");
    let good = project.read("rec.jsonl");
    for (rest, status, told) in [
        (&good[..50], 0, "rec.jsonl:2: the last line is cut short"),
        ("nonsense", 2, "rec.jsonl:2: this is not a line of a recording"),
        ("\n{\"recording\":2}\n", 2, "rec.jsonl:3: this line is of format 2"),
        (
            &good.replace("edge", "no name"),
            2,
            "rec.jsonl:2: this is not a line of a recording: its message",
        ),
    ] {
        project.write("rec.jsonl", format!("{good}{rest}"));
        call(&project, "replay rec.jsonl").expect(status).logged(told);
    }
    call(&project, "replay absent.jsonl").expect(2).logged("cannot read absent.jsonl");
}

#[test]
fn an_action_runs_as_its_client_and_calls_no_adapter() {
    let web = Web::start();
    let config = |role: &str, place: &str| {
        format!(
            "node.name = 'edge'\nclients.a.token = 'a-token'\nclients.b = {{ token = 'b-token', roles = ['clerk'] }}\n\
             [pipelines.act]\nbase = 'invoke'\npermit.roles = ['{role}']\nevents = ['done']\n\
             adapters = [{{ name = 'bank', url = '{}' }}]\n\
             invoke = {{ wasm = 'probe.wasm', config.process = [['count','n'], ['emit','$last','done']] }}\n\
             stages = [{{ name = 'rec', builtin = 'capture', before = '{place}', config = 'rec.jsonl' }}]",
            web.url("/bank")
        )
    };
    let project = Project::new(&config("clerk", "auth"));
    let node = project.start();
    for (client, status) in [("b", 0), ("a", 3), ("b", 0)] {
        project.call(&["invoke", "act", "--client", client]).expect(status);
    }
    node.stop().expect(0);
    assert_eq!(json_lines(&project.read("rec.jsonl"))[2]["outcome"]["children"], 1);
    assert_eq!(report(&project, "", 0)["same"], 3);
    assert_eq!(report(&project, "--at invoke", 1)["kinds"]["drop to continue"], 1);
    project.write("new.toml", config("chief", "auth"));
    assert_eq!(
        report(&project, "-c new.toml --save cases.toml", 1)["kinds"],
        json!({ "continue to drop": 2 })
    );
    call(&project, "test").expect(0);
    project.write("new.toml", config("clerk", "notify"));
    call(&project, "replay rec.jsonl -c new.toml").expect(2).logged("follows its handler");

    let steps = "{ client = 'a', json = {}, expect = { verdict = 'drop', reason = 'missing_role' } }, \
                 { client = 'b', json = {}, expect.children = [{ kind = 'done', payload = '1' }] }";
    project.write(
        "cases.toml",
        format!("pipeline = 'act'\ncase = [{{ name = 'n', step = [{steps}] }}]"),
    );
    call(&project, "test").expect(0);
    assert_eq!(web.requests().len(), 2);
}
