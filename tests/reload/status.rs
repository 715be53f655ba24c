//! What `stagehost status` shows, and its exit status.

use super::*;
use crate::support::Signal;
use crate::support::mosquitto::Mosquitto;

#[test]
fn it_shows_the_stages_with_their_hashes_and_the_counts() {
    let script = "config.process = [['if-payload', 'x', [['drop', 'crossed']]], \
                  ['if-payload', '!', [['fail', 'loud']]]]";
    let project = Project::new(&config(&format!("{UNWATCHED}{ECHO}{}", probe("p", "s", script))));
    let running = sha256(&fs::read(guest("probe")).unwrap());
    let mut node = project.start();
    node.send("x\nx\n!\na\n");
    node.wait_for("all have ended", || project.outcomes().len() == 4);
    project.write("probe.wasm", edition("probe", 1));

    let status = project.status();
    assert_eq!([&status["node"], &status["state"]], ["edge", "ready"]);
    assert_eq!((&status["key"], &status["reload"]), (&json!(project.key()), &Value::Null));
    assert_eq!(stage(&status, "s")["sha256"], running);
    assert_eq!(stage(&status, "notify")["sha256"], Value::Null);
    let stops = json!([
        { "outcome": "drop", "stage": "s", "reason": "crossed", "count": 2 },
        { "outcome": "fail", "stage": "s", "reason": "stage_error", "count": 1 },
    ]);
    let outcomes =
        json!({ "continue": 1, "drop": 2, "fail": 1, "dead_letters": 1, "stops": stops });
    assert_eq!(status["pipelines"]["p"]["outcomes"], outcomes);
    let text = project.call(&["status"]).expect(0).printed("edge: ready");
    let text = text.printed("p (plain): s -> notify").printed(&running);
    let text = text.printed("1 continue, 2 drop, 1 fail").printed("2 drop at s: crossed");
    text.printed("last reload: none").printed("dead letters in the ledger: 1");

    project.reload();
    let status = project.status();
    assert_eq!(stage(&status, "s")["sha256"], sha256(&edition("probe", 1)));
    assert_eq!(status["pipelines"]["p"]["outcomes"], outcomes);
    project.call(&["status"]).printed("last reload: done");
}

#[test]
fn text_from_a_stage_cannot_steer_the_terminal() {
    let drops = probe("p", "s", r#"config.process = [["drop", "\u001b[2J\nforged"]]"#);
    let project = Project::new(&config(&format!("{UNWATCHED}{ECHO}{drops}")));
    let mut node = project.start();
    node.send("a\n");
    node.wait_for("it has ended", || project.outcomes().len() == 1);
    let refuses = probe("p", "s", r#"config.init = [["fail", "\u001b[2J\r\u009b"]]"#);
    project.write(CONFIG, config(&format!("{UNWATCHED}{ECHO}{refuses}")));
    let refusal = project.call(&["reload"]).expect(2).logged("[2J");
    let status = project.call(&["status"]).expect(0).printed("\\nforged").printed("refused");
    for text in [refusal.log, status.stdout()] {
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
    }
}

#[test]
fn it_exits_0_only_once_the_broker_is_up_and_shows_each_connection() {
    let mut broker = Mosquitto::start();
    broker.stop();
    let project = Project::new(&config(&format!(
        "[brokers.site]\nurl = '{}'\n[pipelines.p]\nfrom = {{ mqtt = 'in' }}\nto = {{ mqtt = 'out' }}",
        broker.url()
    )));
    let node = project.spawn();
    let all_are = |state: &str| {
        wait_for_status(&project, &node, &format!("both connections are {state}"), |status| {
            let connections = status["pipelines"]["p"]["connections"].as_array();
            let is = |way: &str| {
                let mut all = connections.into_iter().flatten();
                all.any(|it| {
                    it["direction"] == way && it["state"].as_str().unwrap().contains(state)
                })
            };
            is("in") && is("out")
        });
    };
    all_are("unreachable");
    project.call(&["status"]).expect(1).printed("edge: starting").printed("unreachable");
    broker.restart();
    node.wait_for_log(" ready");
    all_are("connected");
    project.call(&["status"]).expect(0);
    broker.stop();
    all_are("unreachable");
}

#[test]
fn a_draining_node_is_not_ready_and_takes_no_reload() {
    let slow = "deadline = '1h'\nconfig.process = [['log', 'warn', 'in hand'], ['sleep', 500000]]";
    let project = Project::new(&config(&format!("drain = '1h'\n{ECHO}{}", probe("p", "s", slow))));
    let mut node = project.start();
    node.send("a\n");
    node.wait_for_log("in hand");
    node.signal(Signal::TERM);
    wait_for_status(&project, &node, "it drains", |status| status["state"] == "draining");
    project.call(&["status"]).expect(1).printed("edge: draining");
    project.call(&["reload"]).expect(1);
}
