use serde_json::{Value, json};

use super::{LINES, P, PRINTS, PROBE, Served, TOKEN, config, serve};
use crate::support::sender::{Sender, address, post};
use crate::support::{Process, Project, json_lines, repo};

#[test]
fn only_a_client_may_post_and_its_bytes_are_untouched() {
    let served = serve(
        "[pipelines.p]\nfrom = 'http'\nto = { file = '-', format = 'raw' }\n[pipelines.other]\nfrom.file = '/dev/null'",
    );
    for wrong in ["a: b", "authorization: Bearer s3cret-wor", "authorization: Basic s3cret-word"] {
        let answer = post(served.at, P, &[wrong], "no");
        assert_eq!(answer.verdict(), "401 unauthorized");
        assert!(answer.head.contains("www-authenticate: bearer"));
    }
    for path in ["/x", "/pipelines/other", "/pipelines/p/x", "/mesh/message"] {
        assert_eq!(post(served.at, path, &[TOKEN], "no").verdict(), "404 not_found");
    }
    let mut sender = Sender::connect(served.at);
    sender.send("GET /pipelines/p HTTP/1.1\r\n\r\n");
    let answer = sender.answer().unwrap();
    assert!(answer.status == 405 && answer.head.contains("allow: post"), "{answer:?}");

    let mut answer = sender.post(P, &[TOKEN], b"\x00\x80\xff\r\n").unwrap().json();
    let status = served.project.call(&["status"]).printed("from http: open");
    let status = status.printed(&format!("listening on http://{}", served.at));
    let ended = served.node.stop().expect(0).logged(&served.at.to_string());
    assert_eq!(ended.bytes, b"\x00\x80\xff\r\n");
    assert!(!(ended.log + &status.stdout()).contains("s3cret"));
    let fields = answer.as_object_mut().unwrap();
    assert_eq!(
        [fields.remove("status"), fields.remove("kept")],
        [Some(200.into()), Some(false.into())]
    );
    assert_eq!(served.project.outcomes(), [answer]);
}

#[test]
fn stages_see_the_request_but_no_credential() {
    let served = serve(&format!("{PRINTS}\n{PROBE}"));
    let headers = [
        TOKEN,
        "Content-Type: text/plain",
        "X-Author: a",
        "X-Author: b",
        "Cookie: c",
        "X-Api-Key: k",
        "X-Gitlab-Token: t",
        "Proxy-Authorization: p",
    ];
    post(served.at, P, &headers, r#"[["report"], ["set-payload", "$last"]]"#);
    let seen: Value = served.node.lines(1)[0].parse().unwrap();
    assert_eq!(seen["headers"], json!({ "content-type": "text/plain" }));
    let metadata = json!({
        "auth.client": "app",
        "http.remote": "127.0.0.1",
        "http.header.host": "node",
        "http.header.content-type": "text/plain",
        "http.header.x-author": "a, b",
    });
    assert_eq!(seen["metadata"], metadata);
}

#[test]
fn the_status_says_what_became_of_a_message_and_a_stranger_learns_no_more() {
    let served = serve(&format!(
        "[pipelines.p]\nfrom.http.public = true\n{PROBE}\n\
        [pipelines.forgets]\nfrom = 'http'\non-error = 'drop'\n{PROBE}\n\
        [pipelines.waits]\nfrom = 'http'\nto.file = 'out'\n\
        [pipelines.refuses]\nfrom = 'http'\nto.file = 'out'\non-error = 'drop'"
    ));
    served.project.write("out/in-the-way", "");
    let fails = r#"[["warn", "inner"], ["fail", "inner workings"]]"#;
    let to = |name| post(served.at, &format!("/pipelines/{name}"), &[TOKEN], fails);
    assert_eq!(served.post(P, &[TOKEN], r#"[["drop", "dull"]]"#).verdict(), "200 dull");
    assert_eq!(to("forgets").verdict(), "422 stage_error");
    assert_eq!(to("waits").verdict(), "202 unreachable");
    let refused = to("refuses");
    assert_eq!(refused.verdict(), "503 unreachable");
    assert!(refused.head.contains("retry-after: ") && refused.json()["kept"] == false);

    let (client, stranger) = (to("p"), post(served.at, P, &[], fails));
    assert_eq!([client.verdict(), stranger.verdict()], ["202 stage_error"; 2]);
    assert!(client.body.contains("inner workings") && client.json()["kept"] == true);
    assert!(!stranger.body.contains("inner"), "{stranger:?}");
    let warned = post(served.at, P, &[], r#"[["warn", "inner"]]"#);
    assert!(warned.status == 200 && !warned.body.contains("inner"), "{warned:?}");
    assert_eq!(served.project.status()["dead_letters"], 2);
}

#[test]
fn lines_go_in_order_and_each_has_its_own_answer() {
    let served = serve(&format!("{PRINTS}\n{PROBE}"));
    let numbers: Vec<_> = (0..3000).map(|number| number.to_string()).collect();
    let body = format!("\u{feff}[[\"fail\", \"x\"]]\r\n\n \r\n{}", numbers.join("\r\n"));
    let answer = post(served.at, P, &[TOKEN, "content-type: application/JSONL; a=b"], body);
    assert_eq!(answer.status, 200);
    assert_eq!(answer.verdicts(), [vec!["202 stage_error"], vec!["200 continue"; 3000]].concat());
    assert_eq!(served.node.lines(3000), numbers);

    let mut wide = Vec::from_iter("\u{feff}\"é\"\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(post(served.at, P, &[TOKEN, LINES], &wide).verdicts(), ["200 continue"]);
    assert_eq!(served.node.lines(3001)[3000], "\"é\"");
    wide.push(b'x');
    let cut = post(served.at, P, &[TOKEN, LINES], wide);
    assert!(cut.status == 400 && cut.body.contains("line 2 is not valid UTF-16"), "{cut:?}");

    let empty = post(served.at, P, &[TOKEN, LINES], "\n");
    assert_eq!((empty.status, empty.body.as_str()), (200, ""));
    let packed = post(served.at, P, &[TOKEN, LINES, "content-encoding: gzip"], "x");
    assert_eq!(packed.verdict(), "415 unsupported_encoding");
}

#[test]
fn a_full_ledger_asks_for_the_message_again() {
    let rest = "[pipelines.p]\nbase = 'emit'\nfrom = 'http'\nstore.priority = 0";
    let served =
        Served::start(Project::new(&format!("node.max-ledger = '256KiB'\n{}", config(rest))));
    let answer = post(served.at, P, &[TOKEN, LINES], ("x".repeat(20_000) + "\n").repeat(100));
    assert!(answer.status == 503 && answer.head.contains("retry-after: "));
    let verdicts = answer.verdicts();
    let count = |verdict| verdicts.iter().filter(|it| *it == verdict).count() as i64;
    assert_eq!(count("200 continue") + count("503 ledger_full"), 100);
    assert_eq!(served.project.query("SELECT count(*) FROM messages"), count("200 continue"));
}

#[test]
fn the_webhook_example_takes_each_delivery_once() {
    let config = std::fs::read_to_string(repo("examples/webhook/stagehost.toml")).unwrap();
    let project = Project::new(&config.replace(":8080", ":0"));
    let mut command = project.command(&["run"]);
    command.env("SHOP_TOKEN", "s3cret-word");
    let node = Process::spawn(command);
    node.wait_for_log(" ready");
    let deliver = |key| post(address(&project), "/pipelines/orders", &[TOKEN, key], "{}").verdict();
    let keys = ["Idempotency-Key: 1", "Idempotency-Key: 1", "Idempotency-Key: 2"];
    assert_eq!(keys.map(deliver), ["200 continue", "200 content_exists", "200 continue"]);
    assert_eq!(json_lines(&node.stop().expect(0).stdout()).len(), 2);
}
