use super::*;

#[test]
fn a_batch_is_published_in_order_and_confirmed() {
    both(|version| {
        for manner in [0, 1, 2].map(qos) {
            let broker = Mosquitto::start();
            let subscriber = broker.subscribe("t");
            let mut sink = publisher_with(manner, &broker.url(), version, "t");
            assert_eq!(send(&mut sink, numbers(2000)), vec![Sent::Confirmed; 2000]);
            assert_eq!(subscriber.texts(2000), numbers(2000));
            assert_eq!(send(&mut sink, [""; 0]), []);
            assert_eq!(sink.state().get(), State::Connected);
        }
    });
}

#[test]
fn packet_ids_wrap_around() {
    both(|version| {
        let broker = Mosquitto::start();
        let answers = send(&mut publisher(&broker.url(), version, "t"), vec![""; 66_000]);
        assert!(answers == vec![Sent::Confirmed; 66_000]);
    });
}

#[test]
fn payloads_are_published_byte_for_byte() {
    both(|version| {
        let broker = Mosquitto::start();
        let subscriber = broker.subscribe("t");
        let mut random = fastrand::Rng::with_seed(2);
        let mut large = || (0..1 << 20).map(|_| random.u8(..)).collect();
        let payloads = [vec![0x00, 0x80, 0xff], large(), vec![], large()];
        let answers = send(&mut publisher(&broker.url(), version, "t"), payloads.clone());
        assert_eq!(answers, vec![Sent::Confirmed; 4]);
        assert!(payloads.iter().all(|payload| subscriber.receive().payload == *payload));
    });
}

#[test]
fn a_bad_or_looping_topic_fails_its_message_alone() {
    both(|version| {
        let broker = Mosquitto::start();
        let subscriber = broker.subscribe("#");
        let mut sink = publisher(&broker.url(), version, "{/t}/x");
        let answers = send(&mut sink, ["a", "+", "own", "b"].map(|t| format!(r#"{{"t":"{t}"}}"#)));
        assert_eq!([&answers[0], &answers[3]], [&Sent::Confirmed; 2]);
        assert_failed(&answers[1], Reason::BadTemplate, "wildcard");
        assert_failed(&answers[2], Reason::BadTemplate, "own input `own/+`");
        assert_eq!([(); 2].map(|()| subscriber.receive().topic), ["a/x", "b/x"]);
    });
}

#[test]
fn a_topic_is_refused_only_where_the_broker_would_hang_up() {
    let broker = Mosquitto::start();
    let answer = |slashes| send(&mut publisher(&broker.url(), V3, &"/a".repeat(slashes)), ["x"]);
    assert_eq!(answer(200), [Sent::Confirmed]);
    assert_failed(&answer(201)[0], Reason::BadTemplate, "201 levels");
}

#[test]
fn a_broker_that_is_down_is_unreachable_and_nothing_is_kept() {
    both(|version| {
        let mut broker = Mosquitto::start();
        let mut sink = publisher(&broker.url(), version, "t");
        assert_eq!(send(&mut sink, ["first"]), [Sent::Confirmed]);
        broker.stop();
        let answers = send(&mut sink, ["a", "b"]);
        assert_eq!(answers.len(), 2);
        answers.iter().for_each(|sent| assert_failed(sent, Reason::Unreachable, "broker `site`"));
        assert!(matches!(sink.state().get(), State::Unreachable(_)));
        broker.restart();
        until(|| sink.state().get() == State::Connected);
        let subscriber = broker.subscribe("t");
        assert_eq!(send(&mut sink, ["c"]), [Sent::Confirmed]);
        assert_eq!(subscriber.texts(1), ["c"]);
    });
}

#[test]
fn a_silent_broker_is_unreachable_even_with_the_socket_full() {
    both(|version| {
        for size in [1, 16 << 20] {
            let broker = Mosquitto::start();
            let mut sink = publisher(&broker.url(), &format!("{version}\nkeep-alive = '2s'"), "t");
            assert_eq!(send(&mut sink, ["first"]), [Sent::Confirmed]);
            broker.signal("STOP");
            let answers = send(&mut sink, [vec![0; size], vec![0]]);
            assert_eq!(answers.len(), 2);
            answers.iter().for_each(|sent| assert_failed(sent, Reason::Unreachable, ""));
        }
    });
}

#[test]
fn a_refused_login_keeps_messages_waiting() {
    both(|version| {
        let broker = Mosquitto::with_config("allow_anonymous false");
        let mut sink = publisher(&broker.url(), version, "t");
        assert_failed(&send(&mut sink, ["a"])[0], Reason::Unreachable, "not authorized");
        assert_eq!(sink.state().get(), State::Refused("the login: not authorized".into()));
    });
}

#[test]
fn a_refused_message_is_rejected_by_name() {
    let files = [("acl", "topic readwrite yes\n")];
    let broker = Mosquitto::with_files("acl_file {folder}/acl", &files);
    for manner in [1, 2].map(qos) {
        let mut sink = publisher_with(manner, &broker.url(), V5, "{/t}");
        let answers = send(&mut sink, [r#"{"t":"no"}"#, r#"{"t":"yes"}"#]);
        assert_failed(&answers[0], Reason::Rejected, "not authorized");
        assert_eq!(answers[1], Sent::Confirmed);
    }
}

#[test]
fn a_message_over_the_brokers_maximum_is_rejected() {
    for (limit, detail) in
        [("max_packet_size 1000", "most allowed is 1000"), ("message_size_limit 991", "refused")]
    {
        let broker = Mosquitto::with_config(limit);
        let answers = send(&mut publisher(&broker.url(), V5, "t"), [vec![0; 992], vec![0; 991]]);
        assert_failed(&answers[0], Reason::Rejected, detail);
        assert_eq!(answers[1], Sent::Confirmed);
    }
}

#[test]
fn what_a_broker_does_not_support_is_named() {
    for (limit, too_much, enough, detail) in [
        ("max_qos 0", qos(1), qos(0), "QoS 1: its maximum is `qos = 0`"),
        ("max_qos 1", qos(2), qos(1), "QoS 2: its maximum is `qos = 1`"),
        ("retain_available false", Manner { retain: true, qos: 1 }, qos(1), "retain not supported"),
    ] {
        let broker = Mosquitto::with_config(limit);
        let answer = |manner| send(&mut publisher_with(manner, &broker.url(), V5, "t"), ["a"]);
        assert_failed(&answer(too_much)[0], Reason::Unreachable, detail);
        assert_eq!(answer(enough), [Sent::Confirmed]);
    }
}

#[test]
fn at_qos_0_what_has_not_left_is_not_confirmed() {
    let broker = Mosquitto::start();
    let mut sink = publisher_with(qos(0), &broker.url(), "keep-alive = '2s'", "t");
    assert_eq!(send(&mut sink, ["first"]), [Sent::Confirmed]);
    broker.signal("STOP");
    assert_failed(&send(&mut sink, [vec![0; 64 << 20]])[0], Reason::Unreachable, "no answer");
}

#[test]
fn it_connects_at_once_and_disconnects_when_dropped() {
    both(|version| {
        let broker = Mosquitto::with_config("log_type debug");
        let sink = publisher(&broker.url(), version, "t");
        until(|| sink.state().get() == State::Connected);
        drop(sink);
        broker.wait_for_log("Received DISCONNECT from edge-readings-out-", 1);
    });
}
