//! The ready-made `enrich` stage, and through it `fetch`, against a stand-in on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{self, Receiver};

use super::suite::{build, stagehost, succeed};
use crate::support::{Project, repo};

/// Gives its origin, and each request's path with its `x-key` header. An answer holds the
/// request's number, so that a cached one can be told from a fresh one.
fn stand_in() -> (String, Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let (seen, requests) = mpsc::channel();
    std::thread::spawn(move || {
        for (number, stream) in (1..).zip(listener.incoming()) {
            let mut stream = stream.unwrap();
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let path = head[0].split(' ').nth(1).unwrap();
            let key = head.iter().find_map(|line| line.strip_prefix("x-key: ")).unwrap_or("none");
            seen.send(format!("{path} {key}")).unwrap();
            let (status, body) = match path {
                "/d/absent" => (404, "no such device".into()),
                "/d/busy" => (503, "{}".into()),
                "/d/html" => (200, "<p>".into()),
                _ => (200, format!("{{\"n\": {number}.0}}\n")),
            };
            let head = format!("connection: close\r\ncontent-length: {}", body.len());
            write!(stream, "HTTP/1.1 {status} Answer\r\n{head}\r\n\r\n{body}").unwrap();
        }
    });
    (origin, requests)
}

const CASES: &str = r#"
allow-http = ["ORIGIN"]
config = { url = "ORIGIN/d/{/id}", ttl = "1m", headers = { x-key = "k" } }

[[case]]
name = "an answer is cached until its time is up"
[[case.step]]
payload = '{ "id": "a", "big": 12345678901234567890, "x": 1.50, "s": "\u00e9\\" }'
expect.payload = '{ "id": "a", "big": 12345678901234567890, "x": 1.50, "s": "\u00e9\\","lookup":{"n": 1.0} }'
[[case.step]]
advance = "59s"
payload = '{"lookup": [1, {"a": "}"}], "id": "a", "l\u006fokup": 2}'
expect.payload = '{"lookup": {"n": 1.0}, "id": "a", "l\u006fokup": {"n": 1.0}}'
[[case.step]]
advance = "2s"
payload = '{"id":"a"}'
expect.payload = '{"id":"a","lookup":{"n": 2.0}}'

[[case]]
name = "values are data, and numbers keep their spelling"
config = { url = "ORIGIN/d/{/a~1b/1}?n={/n}", into = "got", ttl = "0s" }
payload = '{"a/b": ["\",", "../é ?#%*"], "n": 12345678901234567891}'
expect.payload = '{"a/b": ["\",", "../é ?#%*"], "n": 12345678901234567891,"got":{"n": 3.0}}'
expect.state = {}

[[case]]
name = "not found is cached, and failures are not"
[[case.step]]
payload = '{"id":"absent"}'
expect.payload = '{"id":"absent","lookup":null}'
[[case.step]]
payload = '{"id":"absent"}'
expect.payload = '{"id":"absent","lookup":null}'
[[case.step]]
payload = '{"id":"busy"}'
expect = { verdict = "fail", detail = "status 503\n  at stage.ts:LINE" }
[[case.step]]
payload = '{"id":"busy"}'
expect = { verdict = "fail", detail = "status 503" }
[[case.step]]
payload = '{"id":"html"}'
expect = { verdict = "fail", detail = "answer is not JSON" }

[[case]]
name = "nothing is sent without leave"
allow-http = []
payload = '{"id":"closed"}'
expect = { verdict = "fail", detail = "allow-http" }
"#;

/// One test, since building and compiling a JavaScript stage takes half a minute.
#[test]
fn it_passes_its_cases_and_fetches_each_answer_once() {
    let project = Project::empty();
    build(&project, "guest-stages/enrich");
    let own = repo("guest-stages/enrich/cases.toml");
    succeed(&project, &["test", own.to_str().unwrap(), "--wasm", "stage.wasm"]);

    // Types are stripped and files are bundled, and the line must still be the source's.
    let source = std::fs::read_to_string(repo("guest-stages/enrich/stage.ts")).unwrap();
    let line = source.lines().position(|line| line.contains("answered with status")).unwrap() + 1;
    let (origin, requests) = stand_in();
    let cases = CASES.replace("ORIGIN", &origin).replace("LINE", &line.to_string());
    project.write("cases.toml", cases);
    succeed(&project, &["test"]);
    assert_eq!(
        requests.try_iter().collect::<Vec<_>>(),
        [
            "/d/a k",
            "/d/a k",
            "/d/..%2F%C3%A9%20%3F%23%25%2A?n=12345678901234567891 none",
            "/d/absent k",
            "/d/busy k",
            "/d/busy k",
            "/d/html k",
        ]
    );
    a_replay_sends_no_request(&project);
}

fn a_replay_sends_no_request(project: &Project) {
    let (origin, requests) = stand_in();
    let config = format!(
        "node.name = 'edge'\n[pipelines.p]\nfrom = 'stdin'\nstages = [\
         {{ name = 'rec', builtin = 'capture', config = 'rec.jsonl' }}, \
         {{ name = 'enrich', wasm = 'stage.wasm', allow-http = '{origin}', config.url = '{origin}/d/{{/id}}' }}]"
    );
    project.write("stagehost.toml", config);
    project.run(r#"{"id":"a"}"#).expect(0);
    let replay = ["replay", "rec.jsonl", "--save", "saved.toml"];
    let shown = String::from_utf8(stagehost(project, &replay).output().unwrap().stdout).unwrap();
    assert!(shown.contains("continue to fail") && shown.contains("allow-http"), "{shown}");
    succeed(project, &["test", "saved.toml"]);
    assert_eq!(requests.try_iter().count(), 1);
}
