use super::*;

/// `edge`, with the password `right`.
const USERS: &str = "edge:$7$101$4mMkFodTNC9PB2hS$ckDEqgEC9wpBW+mMMWCe7wS9bW6MsZXeA4qUKGyK5\
    ln2ZiN3R8HCjCi6I75k5FNJcRVS9gDFS7orEf6RdegFjg==\n";
const PUBACK: &str = "Received PUBACK from edge-";

#[test]
fn two_thousand_messages_arrive_in_order_and_are_acknowledged() {
    both(|version| {
        let broker = Mosquitto::start();
        let mut intake = Intake::open(&broker, version, &["t/#"]);
        broker.publish_lines("t/n", numbers(2000).join("\n"));
        assert_eq!(intake.texts(2000), numbers(2000));
        intake.close();
        broker.wait_for_log(
            &format!("{} disconnected", link(&broker.url(), "").client_id(&Role::Input)),
            1,
        );
        assert_eq!(Intake::open(&broker, version, &["t/#"]).rest(&broker, "t"), [""; 0]);
    });
}

#[test]
fn payloads_are_bytes_and_facts_are_metadata() {
    both(|version| {
        let broker = Mosquitto::start();
        let mut intake = Intake::open(&broker, version, &["#"]);
        let mut random = fastrand::Rng::with_seed(1);
        let large: Vec<u8> = (0..MAX_BYTES).map(|_| random.u8(..)).collect();
        for payload in [&[0x00, 0x80, 0xff][..], &[], &large] {
            broker.publish("é/b", payload);
            let item = intake.take();
            assert!(item.form == Form::Raw && item.message.payload() == payload);
        }
        let property = ["-V", "5", "-D", "publish", "user-property", "topic", "forged"];
        broker.publish_with(&property, "é/b", "x");
        let mut expected = vec![("mqtt.retained", "false"), ("mqtt.topic", "é/b")];
        expected.extend((version == V5).then_some(("mqtt.user.topic", "forged")));
        assert_eq!(intake.take().message.metadata().collect::<Vec<_>>(), expected);
    });
}

#[test]
fn what_was_not_acknowledged_comes_again() {
    both(|version| {
        let broker = Mosquitto::start();
        let mut intake = Intake::open(&broker, version, &["t"]);
        broker.publish_lines("t", "a\nb\nc");
        let held = [(); 3].map(|()| intake.hold());
        settle(&held[0], true);
        intake.close();
        broker.publish("t", "d");
        assert_eq!(Intake::open(&broker, version, &["t"]).rest(&broker, "t"), ["b", "c", "d"]);
    });
}

#[test]
fn nothing_is_acknowledged_from_a_message_that_was_not_taken() {
    both(|version| {
        for told in [true, false] {
            let broker = Mosquitto::start();
            let mut intake = Intake::open(&broker, version, &["t"]);
            broker.publish_lines("t", "a\nb\nc");
            let [a, b, c] = [(); 3].map(|()| intake.hold());
            settle(&a, true);
            settle(&c, true);
            if told {
                settle(&b, false);
                assert_eq!(intake.texts(2), ["b", "c"]);
            } else {
                intake.close();
                assert_eq!(Intake::open(&broker, version, &["t"]).rest(&broker, "t"), ["b", "c"]);
            }
        }
    });
}

#[test]
fn a_ticket_acknowledges_nothing_on_a_later_connection() {
    both(|version| {
        let mut broker = Mosquitto::start();
        let mut intake = Intake::open(&broker, version, &["t"]);
        broker.publish("t", "old");
        let old = intake.hold();
        broker.restart();
        broker.wait_for_log(" 1 t\n", 1);
        // A fresh broker gives this the packet id that the old one had.
        broker.publish("t", "new");
        assert_eq!(text(&intake.hold()), "new");
        settle(&old, true);
        intake.close();
        assert_eq!(Intake::open(&broker, version, &["t"]).rest(&broker, "t"), ["new"]);
    });
}

#[test]
fn a_kept_session_sends_what_is_unacknowledged_and_replays_nothing_retained() {
    both(|version| {
        let mut broker = Mosquitto::persistent();
        broker.publish_with(&["-r"], "t", "retained");
        let mut intake = Intake::open(&broker, version, &["t"]);
        assert_eq!(intake.texts(1), ["retained"]);
        // The answer to this shows that the broker has read the acknowledgement before it.
        intake.input.resubscribe(subscriptions(&["t", "u"]));
        intake.ready().unwrap();
        intake.input.resubscribe(subscriptions(&["t"]));
        intake.ready().unwrap();
        broker.publish("t", "held");
        intake.hold();
        broker.stop();
        intake.wait_until_unreachable();
        broker.restart();
        intake.ready().unwrap();
        assert_eq!(intake.rest(&broker, "t"), ["held"]);
    });
}

#[test]
fn an_unreachable_broker_is_waited_for() {
    both(|version| {
        let mut broker = Mosquitto::start();
        broker.stop();
        let mut intake = Intake::start(link(&broker.url(), version), subscriptions(&["t"]), &[]);
        intake.wait_until_unreachable();
        broker.restart();
        intake.ready().unwrap();
        assert_eq!(intake.input.state(), State::Connected);
        broker.publish("t", "a");
        assert_eq!(intake.texts(1), ["a"]);
    });
}

#[test]
fn a_silent_broker_is_left_and_tried_again() {
    both(|version| {
        let broker = Mosquitto::start();
        let mut intake = Intake::open(&broker, &format!("{version}\nkeep-alive = '2s'"), &["t"]);
        broker.signal("STOP");
        until(|| intake.input.state() == State::Unreachable("no answer for 2s".into()));
        broker.signal("CONT");
        intake.ready().unwrap();
        broker.publish("t", "a");
        assert_eq!(intake.texts(1), ["a"]);
    });
}

#[test]
fn a_login_is_sent_and_its_refusal_is_named() {
    both(|version| {
        let config = "allow_anonymous false\npassword_file {folder}/users";
        let broker = Mosquitto::with_files(config, &[("users", USERS)]);
        let login = |password| format!("{version}\nusername = 'edge'\npassword = '{password}'");
        let refused = link(&broker.url(), &login("hunter2"));
        assert_eq!(
            Intake::start(refused, subscriptions(&["t"]), &[]).ready().unwrap_err(),
            format!("broker `site` ({}) refused the login: not authorized", broker.url())
        );
        assert_eq!(Intake::open(&broker, &login("right"), &["t"]).input.state(), State::Connected);
    });
}

#[test]
fn a_retained_message_is_marked_and_can_be_skipped_at_every_start() {
    both(|version| {
        let broker = Mosquitto::start();
        broker.publish_with(&["-r"], "t/seen", "seen");
        broker.publish_with(&["-r"], "t/skipped", "skipped");
        let mut wanted = subscriptions(&["t/#", "t/seen"]);
        wanted[0].skip_retained = true;
        for start in 0..4 {
            let mut intake = Intake::start(link(&broker.url(), version), wanted.clone(), &[]);
            intake.ready().unwrap();
            // Only MQTT 5 can subscribe without a replay.
            for _ in 0..if start == 0 || version == V3 { 2 } else { 0 } {
                let item = intake.take();
                assert_eq!(item.message.meta("mqtt.retained"), Some("true"));
                assert_eq!(item.form == Form::Skipped("retained"), text(&item) == "skipped");
            }
            broker.publish("t/skipped", "live");
            let live = intake.take();
            assert_eq!((text(&live).as_str(), live.form), ("live", Form::Raw));
            intake.close();
        }
    });
}

#[test]
fn an_oversize_message_fails_once_and_the_next_arrives() {
    both(|version| {
        let broker = Mosquitto::with_config("log_type debug");
        broker.publish_with(&["-r"], "t", vec![b'x'; 5 * MAX_BYTES]);
        let mut intake = Intake::open(&broker, version, &["t"]);
        broker.publish("t", vec![b'x'; MAX_BYTES + 1]);
        for size in [5 * MAX_BYTES, MAX_BYTES + 1] {
            let item = intake.take();
            assert_eq!(item.form, Form::Oversize(size as u64));
            assert_eq!(item.message.payload(), [b'x'; Item::OVERSIZE_KEPT]);
        }
        assert_eq!(intake.rest(&broker, "t"), [""; 0]);
        broker.wait_for_log(PUBACK, 3);
        assert_eq!(broker.log().matches(" as edge-").count(), 1);
    });
}

#[test]
fn a_full_inbox_stops_reading_but_not_acknowledgements_or_pings() {
    both(|version| {
        const PING: &str = "Received PINGREQ from edge-";
        let broker = Mosquitto::with_config("log_type debug");
        let mut intake = Intake::open(&broker, &format!("{version}\nkeep-alive = '2s'"), &["t"]);
        broker.publish("t", "held");
        let held = intake.hold();
        let lines: Vec<_> = (0..6000).map(|number| format!("{number:0200}")).collect();
        broker.publish_lines_with(&["-q", "0"], "t", lines.join("\n"));
        until(|| intake.inbox.is_full());
        settle(&held, true);
        broker.wait_for_log(PUBACK, 1);
        // Longer than a connection that was being read could stay silent.
        broker.wait_for_log(PING, broker.log().matches(PING).count() + 4);
        assert_eq!(text(&intake.take()), lines[0]);
        assert!(intake.run.len() < 2500, "{} were queued", intake.run.len());
        assert!(intake.texts(5999) == lines[1..]);
        assert_eq!(broker.log().matches(" as edge-").count(), 1);
    });
}

#[test]
fn a_paused_input_acknowledges_and_takes_no_more() {
    both(|version| {
        let broker = Mosquitto::with_config("log_type debug");
        let mut intake = Intake::open(&broker, version, &["t"]);
        broker.publish_lines("t", "a\nb");
        let [a, b] = [(); 2].map(|()| intake.hold());
        intake.input.pause();
        broker.publish("t", "c");
        broker.wait_for_log("Sending PUBLISH to edge-", 3);
        settle(&a, true);
        broker.wait_for_log(PUBACK, 1);
        settle(&b, true);
        let inbox = intake.inbox.clone();
        intake.close();
        broker.wait_for_log("Received DISCONNECT from edge-", 1);
        inbox.close();
        assert!(inbox.take(&mut Default::default(), None).is_err());
        assert_eq!(Intake::open(&broker, version, &["t"]).rest(&broker, "t"), ["c"]);
    });
}

#[test]
fn closing_does_not_wait_for_a_silent_broker() {
    let broker = Mosquitto::start();
    let intake = Intake::open(&broker, V3, &["t"]);
    let state = intake.input.state_handle();
    broker.signal("STOP");
    intake.close();
    assert!(state.0.has_changed().is_err(), "the connection's task still runs");
}
