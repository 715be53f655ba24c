use super::*;

#[test]
fn overlapping_filters_give_each_message_once() {
    both(|version| {
        for wanted in
            [&["a/#", "a/b"][..], &["a/b", "a/b"], &["a/+", "+/b"], &["a/+", "+/b", "a/b/#"]]
        {
            let broker = Mosquitto::start();
            broker.publish_with(&["-r"], "a/b", "retained");
            let mut intake = Intake::open(&broker, version, wanted);
            broker.publish_lines("a/b", "same\nsame\nsame\nother");
            broker.publish("x/y", "unwanted");
            let expected = ["retained", "same", "same", "same", "other"];
            assert_eq!(intake.rest(&broker, "a/b"), expected, "{wanted:?}");
            // More than any window, so the copies must be acknowledged too.
            broker.publish_lines("a/b", numbers(1100).join("\n"));
            assert_eq!(intake.rest(&broker, "a/b"), numbers(1100), "{wanted:?}");
        }
    });
}

#[test]
fn each_of_two_crossing_filters_brings_its_own_topics() {
    both(|version| {
        let broker = Mosquitto::start();
        let mut intake = Intake::open(&broker, version, &["a/+", "+/b"]);
        for topic in ["a/x", "x/b", "a/b", "x/b", "a/x"] {
            broker.publish(topic, "same");
        }
        assert_eq!(intake.rest(&broker, "a/x"), ["same"; 5]);
    });
}

#[test]
fn a_covered_filter_brings_no_copy_from_a_broker_that_makes_them() {
    let broker = Mosquitto::with_config("allow_duplicate_messages true");
    let mut intake = Intake::open(&broker, V3, &["a/b", "a/#", "$share/g/a/+"]);
    broker.publish("a/b", "once");
    assert_eq!(intake.rest(&broker, "a"), ["once"]);
}

#[test]
fn a_backlog_from_before_a_crossing_filter_is_not_taken_for_copies() {
    both(|version| {
        let broker = Mosquitto::start();
        Intake::open(&broker, version, &["+/b"]).close();
        broker.publish_lines("a/b", "same\nsame");
        let mut intake = Intake::open(&broker, version, &["a/+", "+/b"]);
        broker.publish_lines("a/b", "same\nsame\nsame");
        assert_eq!(intake.rest(&broker, "a/x"), ["same"; 5]);
    });
}

#[test]
fn a_stale_filter_is_removed_and_its_backlog_let_through() {
    both(|version| {
        let broker = Mosquitto::start();
        Intake::open(&broker, version, &["old", "kept"]).close();
        broker.publish("old", "queued");
        let wanted = subscriptions(&["kept", "new"]);
        let mut intake = Intake::start(link(&broker.url(), version), wanted, &["old", "kept"]);
        intake.ready().unwrap();
        let queued = intake.take();
        assert_eq!((text(&queued).as_str(), queued.form), ("queued", Form::Raw));
        broker.publish("old", "late");
        broker.publish("kept", "kept");
        assert_eq!(intake.rest(&broker, "new"), ["kept"]);
    });
}

#[test]
fn filters_change_on_the_live_connection() {
    both(|version| {
        let broker = Mosquitto::start();
        broker.publish_with(&["-r"], "kept", "retained");
        let mut intake = Intake::open(&broker, version, &["old", "kept"]);
        assert_eq!(intake.texts(1), ["retained"]);
        intake.input.resubscribe(subscriptions(&["passing", "kept"]));
        intake.input.resubscribe(subscriptions(&["new", "kept"]));
        intake.ready().unwrap();
        for topic in ["old", "passing", "kept", "new"] {
            broker.publish(topic, topic);
        }
        assert_eq!(intake.rest(&broker, "new"), ["kept", "new"]);
        assert_eq!(broker.log().matches(" as edge-").count(), 1);
    });
}

#[test]
fn two_nodes_of_one_name_share_a_subscription() {
    both(|version| {
        let broker = Mosquitto::start();
        let mut nodes = ["01", "02"].map(|id| {
            let link = Link { node_id: id.into(), ..link(&broker.url(), version) };
            let intake = Intake::start(link, subscriptions(&["$share/g/t/+", "end"]), &[]);
            intake.ready().unwrap();
            intake
        });
        broker.publish_lines("t/n", numbers(10).join("\n"));
        let shares = nodes.each_mut().map(|node| node.rest(&broker, "end"));
        assert!(shares.iter().all(|share| !share.is_empty()), "{shares:?}");
        let mut all = shares.concat();
        all.sort();
        assert_eq!(all, numbers(10));
    });
}
