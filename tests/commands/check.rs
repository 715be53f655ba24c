use std::fs;

use serde_json::json;

use super::{assert_errors, checked, node};

#[test]
fn it_shows_each_order_and_what_takes_unverified_input() {
    let project = node(
        "from = 'stdin'\nto = [{ pipeline = 'e' }, { pipeline = 'r' }]\n[pipelines.e]\nbase = 'emit'\n[pipelines.r]\nbase = 'receive'",
    );
    let pipelines = json!({
        "p": ["notify"],
        "e": ["id", "content-key", "sign", "store", "gossip", "transport", "notify"],
        "r": ["verify", "dedupe", "rate-limit", "filter", "store", "gossip", "notify"],
    });
    assert_eq!(checked(&project, 0), json!({ "pipelines": pipelines }));

    let project = node(
        "base = 'receive'\nfrom = 'stdin'\nverify = 'none'\nremove = ['filter', 'store', 'gossip']",
    );
    assert_eq!(checked(&project, 0)["unverified"], json!(["p"]));
    assert_eq!(
        project.call(&["check"]).expect(0).lines(),
        [
            "p (receive): verify -> dedupe -> rate-limit -> notify",
            "pipeline `p` takes unverified input",
            "",
            "stdin",
            "└─> p"
        ]
    );
}

#[test]
fn it_warns_of_what_may_not_be_meant() {
    let on_broker = "from = { mqtt = 'a' }\n[brokers.b]\nurl = 'mqtt://127.0.0.1:1883'";
    for (setting, warning) in [
        ("rate-limit = { max = 1 }", Some("would drop most of the broker's backlog")),
        ("rate-limit = { max = 1, over = 'wait' }", None),
        ("filter = { importance = 'casual' }", Some("all casual messages continue")),
        ("store = {}\nremove = ['store']", Some("this has no effect")),
    ] {
        let ended = node(&format!("base = 'receive'\n{setting}\n{on_broker}")).call(&["check"]);
        match warning {
            Some(words) => drop(ended.expect(0).logged("warning: stagehost.toml:5:").logged(words)),
            None => assert_eq!(ended.expect(0).log, ""),
        }
    }
}

#[test]
fn it_runs_init_and_leaves_nothing_behind() {
    let project = node(
        "base = 'receive'\nfrom = 'stdin'\nto = { file = 'out/all.jsonl' }\nstore = {}
        [[pipelines.p.stages]]
        name = 's'\nwasm = 'probe.wasm'\nafter = 'filter'\nconfig.init = [['println', 'init ran']]",
    );
    let files = || fs::read_dir(project.path("")).unwrap().count();
    let before = files();
    project.call(&["check"]).expect(0).logged("init ran");
    assert_eq!(files(), before);
}

#[test]
fn each_stage_that_will_not_load_is_told_why() {
    let project = node(
        "stages = [
        { name = 'a', wasm = 'absent.wasm' }, #! absent.wasm
        { name = 'b', wasm = 'stagehost.toml' }, #! this is not WebAssembly
        { name = 'c', wasm = 'other.wasm' }, #! WebAssembly, but not a stage
        { name = 'd', wasm = 'lacking.wasm' }, #! does not export `init`
        { name = 'e', wasm = 'wanting.wasm' }, #! imports `fetch`, which this host does not offer
        { name = 'f', wasm = 'threshold.wasm', config = { min = 1 } }, #! `field`
        { name = 'g', wasm = 'threshold.wasm', tick = '1s' }, #! does not export `timer`
        ]",
    );
    let interface = r#"(instance $s) (export "stagehost:stage/stage@1.0.0" (instance $s))"#;
    for (name, items) in [
        ("other.wasm", String::new()),
        ("lacking.wasm", interface.into()),
        ("wanting.wasm", format!(r#"(import "fetch" (func)) {WHOLE_STAGE}"#)),
    ] {
        project.write(name, wat::parse_str(format!("(component {items})")).unwrap());
    }
    assert_errors(&project);
    project.run("").expect(2).logged("stage `c` of pipeline `p` will not load");
}

/// The exports of a stage, which is never called.
const WHOLE_STAGE: &str = r#"
    (core module $m
        (memory (export "memory") 1)
        (func (export "realloc") (param i32 i32 i32 i32) (result i32) unreachable)
        (func (export "call") (param i32 i32) (result i32) unreachable))
    (core instance $i (instantiate $m))
    (alias core export $i "memory" (core memory $memory))
    (alias core export $i "realloc" (core func $realloc))
    (type $verdict (variant (case "continue") (case "drop" string) (case "fail" string)))
    (func $init (param "config" string) (result (result (error string)))
        (canon lift (core func $i "call") (memory $memory) (realloc $realloc)))
    (func $process (param "payload" (list u8)) (result $verdict)
        (canon lift (core func $i "call") (memory $memory) (realloc $realloc)))
    (instance $s
        (export "verdict" (type $verdict))
        (export "init" (func $init))
        (export "process" (func $process)))
    (export "stagehost:stage/stage@1.0.0" (instance $s))"#;

#[test]
fn stages_are_tried_in_a_wrong_config_unless_their_own_settings_are_at_fault() {
    assert_errors(&node(
        "base = 'receive'
        filter = { importance = 'casual', wasm = 'threshold.wasm', config.min = nan } #! JSON has no
        stages = [
        { name = 'a', after = 'verfy', wasm = 'absent.wasm' }, #! no stage `verfy` #! absent.wasm
        { name = 'b', wasm = 'absent.wasm' }, #! needs a place #! absent.wasm
        { name = 'c', aftr = 'verify', wasm = 'absent.wasm' }, #! `after`? #! absent.wasm
        { name = 'd', after = 'verify', wasm = 'threshold.wasm', config.min = nan }, #! JSON has no
        { name = 'e', after = 'verify', wasm = 'threshold.wasm', config.field = '${UNSET_}' }, #! UNSET_
        { name = 'f', after = 'verify', wasm = 'threshold.wasm', confg.min = 1 }, #! `config`?
        { name = 'g', after = 'verify', wasm = '${UNSET_}/a.wasm' }, #! UNSET_
        ]
        [pipelines.q]
        base = 'recieve' #! `receive`?
        filter = { importance = 'casual', wasm = 'absent.wasm' } #! absent.wasm
        stages = [{ name = 'a', after = 'verify', wasm = 'absent.wasm' }] #! absent.wasm",
    ));
}
