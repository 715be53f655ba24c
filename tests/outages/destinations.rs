//! A destination is away while the node runs, and while it stops.

use std::time::{Duration, Instant};

use super::*;

const BOTH: &str = r#"
    [pipelines.p]
    from = { mqtt = "in", broker = "site" }
    to = [{ mqtt = "out", broker = "far" }, { mqtt = "out", broker = "site" }]
"#;

/// `leave` takes the far broker away, and `come_back` returns it while messages still arrive.
fn outlasts(leave: fn(&mut Mosquitto), come_back: fn(&mut Mosquitto)) {
    let (site, mut far) = (Mosquitto::with_config(LOG_PACKETS), Mosquitto::persistent());
    // A silent connection must outlast the test, or what was sent on it would be repeated.
    let far_table = broker_table("far", &far, "5") + "keep-alive = '1h'";
    let project = Project::new(&(config(&site, "5", BOTH) + &far_table));
    let (near_out, far_out) = (site.subscribe("out"), far.subscribe_with(&["-c"], "out"));
    let node = project.start();
    site.publish("in", "first");
    assert_eq!([near_out.texts(1), far_out.texts(1)], [["first"]; 2]);
    site.wait_for_log(ACKNOWLEDGED, 1);
    node.wait_for("none waits", || count(&project, "outbox") == 0);

    leave(&mut far);
    let sent = numbers(4000);
    site.publish_lines("in", lines(&sent[..2500]));
    assert_eq!(near_out.texts(2500), sent[..2500]);
    site.wait_for_log(ACKNOWLEDGED, 2501);
    assert_eq!(count(&project, "outbox WHERE destination = 'mqtt:far:out'"), 2500);
    node.wait_for("status shows them", || {
        project.call(&["status"]).stdout().contains("2500 waiting")
    });

    come_back(&mut far);
    site.publish_lines("in", lines(&sent[2500..]));
    assert_eq!(far_out.texts(4000), sent);
    assert_eq!(near_out.texts(1500), sent[2500..]);
    node.stop().expect(0);
    assert_eq!(project.reasons(), ["continue"; 4001]);
    assert_eq!(count(&project, "outbox"), 0);
}

#[test]
fn a_broker_that_is_down_holds_up_neither_inputs_nor_other_destinations() {
    outlasts(Mosquitto::stop, Mosquitto::restart);
}

#[test]
fn a_broker_that_is_silent_holds_up_neither_inputs_nor_other_destinations() {
    outlasts(|broker| broker.signal("STOP"), |broker| broker.signal("CONT"));
}

#[test]
fn what_a_drain_has_no_time_for_is_in_the_ledger_or_unacknowledged() {
    let (site, (mut far, out)) = (Mosquitto::with_config(LOG_PACKETS), stopped_broker());
    let with_stage = |stage: &str| {
        let pipeline = "drain = '500ms'\n[pipelines.p]\nfrom = { mqtt = 'in', broker = 'site' }\n\
                        to = { mqtt = 'out', broker = 'far' }\n";
        config(&site, "5", &format!("{pipeline}{stage}")) + &broker_table("far", &far, "5")
    };
    // It sleeps for longer than the test would wait, so only `drain` can end the run.
    let stage = probe("[['if-payload', '100', [['log', 'warn', 'in hand'], ['sleep', 500000]]]]");
    let project = Project::new(&with_stage(&stage));
    let node = project.start();
    let sent = numbers(200);
    site.publish_lines("in", lines(&sent[..100]));
    site.wait_for_log(ACKNOWLEDGED, 100);
    site.publish_lines("in", lines(&sent[100..]));
    node.wait_for_log("in hand");
    let start = Instant::now();
    node.stop().expect(0).logged("the rest is in the ledger, or unacknowledged");
    assert!(start.elapsed() >= Duration::from_millis(500), "it did not use its time");
    site.wait_for_log("Received DISCONNECT from node-p-in", 1);
    assert_eq!(site.log().matches(ACKNOWLEDGED).count(), 100);
    assert_eq!([count(&project, "outbox"), count(&project, "dead_letters")], [100, 0]);

    project.write("stagehost.toml", with_stage(""));
    far.restart();
    let _node = project.start();
    site.publish("in", "the end");
    assert_eq!(out.texts(200), sent);
    assert_eq!(out.receive().text(), "the end");
}
