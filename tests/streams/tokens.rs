//! `examples/tokens`, with the test itself as the endpoint.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};

use super::client::{Socket, Stream};
use super::{Served, example, gist};
use crate::support::PATIENCE;

/// An answer that is under way.
struct Answer(TcpStream);

impl Answer {
    #[track_caller]
    fn to(question: &str, served: &Served, endpoint: &TcpListener) -> Self {
        let mut accepted = None;
        served.node.wait_for("it asks", || {
            accepted = endpoint.accept().ok();
            accepted.is_some()
        });
        let (mut stream, _) = accepted.unwrap();
        stream.set_nonblocking(false).and(stream.set_read_timeout(Some(PATIENCE))).unwrap();
        let mut request = BufReader::new(&stream);
        let head = (&mut request).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let head: Vec<_> = head.collect();
        assert_eq!(head[0], "POST /v1/chat/completions HTTP/1.1");
        assert!(head.contains(&"authorization: Bearer k".into()), "{head:?}");
        let body = serde_json::Deserializer::from_reader(request).into_iter::<Value>().next();
        let messages = json!([{ "role": "user", "content": question }]);
        assert_eq!(
            body.unwrap().unwrap(),
            json!({ "model": "m", "stream": true, "messages": messages })
        );
        let head = "HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n";
        stream.write_all(head.as_bytes()).unwrap();
        Self(stream)
    }

    fn data(&mut self, data: &str) {
        let event = format!("data: {data}\n\n");
        self.0.write_all(format!("{:x}\r\n{event}\r\n", event.len()).as_bytes()).unwrap();
    }

    fn token(&mut self, token: &str) {
        self.data(&json!({ "choices": [{ "delta": { "content": token } }] }).to_string());
    }
}

#[test]
fn each_token_reaches_its_caller_before_the_next_is_sent() {
    let endpoint = TcpListener::bind("127.0.0.1:0").unwrap();
    endpoint.set_nonblocking(true).unwrap();
    let origin = format!("http://{}", endpoint.local_addr().unwrap());
    let served =
        example("tokens", &[("LLM_ORIGIN", &origin), ("LLM_KEY", "k"), ("LLM_MODEL", "m")]);
    let mut stream =
        Stream::post(served.at, "/pipelines/chat", &["accept: text/event-stream"], "Why?");
    let mut first = Answer::to("Why?", &served, &endpoint);
    let mut socket = Socket::open(served.at, "/pipelines/chat");
    socket.send("How?");
    socket.send("And then?");
    let mut second = Answer::to("How?", &served, &endpoint);
    for (one, other) in [("Be", "Like"), ("cause", " this")] {
        first.token(one);
        assert_eq!(gist(stream.event()), format!("result {one}"));
        second.token(other);
        assert_eq!(socket.text(), other);
    }
    second.data("[DONE]");

    let mut third = Answer::to("And then?", &served, &endpoint);
    drop(socket);
    assert_eq!(third.0.read(&mut [0]).unwrap_or(0), 0, "the request is abandoned");
    served.wait_for_cancelled(1);
    first.data("[DONE]");
    assert_eq!(gist(stream.event()), "outcome 1 200 answered");

    let mut cut = Stream::post(served.at, "/pipelines/chat", &["accept: text/event-stream"], "So?");
    drop(Answer::to("So?", &served, &endpoint));
    assert_eq!(cut.event()["detail"], "incomplete HTTP response");

    let files = std::fs::read_dir(served.project.path("answers")).unwrap();
    let mut answers: Vec<_> =
        files.map(|it| std::fs::read_to_string(it.unwrap().path()).unwrap()).collect();
    answers.sort();
    assert_eq!(answers, ["Because", "Like this"]);
}
