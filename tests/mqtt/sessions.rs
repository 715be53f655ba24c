//! Logins, and what a session holds while the node or the broker is away.

use super::*;

in_both_versions!(
    a_session_lasts_across_a_stop,
    the_node_subscribes_again_to_a_broker_that_lost_its_sessions,
    a_filter_that_left_the_config_is_unsubscribed,
    a_refused_login_ends_the_run_with_the_reason,
    the_node_is_ready_only_once_its_broker_is_up,
);

fn a_session_lasts_across_a_stop(version: &str) {
    let broker = Mosquitto::start();
    let project = Project::new(&config(&broker, version, PRINT));
    let node = project.start();
    broker.publish("in", "before");
    assert_eq!(printed_in_all(node, &broker, "in"), ["before"]);
    // More than a broker sends ahead of acknowledgements, in either version.
    let sent = numbers(3000);
    broker.publish_lines("in", lines(&sent));
    assert_eq!(printed_in_all(project.start(), &broker, "in"), sent);
}

fn the_node_subscribes_again_to_a_broker_that_lost_its_sessions(version: &str) {
    let mut broker = Mosquitto::start();
    let project = Project::new(&config(&broker, version, PRINT));
    let node = project.start();
    broker.publish("in", "before");
    node.lines(1);
    broker.restart();
    broker.wait_for_log(" 1 in\n", 1);
    broker.publish("in", "after");
    assert_eq!(printed_in_all(node, &broker, "in"), ["before", "after"]);
}

fn a_filter_that_left_the_config_is_unsubscribed(version: &str) {
    let broker = Mosquitto::start();
    let both = PRINT.replace("}]", r#"}, { mqtt = "old/#" }]"#);
    let project = Project::new(&config(&broker, version, &both));
    let node = project.start();
    broker.publish("old/a", "wanted");
    assert_eq!(printed_in_all(node, &broker, "in"), ["wanted"]);

    broker.publish("old/a", "queued");
    project.write("stagehost.toml", config(&broker, version, PRINT));
    let node = project.start();
    broker.publish("old/a", "unwanted");
    assert_eq!(printed_in_all(node, &broker, "in"), ["queued"]);
}

fn a_refused_login_ends_the_run_with_the_reason(version: &str) {
    let broker = Mosquitto::with_config("allow_anonymous false");
    let login = "username = 'nobody'\npassword = 'open-sesame'\n[node]";
    let project = Project::new(&config(&broker, version, PRINT).replace("[node]", login));
    let ended = project.spawn().wait().expect(1).logged("broker `site`").logged("not authorized");
    assert!(!ended.log.contains(" ready") && !ended.log.contains("open-sesame"), "{}", ended.log);
}

fn the_node_is_ready_only_once_its_broker_is_up(version: &str) {
    let mut broker = Mosquitto::start();
    broker.stop();
    let project = Project::new(&config(&broker, version, PRINT));
    let node = project.spawn();
    node.wait_for_log("unreachable");
    let ended = node.stop().expect(0);
    assert!(!ended.log.contains(" ready"), "{}", ended.log);

    let node = project.spawn();
    node.wait_for_log("unreachable");
    broker.restart();
    node.wait_for_log(" ready");
    broker.publish("in", "first");
    assert_eq!(printed_in_all(node, &broker, "in"), ["first"]);
}
