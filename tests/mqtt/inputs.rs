//! What an input does with messages that are awkward.

use super::*;

in_both_versions!(
    a_good_message_follows_2000_that_fail,
    a_stage_sees_that_a_message_is_retained,
    an_input_can_skip_retained_messages,
    overlapping_filters_bring_a_message_once,
    a_retained_message_over_the_limit_fails_once,
    binary_payloads_keep_their_bytes_through_sign_and_verify,
);

fn a_good_message_follows_2000_that_fail(version: &str) {
    let broker = Mosquitto::start();
    let stage = probe("[['if-payload', 'bad', [['fail', 'no good']]]]");
    let project = Project::new(&config(&broker, version, &format!("{PRINT}{stage}")));
    let node = project.start();
    broker.publish_lines("in", "bad\n".repeat(2000) + "good\n");
    assert_eq!(printed_in_all(node, &broker, "in"), ["good"]);
    assert_eq!(project.query("SELECT count(*) FROM dead_letters"), 2000);
    assert_eq!(printed_in_all(project.start(), &broker, "in"), [""; 0]);
    assert_eq!(project.reasons(), ["continue"]);
}

/// How often a broker replays a retained message in the node's first start and three more.
fn replays(version: &str) -> [usize; 4] {
    if version == "5" { [1, 0, 0, 0] } else { [1; 4] }
}

fn a_stage_sees_that_a_message_is_retained(version: &str) {
    let broker = Mosquitto::start();
    broker.publish_with(&["-r"], "in", "old");
    let stage = probe("[['meta', 'mqtt.retained'], ['set-payload', '$last: $payload']]");
    let project = Project::new(&config(&broker, version, &format!("{PRINT}{stage}")));
    for replayed in replays(version) {
        let node = project.start();
        broker.publish("in", "new");
        node.lines(replayed + 1);
        let expected = [vec!["true: old"; replayed], vec!["false: new"]].concat();
        assert_eq!(node.stop().expect(0).lines(), expected);
    }
}

fn an_input_can_skip_retained_messages(version: &str) {
    let broker = Mosquitto::start();
    broker.publish_with(&["-r"], "in", "old");
    let pipeline = PRINT.replace(r#""in""#, r#""in", skip-retained = true"#);
    let project = Project::new(&config(&broker, version, &pipeline));
    for replayed in replays(version) {
        let node = project.start();
        // To a subscription that is already there, this is a message like any other.
        broker.publish_with(&["-r"], "in", "new");
        assert_eq!(printed_in_all(node, &broker, "in"), ["new"]);
        assert_eq!(project.reasons(), [vec!["retained"; replayed], vec!["continue"; 2]].concat());
    }
}

#[test]
fn user_properties_are_metadata_and_forge_none() {
    let broker = Mosquitto::start();
    let pipeline = r#"
        [pipelines.p]
        from = [{ mqtt = "in" }]
        to = [{ mqtt = "out/{meta.mqtt.user.site}/{meta.mqtt.user.mqtt.topic}/{meta.mqtt.topic}" }]
    "#;
    let project = Project::new(&config(&broker, "5", pipeline));
    let (_node, out) = (project.start(), broker.subscribe("out/#"));
    let property = |name, value| ["-D", "publish", "user-property", name, value];
    let options = [property("site", "north"), property("mqtt.topic", "forged")].concat();
    broker.publish_with(&[&["-V", "5"], &options[..]].concat(), "in", "x");
    assert_eq!(out.receive().topic, "out/north/forged/in");
}

fn overlapping_filters_bring_a_message_once(version: &str) {
    let broker = Mosquitto::start();
    let pipeline = r#"
        [pipelines.p]
        from = [{ mqtt = "a/#" }, { mqtt = "a/b" }, { mqtt = "+/b" }]
        to = ["stdout"]
    "#;
    let project = Project::new(&config(&broker, version, pipeline));
    let node = project.start();
    broker.publish_lines("a/b", "one\nsame\nsame\n");
    broker.publish("z/b", "other");
    assert_eq!(printed_in_all(node, &broker, "a/c"), ["one", "same", "same", "other"]);
}

fn a_retained_message_over_the_limit_fails_once(version: &str) {
    let broker = Mosquitto::start();
    broker.publish_with(&["-r"], "in", vec![b'x'; 1 << 20]);
    let project = Project::new(&config(&broker, version, &format!("max-message = '1KiB'{PRINT}")));
    let node = project.start();
    broker.publish("in", "small");
    assert_eq!(printed_in_all(node, &broker, "in"), ["small"]);
    assert_eq!(project.reasons(), ["too_large", "continue", "continue"]);
    let detail = project.outcomes()[0]["detail"].to_string();
    assert!(detail.contains("max-message"), "{detail}");
    assert_eq!(broker.log().matches(" as node-p-in-").count(), 1, "{}", broker.log());
}

fn binary_payloads_keep_their_bytes_through_sign_and_verify(version: &str) {
    let broker = Mosquitto::start();
    let pipelines = r#"
        [pipelines.p]
        base = "emit"
        from = [{ mqtt = "in" }]
        transport = { mqtt = "signed" }

        [pipelines.q]
        base = "receive"
        from = [{ mqtt = "signed" }]
        store = { priority = 2 }
        to = [{ mqtt = "out" }]
    "#;
    let project = Project::new(&config(&broker, version, pipelines));
    let (node, out) = (project.start(), broker.subscribe("out"));
    let every_byte: Vec<u8> = (0..=255).cycle().take(200_000).collect();
    let payloads: [&[u8]; 7] = [
        b"\x00\x80\xFF",
        b"",
        br#"{"n":9007199254740993,"f":1.10}"#,
        b" {\r\n\"a\" : 1}\n",
        b"{\"t\":nan}",
        b"{}\0",
        &every_byte,
    ];
    for payload in payloads {
        broker.publish("in", payload);
        assert_eq!(out.receive().payload, payload);
    }
    node.stop().expect(0);
    assert_eq!(project.query("SELECT count(*) FROM messages"), 7);
}
