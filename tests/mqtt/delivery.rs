//! Nothing is lost to a kill, a stop, an outage or a full ledger.

use std::collections::HashSet;

use super::*;
use crate::support::Signal;

in_both_versions!(
    messages_for_a_stopped_destination_outlive_a_kill,
    a_message_in_a_stage_is_not_yet_acknowledged,
    kills_in_mid_stream_lose_nothing,
    sigterm_drains_and_repeats_nothing,
    a_full_ledger_leaves_input_with_the_broker,
    a_run_on_stdin_waits_for_its_broker,
);

fn messages_for_a_stopped_destination_outlive_a_kill(version: &str) {
    let (source, mut far) = (Mosquitto::with_config(LOG_PACKETS), Mosquitto::persistent());
    let pipeline = r#"
        [pipelines.p]
        from = [{ mqtt = "in", broker = "site" }]
        to = [{ mqtt = "out", broker = "far" }]
    "#;
    let project =
        Project::new(&(config(&source, version, pipeline) + &broker_table("far", &far, version)));
    let (node, out) = (project.start(), far.subscribe_with(&["-c"], "out"));
    far.stop();
    let sent = numbers(100);
    source.publish_lines("in", lines(&sent));
    source.wait_for_log(ACKNOWLEDGED, 100);
    kill(node);
    assert_eq!(project.query("SELECT count(*) FROM outbox"), 100);

    let node = project.start();
    source.publish("in", "later");
    far.restart();
    assert_eq!(out.texts(100), sent);
    assert_eq!(out.receive().text(), "later");
    node.stop().expect(0);
    assert_eq!(project.query("SELECT count(*) FROM outbox"), 0);
}

fn a_message_in_a_stage_is_not_yet_acknowledged(version: &str) {
    let broker = Mosquitto::with_config(LOG_PACKETS);
    let stage = probe("[['if-payload', 'slow', [['log', 'warn', 'in hand'], ['sleep', 500000]]]]");
    let project = Project::new(&config(&broker, version, &format!("{PRINT}{stage}")));
    let node = project.start();
    broker.publish("in", "quick");
    broker.wait_for_log(ACKNOWLEDGED, 1);
    broker.publish_lines("in", "slow\nbehind\n");
    node.wait_for_log("in hand");
    assert_eq!(kill(node), ["quick"]);

    project.write("stagehost.toml", config(&broker, version, PRINT));
    assert_eq!(printed_in_all(project.start(), &broker, "in"), ["slow", "behind"]);
}

/// A stopped node with more messages waiting for it than a broker sends at once, and a stage
/// that makes them take seconds.
fn with_a_backlog(broker: &Mosquitto, version: &str) -> (Project, Vec<String>) {
    let stage = probe("[['sleep', 1]]");
    let project = Project::new(&config(broker, version, &format!("{PRINT}{stage}")));
    project.start().stop().expect(0);
    let sent = numbers(4000);
    broker.publish_lines("in", lines(&sent));
    (project, sent)
}

fn kills_in_mid_stream_lose_nothing(version: &str) {
    let broker = Mosquitto::start();
    let (project, sent) = with_a_backlog(&broker, version);
    let mut printed = Vec::new();
    for count in [1, 50, 300] {
        let node = project.spawn();
        node.lines(count);
        printed.extend(kill(node));
    }
    assert!(!printed.contains(sent.last().unwrap()), "the kills came too late to show anything");
    project.write("stagehost.toml", config(&broker, version, PRINT));
    printed.extend(printed_in_all(project.start(), &broker, "in"));
    let mut seen = HashSet::new();
    printed.retain(|line| seen.insert(line.clone()));
    assert_eq!(printed, sent);
}

fn sigterm_drains_and_repeats_nothing(version: &str) {
    let broker = Mosquitto::start();
    let (project, sent) = with_a_backlog(&broker, version);
    let node = project.spawn();
    node.lines(1);
    let ended = node.stop().expect(0).logged("draining");
    assert!(!ended.log.contains("stopped before all was done"), "{}", ended.log);
    let mut printed = ended.lines();
    assert!(printed.len() < sent.len(), "it went on reading");
    assert_eq!(project.reasons(), vec!["continue"; printed.len()]);
    project.write("stagehost.toml", config(&broker, version, PRINT));
    printed.extend(printed_in_all(project.start(), &broker, "in"));
    assert_eq!(printed, sent);
}

fn a_full_ledger_leaves_input_with_the_broker(version: &str) {
    let broker = Mosquitto::with_config(LOG_PACKETS);
    let with_room = |room: &str| {
        let rest = format!("max-ledger = '{room}'{PRINT}base = 'emit'\nstore = {{ priority = 0 }}");
        config(&broker, version, &rest)
    };
    let project = Project::new(&with_room("1MiB"));
    let node = project.start();
    let sent: Vec<_> = (0..200).map(|number| format!("{number:x<10000}")).collect();
    broker.publish_lines("in", lines(&sent));
    node.wait_for_log("ledger_full");
    let mut printed = node.stop().expect(0).lines();
    assert!((1..sent.len()).contains(&printed.len()), "{} were printed", printed.len());
    assert!(project.reasons()[printed.len()..].iter().all(|reason| reason == "ledger_full"));
    assert_eq!(project.query("SELECT count(*) FROM messages"), printed.len() as i64);
    broker.wait_for_log("Received DISCONNECT from node-", 1);
    assert_eq!(broker.log().matches(ACKNOWLEDGED).count(), printed.len());

    project.write("stagehost.toml", with_room("64MiB"));
    printed.extend(printed_in_all(project.start(), &broker, "in"));
    assert!(printed == sent, "{} of {} were printed", printed.len(), sent.len());
    assert_eq!(project.query("SELECT count(*) FROM messages"), 201);
    assert_eq!(project.query("SELECT count(*) FROM dead_letters"), 0);
}

fn a_run_on_stdin_waits_for_its_broker(version: &str) {
    let mut broker = Mosquitto::persistent();
    let out = broker.subscribe_with(&["-c"], "out");
    broker.stop();
    let pipeline = "[pipelines.p]\nfrom = ['stdin']\nto = [{ mqtt = 'out' }]";
    let project = Project::new(&config(&broker, version, pipeline));
    let mut node = project.start();
    let sent = numbers(100);
    node.send(lines(&sent));
    node.close_input();
    node.wait_for("all are in the outbox", || project.query("SELECT count(*) FROM outbox") == 100);
    broker.restart();
    node.wait().expect(0);
    assert_eq!(out.texts(100), sent);
    assert_eq!(project.reasons(), ["continue"; 100]);
    assert_eq!(project.query("SELECT count(*) FROM outbox"), 0);
}

/// Gives the whole lines that it had printed.
fn kill(node: Process) -> Vec<String> {
    node.signal(Signal::KILL);
    let ended = node.wait();
    assert_eq!(ended.status, None, "{}", ended.log);
    let text = ended.stdout();
    text[..text.rfind('\n').unwrap_or(0)].lines().map(String::from).collect()
}
