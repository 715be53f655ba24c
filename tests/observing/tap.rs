//! `stagehost tap`.

mod leaving;

use serde_json::{Value, json};

use crate::support::{Process, Project, json_lines};

/// Its stage `s` runs a payload that is a script.
const CONFIG: &str = "node.name = 'edge'
    [pipelines.p]
    base = 'emit'
    from = 'stdin'
    to = 'stdout'
    stages = [{ name = 's', wasm = 'probe.wasm', before = 'sign' }]\n";
const PLAIN: &str = "node.name = 'edge'\npipelines.p = { from = 'stdin', to.file = 'out' }";
const DROP: &str = r#"[["drop","no"]]"#;
const FAIL: &str = r#"[["fail","broken"]]"#;

fn listen(project: &Project, args: &str) -> Process {
    let args: Vec<_> = ["tap"].into_iter().chain(args.split_whitespace()).collect();
    let tap = Process::spawn(project.command(&args));
    tap.wait_for_log("listening");
    tap
}

/// What each of the `taps` shows of a whole run.
fn seen<const N: usize>(config: &str, input: impl AsRef<[u8]>, taps: [&str; N]) -> [Vec<Value>; N] {
    let project = Project::new(config);
    let mut node = project.start();
    let taps = taps.map(|args| listen(&project, &format!("--json {args}")));
    node.send(input);
    node.finish();
    taps.map(|tap| json_lines(&tap.wait().expect(0).logged("the node has ended").stdout()))
}

fn each<'v>(lines: &'v [Value], key: &str) -> Vec<&'v str> {
    lines.iter().map(|line| line[key].as_str().unwrap_or("-")).collect()
}

#[test]
fn it_shows_outcomes_or_only_drops_and_failures() {
    let [all, drops, failures, both, of_s, beside, of_id, by_reason] = seen(
        CONFIG,
        format!("one\n{DROP}\n{FAIL}\n"),
        [
            "",
            "p --drops",
            "--failures",
            "--drops --failures",
            "--stage s",
            "--after s --drops",
            "--drops --stage id",
            "--reason stage_*",
        ],
    );
    assert_eq!(each(&all, "outcome"), ["continue", "drop", "fail"]);
    assert_eq!(each(&all, "payload"), ["one", DROP, FAIL]);
    assert_eq!(each(&drops, "reason"), ["no"]);
    assert_eq!((each(&failures, "detail"), &failures[0]["kept"]), (vec!["broken"], &json!(true)));
    assert_eq!(each(&both, "stage"), ["s", "s"]);
    assert_eq!((of_s, beside, of_id, by_reason), (both, drops, vec![], failures));
}

#[test]
fn it_shows_what_a_destination_fails_or_keeps_waiting() {
    let config = "node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\nto.file = 'probe.wasm/out'\n";
    let [failures] = seen(&format!("{config}on-error = 'dead-letter'"), "a\n", ["--failures"]);
    assert_eq!(
        [each(&failures, "stage"), each(&failures, "reason")],
        [["notify"], ["unreachable"]]
    );

    let project = Project::new(config);
    let mut node = project.start();
    let tap = listen(&project, "--waiting --count 1");
    node.send("held\n");
    tap.wait().expect(0).printed("  p  waiting  ").printed("held");
}

#[test]
fn it_shows_messages_on_both_sides_of_a_stage_with_its_children() {
    let edit = r#"[["emit","child"],["set-payload","edited"]]"#;
    let [before, after, signed] =
        seen(CONFIG, format!("{edit}\n{DROP}\n"), ["--before s", "p --after s", "--after sign"]);
    assert_eq!(each(&before, "payload"), [edit, DROP]);
    assert_eq!(each(&after, "payload"), ["child", "edited"]);
    assert_eq!(each(&after, "at"), ["after"; 2]);
    assert_eq!((&after[1]["signed"], &signed[1]["signed"]), (&json!(false), &json!(true)));
}

#[test]
fn a_place_where_nothing_runs_shows_each_message_once() {
    let edit = r#"[["emit","child"],["set-payload","edited"]]"#;
    let [first, second, rest @ ..] = seen(
        &CONFIG.replace("to = 'stdout'", ""),
        format!("{edit}\n{DROP}\n"),
        [
            "--before content-key",
            "--after content-key",
            "--before store",
            "--after store",
            "--before notify",
            "--after notify",
        ],
    );
    assert_eq!([each(&first, "payload"), each(&second, "payload")], [[edit, DROP]; 2]);
    rest.iter().for_each(|lines| assert_eq!(each(lines, "payload"), ["child", "edited"]));
}

#[test]
fn messages_that_pass_a_stage_by_and_the_children_of_ticks_are_shown() {
    let config = "node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\nto = 'stdout'\nstages = [
        { name = 'other', wasm = 'probe.wasm', kinds = ['other'] },
        { name = 's', wasm = 'probe.wasm', config.closing = [['emit', 'last']] }]";
    let [skipped, before, after] =
        seen(config, "a\n", ["--after other", "--before s", "--after s"]);
    assert_eq!([each(&skipped, "payload"), each(&before, "payload")], [["a"]; 2]);
    assert_eq!(each(&after, "payload"), ["a", "last"]);
}

#[test]
fn an_action_passes_each_place_once() {
    let project = Project::new(
        "node.name = 'edge'\nclients.ada.token = 'ada-token'\n\
         pipelines.act = { base = 'invoke', invoke.wasm = 'probe.wasm' }",
    );
    let node = project.start();
    let taps = ["--before record", "--after record", "--before validate", "--after adapters"]
        .map(|args| listen(&project, args));
    project.call(&["invoke", "act"]).expect(0);
    node.stop().expect(0);
    assert_eq!(taps.map(|tap| tap.wait().expect(0).lines().len()), [1; 4]);
}

#[test]
fn filters_choose_by_fields() {
    let script = |name: &str| {
        json!([
            ["set-kind", format!("k:{name}")],
            ["set-meta", "m", name],
            ["set-header", "h", name],
            ["set-payload", name]
        ])
    };
    let [kinds, meta, header, none, sample, from, stranger] = seen(
        CONFIG,
        ["ab", "ac", "b"].map(|name| format!("{}\n", script(name))).concat(),
        [
            "--kind k:a*",
            "--meta m=ab --meta m=b",
            "--header h=*c",
            "--kind k:b --meta m=ab",
            "--sample 2",
            "--from ed*",
            "--from core",
        ],
    );
    assert_eq!(each(&kinds, "payload"), ["ab", "ac"]);
    assert_eq!([each(&meta, "payload"), each(&sample, "payload")], [["ab", "b"]; 2]);
    assert_eq!(each(&header, "payload"), ["ac"]);
    assert_eq!([none.len(), from.len(), stranger.len()], [0, 3, 0]);
}

#[test]
fn filters_read_short_and_long_payloads() {
    let line = |n: u8, pad| {
        format!(
            "{}\n",
            json!({ "n": n, "at": { "name": format!("é{n}") }, "pad": "x".repeat(pad) })
        )
    };
    let input = [line(1, 0), line(2, 0), line(1, 500), line(2, 500), "not json\n".into()].concat();
    let [number, name, text, sample] = seen(
        PLAIN,
        &input,
        ["--where /n=1", "--where /at/name=é2", "--contains é2", "--where /n=* --sample 4"],
    );
    let lines: Vec<_> = input.lines().collect();
    assert_eq!(each(&number, "payload"), [lines[0], lines[2]]);
    assert_eq!([each(&name, "payload"), each(&text, "payload")], [[lines[1], lines[3]]; 2]);
    assert_eq!(sample.len(), 1);
}

#[test]
fn an_id_finds_its_message() {
    let sender = Project::new(&CONFIG.replace("to = ", "transport = "));
    let envelopes = sender.run("a\nb\n").expect(0).stdout();
    let id = sender.outcomes()[1]["id"].as_str().unwrap().to_owned();
    let config = "node.name = 'core'\npipelines.p = { base = 'receive', from = 'stdin' }";
    let [whole, start] =
        seen(config, envelopes, [&format!("--id {id}"), &format!("--id {}", &id[..12])]);
    assert_eq!([each(&whole, "payload"), each(&whole, "reason")], [["b"], ["unknown_sender"]]);
    assert_eq!(start, whole);
}

#[test]
fn payloads_are_cut_and_binary_ones_are_base64() {
    let long = format!("x{}", "é".repeat(1000));
    let [cut, full] = seen(PLAIN, [long.as_bytes(), b"\n\xff\x00\n"].concat(), ["", "--full"]);
    assert_eq!((&cut[0]["bytes"], &cut[0]["cut"]), (&json!(2001), &json!(true)));
    assert_eq!(
        [each(&cut, "payload"), each(&full, "payload")],
        [[&long[..1023], "-"], [&long, "-"]]
    );
    assert_eq!(cut[1]["payload_base64"], "/wA=");
}

#[test]
fn nothing_reaches_the_terminal_raw() {
    let project = Project::new(CONFIG);
    let mut node = project.start();
    let taps = ["-n 2", "-n 2 --json"].map(|args| listen(&project, args));
    let evil = "\u{1b}[2J\n\u{9b}\u{202e}";
    let script = json!([["set-payload", evil], ["set-kind", evil], ["drop", evil]]);
    node.send([format!("{script}\n").as_bytes(), b"\xff\n"].concat());
    let [text, json] = taps.map(|tap| tap.wait().expect(0).stdout());
    for shown in [&text, &json] {
        assert_eq!(
            shown.matches(|c: char| c != ' ' && !c.is_ascii_graphic()).count(),
            2,
            "{shown}"
        );
    }
    assert!(text.contains(r"drop at s: \u{1b}[2J\n") && text.contains(r"\xff"), "{text}");
    assert_eq!(json_lines(&json)[0]["payload"], evil);
}

#[test]
fn it_leaves_a_signing_batch_whole() {
    // These come in one burst, and so share a signature.
    let project = Project::new(&CONFIG.replace("to = ", "transport = "));
    let mut node = project.start();
    let tap = listen(&project, "--after sign --json");
    node.send("[[\"repeat\", 63, [[\"emit\", \"x\"]]]]\n");
    let mut signatures = json_lines(&node.finish().expect(0).stdout());
    assert_eq!(tap.wait().expect(0).lines().len(), 64);
    signatures.dedup_by_key(|envelope| envelope["signature"].as_str().unwrap().to_owned());
    assert!(signatures.len() <= 8, "{} signatures", signatures.len());
}

#[test]
fn it_outlasts_reloads_that_move_or_remove_its_stage() {
    let project = Project::new(CONFIG);
    let mut node = project.start();
    let (of_stage, of_place) = (listen(&project, "--after s"), listen(&project, "--before store"));
    project.write("stagehost.toml", CONFIG.split("stages").next().unwrap());
    project.reload();
    of_stage.wait_for_log("there is no stage `s`");
    node.send("one\n");
    of_place.wait_for_output("one");

    project.write("stagehost.toml", CONFIG.replace("before = 'sign'", "before = 'id'"));
    project.reload();
    of_stage.wait_for_log("listening again");
    node.send("two\n");
    node.finish().expect(0);
    assert_eq!(of_stage.wait().expect(0).printed("two").lines().len(), 1);
    assert_eq!(of_place.wait().expect(0).lines().len(), 2);
}

#[test]
fn mistakes_are_named() {
    let project = Project::new(CONFIG);
    project.call(&["tap"]).expect(1).logged("no node is running");
    let _node = project.start();
    for (args, told) in [
        ("pp", "no pipeline `pp`; did you mean `p`?"),
        ("p --before sing", "no stage `sing` in pipeline `p`; did you mean `sign`?"),
        ("--drops --stage stoer", "in any pipeline; did you mean `store`?"),
        ("--before s --after s", "cannot be used with"),
        ("--after s --reason no", "did you mean `--stage s`?"),
        ("--where n=1", "did you mean `/n`?"),
        ("--meta m", "`m=*` takes any value"),
        ("--id xyz", "hex digits"),
        ("--sample 0", "--sample"),
        ("--for 5", "is not a time"),
    ] {
        let args: Vec<_> = ["tap"].into_iter().chain(args.split(' ')).collect();
        project.call(&args).expect(2).logged(told);
    }
}
