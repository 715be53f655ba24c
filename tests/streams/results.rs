//! What a session is sent.

use serde_json::json;
use tokio_tungstenite::tungstenite::Message as Frame;

use super::client::{Socket, Stream};
use super::{LINES, P, PATIENT, PROBE, TOKEN, gist, serve};
use crate::support::sender::post;

#[test]
fn frames_come_back_in_order_to_their_own_session() {
    let served = serve(PATIENT, "");
    let mut sockets = [served.socket(""), served.socket("")];
    for n in 0..600 {
        sockets.iter_mut().enumerate().for_each(|(who, it)| it.send(format!("{who} {n}")));
    }
    for (who, socket) in sockets.iter_mut().enumerate() {
        (0..600).for_each(|n| assert_eq!(socket.text(), format!("{who} {n}")));
        for frame in [Frame::binary("ascii"), Frame::binary(vec![255; 3 << 20])] {
            socket.send(frame.clone());
            assert!(socket.frame() == frame);
        }
        socket.send(Frame::Ping("there?".into()));
        assert_eq!(socket.frame(), Frame::Pong("there?".into()));
    }
}

#[test]
fn a_token_is_needed_and_stages_see_the_session_but_not_the_token() {
    let served = serve(PATIENT, PROBE);
    let offer = |query, header| Socket::offer(served.at, &format!("{P}{query}"), header);
    assert!(offer("", "a: b").1.contains(" 401 "));
    assert!(offer("", "sec-websocket-protocol: bearer, wrong").1.contains(" 401 "));
    assert!(offer("?content-type=%0a/", TOKEN).1.contains(" 400 "));
    let (browser, head) = offer("", "sec-websocket-protocol: bearer, s3cret%2Fword");
    assert!(head.contains("sec-websocket-protocol: bearer\r\n"), "{head}");
    let sockets = [browser, served.socket("?content-type=application/ld+json")];
    let [first, second] = sockets.map(|mut socket| {
        socket.send(r#"[["report"], ["set-payload", "$last"]]"#);
        socket.event()
    });
    assert_eq!(first["headers"], json!({ "content-type": "text/plain" }));
    assert_eq!(second["headers"], json!({ "content-type": "application/ld+json" }));
    assert_eq!(first["metadata"]["auth.client"], "app");
    assert!(!format!("{first}{second}").contains("s3cret"));
    let [first, second] =
        [&first, &second].map(|it| it["metadata"]["http.session"].as_str().unwrap());
    assert!(first.len() == 32 && first != second);
}

#[test]
fn a_failure_is_an_event_or_else_closes_the_socket() {
    let served = serve(PATIENT, PROBE);
    let mut socket = served.socket("?events");
    socket.send(r#"[["emit", "a", "letter"], ["flush"], ["fail", "oh no"]]"#);
    let result =
        json!({ "event": "result", "kind": "letter", "content-type": "text/plain", "text": "a" });
    assert_eq!(socket.event(), result);
    assert_eq!(gist(socket.event()), "outcome 1 202 stage_error");
    socket.send(vec![0, 255]);
    assert_eq!([(); 2].map(|()| gist(socket.event())), ["result AP8=", "outcome 2 200"]);

    let mut bare = served.socket("");
    bare.send(r#"[["drop", "dull"]]"#);
    bare.send(r#"[["fail", "oh no"]]"#);
    assert_eq!(bare.closed(), "4202 stage_error: frame 2 at `probe`: oh no");
}

#[test]
fn results_are_what_reaches_caller_or_else_the_entrys_notify() {
    let second = "[pipelines.q]\nfrom = 'http'\nstages = [{ name = 'q', wasm = 'probe.wasm', \
        config.process = [['if-payload', 'bad', [['fail', 'no']]], ['set-payload', 'q $payload']] }]";
    let served = serve(PATIENT, &format!("to.pipeline = 'q'\n{second}"));
    let mut socket = served.socket("?events");
    socket.send("a");
    assert_eq!([(); 2].map(|()| gist(socket.event())), ["result a", "outcome 1 200"]);

    served.reload("[pipelines.q]", "[pipelines.q]\nto = { caller = true, format = 'raw' }");
    assert_eq!(post(served.at, P, &[TOKEN], "nobody's").verdict(), "200 continue");
    socket.send("b");
    assert_eq!([(); 2].map(|()| gist(socket.event())), ["result q b", "outcome 2 200"]);
    socket.send("bad");
    assert_eq!(
        [(); 2].map(|()| gist(socket.event())),
        ["failure 202 stage_error", "outcome 3 200"]
    );
}

#[test]
fn a_post_gets_its_results_and_last_its_outcome() {
    let served = serve(PATIENT, PROBE);
    let script = r#"[["emit", "a\nb"], ["drop", "split"]]"#;
    let stream =
        Stream::post(served.at, P, &["accept: text/html, text/event-stream;q=0.9"], script);
    assert!(stream.head.contains("content-type: text/event-stream"));
    let text = stream.map(|line| line + "\n").collect::<String>().replace(":\n\n", "");
    let start = r#"{"event":"result","kind":"p","content-type":null,"text":"a\nb"}"#;
    let start = format!("event: result\ndata: {start}\n\nevent: outcome\ndata: ");
    assert!(text.starts_with(&start) && text.ends_with("\"status\":200}\n\n"), "{text}");

    let body = "1\n[[\"fail\", \"no\"]]\n";
    let stream = Stream::post(served.at, P, &[LINES, "content-type: application/jsonl"], body);
    let events: Vec<_> = stream.map(|line| gist(line.parse().unwrap())).collect();
    assert_eq!(events, ["result 1", "outcome 1 200", "outcome 2 202 stage_error"]);
}
