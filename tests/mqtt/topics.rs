//! Topics made from templates, and those that would loop.

use super::*;

in_both_versions!(a_value_cannot_leave_its_place_in_a_topic, a_loop_through_a_template_is_stopped);

fn a_value_cannot_leave_its_place_in_a_topic(version: &str) {
    let broker = Mosquitto::start();
    let pipeline = r#"
        [pipelines.p]
        from = [{ mqtt = "in/#" }]
        to = [{ mqtt = "out/{/device}/{meta.mqtt.topic*}" }]
    "#;
    let project = Project::new(&config(&broker, version, pipeline));
    let (node, out) = (project.start(), broker.subscribe("out/#"));
    let devices = [r#""pump""#, r#""+""#, r##""a#""##, r#""a/b""#, r#""\u0000""#, "1.10"];
    let payloads = devices.map(|device| format!(r#"{{"device":{device}}}"#));
    broker.publish_lines("in/hall/2", format!("{{}}\n{}", lines(&payloads)));
    for (topic, payload) in [("out/pump/in/hall/2", 0), ("out/1.10/in/hall/2", 5)] {
        let received = out.receive();
        assert_eq!((received.topic.as_str(), received.text()), (topic, payloads[payload].as_str()));
    }
    node.stop().expect(0);
    let mut reasons = project.reasons();
    reasons.sort();
    assert_eq!(reasons, [vec!["bad_template"; 5], vec!["continue"; 2]].concat());
    assert_eq!(project.query("SELECT count(*) FROM dead_letters"), 5);
    assert_eq!(broker.log().matches(" as node-p-out-").count(), 1, "{}", broker.log());
}

#[test]
fn a_pipeline_that_publishes_into_its_own_subscription_is_refused() {
    let broker = Mosquitto::start();
    let pipeline = r#"
        [pipelines.p]
        from = [{ mqtt = "a/#" }]
        to = [{ mqtt = "a/b" }]
    "#;
    let project = Project::new(&config(&broker, "5", pipeline));
    for command in ["check", "run"] {
        project.call(&[command]).expect(2).logged("a/#").logged("loop");
    }
}

fn a_loop_through_a_template_is_stopped(version: &str) {
    let broker = Mosquitto::start();
    let pipeline = r#"
        [pipelines.p]
        from = [{ mqtt = "a/#" }]
        to = [{ mqtt = "{/to}/x" }]
    "#;
    let project = Project::new(&config(&broker, version, pipeline));
    let (node, out) = (project.start(), broker.subscribe("+/x"));
    broker.publish_lines("a/in", "{\"to\":\"a\"}\n{\"to\":\"b\"}\n");
    assert_eq!(out.receive().topic, "b/x");
    node.stop().expect(0);
    assert_eq!(project.reasons(), ["bad_template", "continue"]);
    let detail = project.outcomes()[0]["detail"].to_string();
    assert!(detail.contains("would loop"), "{detail}");
}
