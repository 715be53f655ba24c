//! The QoS and the retain flag of a destination.

use super::*;

in_both_versions!(each_destination_publishes_in_its_own_manner);

fn each_destination_publishes_in_its_own_manner(version: &str) {
    let broker = Mosquitto::with_config(LOG_PACKETS);
    let pipeline = r#"
        [pipelines.p]
        from = "stdin"
        on-error = "retry"
        retry = { attempts = 1 }
        to = [
          { mqtt = "out/0", qos = 0 },
          { mqtt = "out/1" },
          { mqtt = "out/2", qos = 2, retain = true },
        ]
    "#;
    let project = Project::new(&config(&broker, version, pipeline));
    let subscribers = ["out/0", "out/1", "out/2"].map(|topic| broker.subscribe(topic));
    let sent = numbers(300);
    // With one attempt each, none may be spent on a connection that is still being made.
    project.run(lines(&sent)).expect(0);
    subscribers.iter().for_each(|subscriber| assert_eq!(subscriber.texts(300), sent));
    let log = broker.log();
    for (flags, topic) in [("q0, r0", "out/0"), ("q1, r0", "out/1"), ("q2, r1", "out/2")] {
        let parts = ["Received PUBLISH", flags, topic];
        let published = log.lines().filter(|line| parts.iter().all(|part| line.contains(part)));
        assert_eq!(published.count(), 300, "{topic}");
    }
    assert_eq!(broker.subscribe("out/#").receive().text(), "299");
}

#[test]
fn messages_wait_while_a_broker_refuses_their_qos_and_leave_after_a_reload() {
    let broker = Mosquitto::with_config("max_qos 1");
    let with_qos = |qos: u8| {
        let pipeline =
            format!("[pipelines.p]\nfrom = 'stdin'\nto = {{ mqtt = 'out', qos = {qos} }}");
        config(&broker, "5", &pipeline)
    };
    let project = Project::new(&with_qos(2));
    let (mut node, out) = (project.start(), broker.subscribe("out"));
    node.send("one\ntwo\n");
    node.wait_for_log("refused: QoS 2: its maximum is `qos = 1`");
    node.wait_for("both wait", || project.query("SELECT count(*) FROM outbox") == 2);
    project.write("stagehost.toml", with_qos(1));
    assert_eq!(out.texts(2), ["one", "two"]);
    node.finish().expect(0);
}
