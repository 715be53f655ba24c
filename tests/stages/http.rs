//! A stage reaches the origins that it is allowed, and no others.

use std::sync::atomic::Ordering::SeqCst;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{lines, node, probe};
use crate::support::web::Web;
use crate::support::{Process, Project, Signal, guest, json_lines};

const DENIED: &str = "HttpRequestDenied";
const PATIENT: &str = "deadline = '1d'";
const MIB: usize = 1 << 20;

fn probed(keys: &str) -> Project {
    node("edge", "plain", &format!("to = 'stdout'{}", probe("s", keys)))
}

fn allowing(web: &Web, keys: &str) -> Project {
    probed(&format!("allow-http = ['{}']\n{keys}", web.origin))
}

/// A script whose message becomes what its last step read.
fn showing(mut steps: Value) -> Value {
    steps.as_array_mut().unwrap().push(json!(["set-payload", "$last"]));
    steps
}

fn request(url: &str, options: Value) -> Value {
    showing(json!([["http", url, options]]))
}

fn get(url: &str) -> Value {
    request(url, json!({}))
}

#[track_caller]
fn assert_answers(project: &Project, cases: &[(Value, &str)]) -> String {
    let (scripts, answers): (Vec<_>, Vec<_>) = cases.iter().cloned().unzip();
    let ended = project.run(lines(&scripts)).expect(0);
    assert_eq!(ended.lines(), answers);
    ended.log
}

#[test]
fn an_allowed_origin_is_reached_over_a_connection_that_is_kept() {
    let web = Web::start();
    let post = json!({ "method": "POST", "bytes": 100_000, "headers": { "x-key": "k" } });
    let respelled = web.url("/").replace("127.0.0.1:", "127.0.0.1:0");
    let mut cases = vec![
        (request(&web.url("/a?b=c"), post), "200 got 100000"),
        (request(&web.url("/"), json!({ "method": "PUT" })), "200 got 0"),
        (get(&respelled), "200 got 0"),
    ];
    cases.extend(vec![(get(&web.url("/")), "200 got 0"); 20]);
    assert_answers(&allowing(&web, PATIENT), &cases);
    let (heads, host) = (web.requests(), web.origin.replace("http://", "host: ") + "\r\n");
    assert!(heads[0].starts_with("POST /a?b=c ") && heads[0].contains("x-key: k"), "{heads:?}");
    assert!(heads[1].contains("content-length: 0") && !heads[2].contains("content-"), "{heads:?}");
    assert!(heads.iter().all(|head| head.contains(&host)), "{heads:?}");
    assert!(web.seen.opened.load(SeqCst) < heads.len());
}

#[test]
fn with_no_origins_all_is_denied_and_the_log_says_what_to_allow() {
    let web = Web::start();
    let log = assert_answers(&probed(PATIENT), &vec![(get(&web.url("/?hush")), DENIED); 200]);
    let advice = format!(r#"add "{}" to this stage's `allow-http`"#, web.origin);
    assert!((1..200).contains(&log.matches(&advice).count()) && !log.contains("hush"), "{log}");
    assert_eq!(web.seen.opened.load(SeqCst), 0);
}

#[test]
fn no_other_origin_is_reached() {
    let (web, other) = (Web::start(), Web::start());
    let [near, far] = [&web, &other].map(|web| web.origin.replace("http://", ""));
    let cases = [
        (get(&other.url("/")), DENIED),
        (get(&format!("https://{near}/")), DENIED),
        (get(&web.url("/").replace("127.0.0.1", "localhost")), DENIED),
        (get(&format!("http://{near}@{far}/")), DENIED),
        (get(&format!("http://me:hush@{near}/")), DENIED),
        (request(&web.url("/"), json!({ "method": "CONNECT" })), DENIED),
        (request(&web.url("/"), json!({ "headers": { "Host": far } })), "bad header"),
        (get(&web.url(&format!("/redirect?{}", other.origin))), "302 moved"),
    ];
    assert!(!assert_answers(&allowing(&web, PATIENT), &cases).contains("hush"));
    assert_eq!((web.requests().len(), other.seen.opened.load(SeqCst)), (1, 0));
}

#[test]
fn https_needs_a_trusted_certificate() {
    let ((web, own), (_, another)) = (Web::secure(), Web::secure());
    let project = allowing(&web, PATIENT);
    for (trusted, answer) in [(another, "TlsCertificateError"), (own, "200 got 0")] {
        project.write("ca.pem", trusted);
        let mut command = project.command(&["run"]);
        command.env("SSL_CERT_FILE", "ca.pem").env_remove("SSL_CERT_DIR");
        let mut run = Process::spawn(command);
        run.send(get(&web.url("/")).to_string());
        assert_eq!(run.finish().expect(0).lines(), [answer]);
    }
    assert_eq!(web.requests().len(), 1);
}

#[test]
fn sizes_are_bounded() {
    let web = Web::start();
    let post = |bytes| request(&web.url("/"), json!({ "method": "POST", "bytes": bytes }));
    let long = "A".repeat(70_000);
    let cases = [
        (post(16 * MIB), "200 got 16777216"),
        (post(16 * MIB + 1), "HttpRequestBodySize"),
        (get(&web.url("/bytes?16777216")), "200 16777216 bytes"),
        (get(&web.url("/bytes?16777217")), "HttpResponseBodySize"),
        (get(&web.url("/long-head")), "HttpResponseHeaderSectionSize"),
        (request(&web.url("/"), json!({ "method": long })), "bad method"),
        (get(&format!("http://{}/", &long[..600])), "bad authority"),
    ];
    assert_answers(&allowing(&web, PATIENT), &cases);
    assert_eq!(web.requests().len(), 4);
}

#[test]
fn unread_responses_are_bounded_and_do_not_starve_later_calls() {
    let web = Web::start();
    let hoard = |times: u32, url: &str| {
        json!(["repeat", times, [["http-start", web.url(url)], ["http-wait"]]])
    };
    let denied = json!(["repeat", 2100, [["http-start", web.url("/").replace("http", "https")]]]);
    let small = web.url("/bytes?1");
    let cases = [
        (showing(json!([hoard(4, "/bytes?16777216"), ["http", small]])), "HttpResponseBodySize"),
        (get(&small), "200 x"),
        (showing(json!([denied, ["calls"]])), "2"),
        (showing(json!([["calls"]])), "1"),
    ];
    assert_answers(&allowing(&web, PATIENT), &cases);
}

#[test]
fn requests_past_those_in_flight_wait_their_turn() {
    let web = Web::start();
    let project = allowing(&web, PATIENT);
    let mut run = project.start();
    let hold = web.seen.hold.write();
    let start = json!(["repeat", 40, [["http-start", web.url("/held")]]]);
    run.send(lines(&[showing(json!([start, ["println", "started"], ["http-finish"]]))]));
    run.wait_for_log("started");
    run.wait_for("some are in flight", || web.requests().len() >= 16);
    assert_eq!(web.seen.opened.load(SeqCst), 16);
    drop(hold);
    assert_eq!(json_lines(&run.finish().expect(0).stdout()), [json!(vec!["200 free"; 40])]);
}

#[test]
fn a_faulty_server_is_an_error_for_the_guest() {
    let web = Web::start();
    // Bound, so that nothing else takes the port, and not listening.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let closed = format!("http://{}/", closed.local_addr().unwrap());
    let hasty = |path| request(&web.url(path), json!({ "timeout-ms": 50 }));
    let cases = [
        (get(&closed), "ConnectionRefused"),
        (get(&web.url("/cut")), "HttpResponseIncomplete"),
        (get(&web.url("/garbage")), "HttpProtocolError"),
        (hasty("/silent"), "ConnectionReadTimeout"),
        (hasty("/half"), "ConnectionReadTimeout"),
    ];
    let keys = format!("allow-http = ['{closed}', '{}']\n{PATIENT}", web.origin);
    assert_answers(&probed(&keys), &cases);
}

#[test]
fn every_wait_ends_at_the_deadline() {
    let web = Web::start();
    let project = allowing(&web, "deadline = '1s'");
    let mut run = project.start();
    let waits = [get(&web.url("/silent")), get(&web.url("/half")), json!([["http-stall"]])];
    run.send(lines(&waits) + "next\n");
    assert_eq!(run.lines(1), ["next"]);
    run.wait_for("it hangs up", || web.seen.closed.load(SeqCst) == web.seen.opened.load(SeqCst));
    run.finish().expect(3);
    assert_eq!(project.reasons(), ["deadline", "deadline", "deadline", "continue"]);
}

#[test]
fn a_request_ends_with_its_call() {
    let web = Web::start();
    let project = allowing(&web, PATIENT);
    let mut run = project.start();
    let hold = web.seen.hold.write();
    run.send(lines(&[json!([["http-start", web.url("/silent")], ["http", web.url("/held")]])]));
    run.wait_for("both are sent", || web.requests().len() == 2);
    drop(hold);
    run.wait_for("it hangs up", || web.seen.closed.load(SeqCst) == 1);
    run.send(lines(&[showing(json!([["http-finish"]]))]));
    assert_eq!(run.finish().expect(0).lines()[1], r#"["ConnectionTerminated"]"#);
}

#[test]
fn a_waiting_stage_holds_up_no_other_pipeline_and_ends_on_a_halt() {
    let web = Web::start();
    let project = allowing(&web, PATIENT);
    let waits = [json!(["http", web.url("/silent")]), json!(["sleep", 86_000_000])];
    let others = waits.iter().enumerate().map(|(n, wait)| {
        project.write(&format!("in{n}"), lines(&[json!([["println", format!("wait {n}")], wait])]));
        let entry = format!("name = 's', wasm = 'probe.wasm', allow-http = '{}'", web.origin);
        format!("[pipelines.q{n}]\nfrom.file = 'in{n}'\nstages = [{{ {entry}, {PATIENT} }}]\n")
    });
    project.edit("[node]", &(others.collect::<String>() + "[node]\ndrain = '100ms'"));
    let mut run = project.start();
    run.wait_for_log("wait 1");
    run.wait_for("it is sent", || web.requests().len() == 1);
    run.send(lines(&[get(&web.url("/"))]));
    assert_eq!(run.lines(1), ["200 got 0"]);
    run.signal(Signal::INT);
    run.wait().expect(0);
    assert_eq!(project.query("SELECT count(*) FROM dead_letters"), 0);
}

#[test]
fn a_call_that_has_sent_is_not_run_again() {
    let web = Web::start();
    let project = allowing(&web, &format!("memory = '32MiB'\n{PATIENT}"));
    let hungry = json!([["http", web.url("/")], ["alloc", 1 << 30]]);
    project.run(format!("first\n{hungry}")).expect(3);
    assert_eq!(project.reasons(), ["continue", "out_of_memory"]);
    assert_eq!(web.requests().len(), 1);
}

#[test]
fn a_shadow_is_denied() {
    let web = Web::start();
    let project = allowing(&web, &format!("shadow = 'probe.wasm'\n{PATIENT}"));
    let mut run = project.start();
    run.send(lines(&[get(&web.url("/"))]));
    run.wait_for_log("a shadow or a trial may send none");
    assert_eq!(run.finish().expect(0).lines(), ["200 got 0"]);
    assert_eq!(web.requests().len(), 1);
}

#[test]
fn a_trial_is_denied_and_the_version_that_returns_is_not() {
    let web = Web::start();
    let good = format!("config.process = {}", get(&web.url("/")));
    let rule = "rollback = { failures = 1, within = '1h' }";
    let project = allowing(&web, &format!("{PATIENT}\n{rule}\n{good}"));
    project.edit("[node]", "[node]\nwatch = false");
    let mut run = project.start();
    project.edit(&good, "config.process = [['trap']]");
    let next = [std::fs::read(guest("probe")).unwrap(), vec![0, 2, 1, b'v']].concat();
    project.write("probe.wasm", next);
    project.reload();
    run.send("x\n");
    assert_eq!(run.lines(1), ["200 got 0"]);
    run.finish().logged("a shadow or a trial may send none");
    assert_eq!(web.requests().len(), 1);
}

#[test]
fn what_is_not_an_origin_is_an_error_in_the_config() {
    let project = probed(
        "allow-http = [\n'127.0.0.1:1',\n'http://127.0.0.1:1/v1',\n'http://me:hush@127.0.0.1:1']",
    );
    let ended = project.call(&["check"]).expect(2);
    let ended = ended.logged("starts with `https://`").logged(r#"write "http://127.0.0.1:1""#);
    assert!(!ended.logged("no user or password").log.contains("hush"));
    project.edit("wasm = 'probe.wasm'", "builtin = 'id'");
    let config = project.read("stagehost.toml");
    let kept = config.split("allow-http").next().unwrap();
    project.write("stagehost.toml", format!("{kept}allow-http = []"));
    project.call(&["check"]).expect(2).logged("`allow-http` applies only to a stage with `wasm`");
}

#[test]
fn check_shows_what_each_stage_imports_and_may_do() {
    let project = probed(
        "allow-http = 'HTTP://127.0.0.1:80/'\nstate = 'both'\ntick = '1m'\nfuel = 5_000_000
        [[pipelines.p.stages]]
        name = 't'\nwasm = 'threshold.wasm'\nconfig = { field = '/a', min = 1 }",
    );
    let sha256 = hex::encode(Sha256::digest(std::fs::read(guest("probe")).unwrap()));
    let ended = project.call(&["check", "--json"]).expect(0);
    assert_eq!(ended.log, "");
    let mut report: Value = serde_json::from_slice(&ended.bytes).unwrap();
    assert_eq!(report["pipelines"], json!({ "p": ["s", "t", "notify"] }));
    let imports = report["stages"]["p"]["s"]["imports"].take().to_string();
    assert!(imports.contains(r#""wasi:http/outgoing-handler@0.2."#), "{imports}");
    let shown = json!({
        "wasm": "probe.wasm", "sha256": sha256, "imports": null,
        "fuel": 5_000_000, "memory": 256 * MIB, "deadline": "5s",
        "state": "both", "tick": "1m", "allow-http": ["http://127.0.0.1"],
    });
    assert_eq!(report["stages"]["p"]["s"], shown);

    project.edit("name = 't'", "name = 't'\nallow-http = 'http://127.0.0.1'");
    let ended = project.call(&["check"]).expect(0).printed(&sha256).printed("wasi:http (");
    let ended = ended.printed("fuel 5000000,").printed("shared as `both`").printed("every 1m");
    let ended = ended.printed("http     http://127.0.0.1\n").printed("http     not used");
    ended.logged("stage `t` has `allow-http`, and does not import `wasi:http`");
}
