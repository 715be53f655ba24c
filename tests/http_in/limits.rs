use super::{LINES, P, PRINTS, Served, TOKEN, config, serve};
use crate::support::Project;
use crate::support::sender::{Sender, head, post};

#[test]
fn what_is_too_large_is_refused_and_the_sender_hears_of_it() {
    let rest = format!("max-body = '8KiB'\nmax-lines = 3\nmax-headers = '1KiB'\n{PRINTS}");
    let served =
        Served::start(Project::new(&format!("node.max-message = '1KiB'\n{}", config(&rest))));
    let x = |count| "x".repeat(count);
    let lines = |body| post(served.at, P, &[TOKEN, LINES], body);
    assert_eq!(served.post(P, &[TOKEN], x(1024)).verdict(), "200 continue");
    assert_eq!(served.post(P, &[TOKEN], x(1025)).verdict(), "413 too_large");
    // More than the system's buffers hold, from a sender that reads only when it has sent all.
    assert_eq!(served.post(P, &[TOKEN], x(32 << 20)).verdict(), "413 too_large");
    let mut chunked = Sender::connect(served.at);
    chunked.send(format!("POST {P} HTTP/1.1\r\n{TOKEN}\r\ntransfer-encoding: chunked\r\n\r\n"));
    chunked.send(format!("200\r\n{}\r\n", x(0x200)).repeat(3));
    assert_eq!(chunked.answer().unwrap().verdict(), "413 too_large");

    assert_eq!(lines(x(1025) + "\nfits").verdicts(), ["413 too_large", "200 continue"]);
    assert_eq!(lines(x(8193)).verdict(), "413 too_large");
    assert_eq!(lines("1\n2\n3\n4".into()).verdict(), "413 too_large");
    assert_eq!(post(served.at, P, &[TOKEN, &format!("a: {}", x(1024))], "x").status, 431);
    let mut garbled = Sender::connect(served.at);
    garbled.send(b"\x16\x03\x01 not HTTP\r\n\r\n");
    assert_eq!(garbled.answer().unwrap().status, 400);

    let status = served.project.status();
    assert_eq!([&status["pipelines"]["p"]["outcomes"]["fail"], &status["dead_letters"]], [4, 0]);
    assert_eq!(served.node.stop().expect(0).lines(), [x(1024), "fits".into()]);
}

#[test]
fn slow_and_idle_senders_are_cut_off() {
    let served = serve(&format!("timeout = '2s'\n{PRINTS}"));
    let [mut idle, mut in_headers, mut in_body, mut dripping] =
        [(); 4].map(|()| Sender::connect(served.at));
    in_headers.send("POST /pipel");
    in_body.send(head(P, &[TOKEN], 2) + "x");
    dripping.send(head(P, &[TOKEN], 1 << 20));
    served.node.wait_for("a sender that never pauses is cut off", || !dripping.send("x"));
    assert!(idle.answer().is_none());
    assert_eq!(in_headers.answer().unwrap().status, 408);
    assert_eq!(in_body.answer().unwrap().verdict(), "408 too_slow");
    assert_eq!(served.node.stop().expect(0).stdout(), "");
}

#[test]
fn strangers_who_sit_on_connections_lose_them_to_others() {
    let served =
        serve("max-connections = 4\ntimeout = '1h'\n[pipelines.p]\nfrom.http.public = true");
    let mut client = Sender::connect(served.at).begin(P, &[TOKEN], 1);
    let mut sitting = vec![Sender::connect(served.at).begin(P, &[], 1)];
    sitting.extend((0..5).map(|_| Sender::connect(served.at)));
    assert_eq!(served.post(P, &[TOKEN], "late").verdict(), "200 continue");
    assert!(sitting[..3].iter_mut().all(|sender| sender.answer().is_none()));
    client.send("x");
    assert_eq!(client.answer().unwrap().verdict(), "200 continue");
}

#[test]
fn unfinished_bodies_take_bounded_memory_and_keep_no_client_out() {
    let served = serve("timeout = '1h'\n[pipelines.p]\nfrom.http.public = true");
    let (before, body) = (served.node.kilobytes(), vec![b'x'; 8 << 20]);
    let unfinished = |_| {
        let mut sender = Sender::connect(served.at);
        sender.send(head(P, &[], body.len() + 1));
        sender.send(&body);
        sender
    };
    let _held: Vec<_> = (0..80).map(unfinished).collect();
    let grown = served.node.kilobytes().saturating_sub(before) >> 10;
    assert!(grown < 400, "640 MiB were sent, and the node grew by {grown}");
    assert_eq!(served.post(P, &[TOKEN], &body).verdict(), "200 continue");
}
