//! The routes for operators. Every scrape here must pass `promtool`.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::mosquitto::Mosquitto;
use crate::support::sender::{Answer, Sender, address, get, post};
use crate::support::web::{Web, whole};
use crate::support::{Process, Project, Signal, repo, wait_until};

const CONFIG: &str = "stagehost.toml";
const OPERATOR: &str = "authorization: Bearer ops";
const CLIENT: &str = "authorization: Bearer app";
/// Its stage runs each payload as a script.
const SCRIPTED: &str = "[pipelines.p]\nfrom = ['stdin', 'http']\nto = 'stdout'\n\
                        [[pipelines.p.stages]]\nname = 's'\nwasm = 'probe.wasm'\n";

fn config(rest: &str) -> String {
    format!(
        "node.name = 'edge'\nnode.watch = false\nhttp.listen = '127.0.0.1:0'\n\
         clients.ops = {{ token = 'ops', permissions = ['operate'] }}\n\
         clients.app = {{ token = 'app', permissions = ['other'] }}\n{rest}"
    )
}

struct Watched {
    node: Process,
    project: Project,
    at: SocketAddr,
}

impl Watched {
    fn new(rest: &str) -> Self {
        Self::start(Project::new(&config(rest)))
    }

    fn start(project: Project) -> Self {
        let node = project.spawn();
        node.wait_for_log("listening on");
        Self { at: address(&project), node, project }
    }

    fn get(&self, path: &str, header: &str) -> Answer {
        let header = if header.is_empty() { "accept: */*" } else { header };
        get(self.at, path, &[header])
    }

    /// Sends lines, and waits until that many more messages have ended.
    fn feed(&mut self, lines: &str) {
        let count = self.project.outcomes().len() + lines.lines().count();
        self.node.send(lines);
        self.node.wait_for("all have ended", || self.project.outcomes().len() == count);
    }

    fn reload(&self, rest: &str) {
        self.project.write(CONFIG, config(rest));
        self.project.reload();
    }

    #[track_caller]
    fn scrape(&self) -> Scrape {
        let answer = self.get("/metrics", OPERATOR);
        assert!(answer.head.contains("content-type: text/plain; version=0.0.4"), "{answer:?}");
        let unpacked = repo("target/tools/promtool");
        let mut command =
            Command::new(if unpacked.exists() { unpacked } else { "promtool".into() });
        command.args(["check", "metrics"]);
        let mut promtool = Process::spawn(command);
        promtool.send(&answer.body);
        let verdict = promtool.finish().expect(0);
        assert_eq!(verdict.stdout() + &verdict.log, "");
        let scrape = Scrape(answer.body);
        let mut series: Vec<_> = scrape.series("").map(|(series, _)| series).collect();
        series.sort_unstable();
        assert!(series.windows(2).all(|pair| pair[0] != pair[1]), "a repeat in {}", scrape.0);
        scrape
    }

    #[track_caller]
    fn scrape_when(&self, series: &str, value: f64) -> Scrape {
        self.node.wait_for(&format!("{series} is {value}"), || {
            Scrape(self.get("/metrics", OPERATOR).body).find(series) == Some(value)
        });
        self.scrape()
    }
}

struct Scrape(String);

impl Scrape {
    fn series(&self, start: &str) -> impl Iterator<Item = (&str, f64)> {
        let lines = self.0.lines().filter(move |it| it.starts_with(start) && !it.starts_with('#'));
        lines.map(|it| it.rsplit_once(' ').unwrap()).map(|(name, it)| (name, it.parse().unwrap()))
    }

    /// `series` lacks `stagehost_`, and has `'` for `"`.
    fn find(&self, series: &str) -> Option<f64> {
        let series = format!("stagehost_{}", series.replace('\'', "\""));
        self.series(&series).find(|(name, _)| *name == series).map(|(_, value)| value)
    }

    #[track_caller]
    fn get(&self, series: &str) -> f64 {
        self.find(series).unwrap_or_else(|| panic!("no {series} in {}", self.0))
    }

    #[track_caller]
    fn has(&self, wanted: &[(&str, u32)]) {
        for (series, value) in wanted {
            assert_eq!(self.get(series), f64::from(*value), "{series}");
        }
    }
}

#[test]
fn probes_are_open_and_all_else_is_for_operators() {
    let watched = Watched::new(SCRIPTED);
    watched.node.wait_for_log(" ready");
    for path in ["/healthz", "/readyz"] {
        let answer = watched.get(path, "");
        assert_eq!((answer.status, &*answer.body), (200, "ok\n"));
    }
    for path in ["/metrics", "/status"] {
        let senders = ["", "authorization: Bearer wrong", CLIENT, OPERATOR];
        assert_eq!(senders.map(|it| watched.get(path, it).status), [401, 401, 403, 200]);
        assert_eq!(post(watched.at, path, &[OPERATOR], "").status, 405);
    }
    let status = watched.get("/status", OPERATOR);
    assert!(status.head.contains("cache-control: no-store"), "{status:?}");
    assert_eq!(status.json()["pipelines"], watched.project.status()["pipelines"]);

    watched.project.write(CONFIG, config(SCRIPTED).replace("['operate']", "[]"));
    watched.project.reload();
    assert_eq!(watched.get("/metrics", OPERATOR).verdict(), "403 forbidden");
}

#[test]
fn it_counts_each_message_and_what_each_stage_spent() {
    let mut watched = Watched::new(SCRIPTED);
    watched.node.wait_for_log(" ready");
    let outcomes = ["continue", "drop", "fail"];
    let ended = outcomes.map(|it| format!("messages_total{{pipeline='p',outcome='{it}'}}"));
    let calls =
        outcomes.map(|it| format!("stage_calls_total{{pipeline='p',stage='s',outcome='{it}'}}"));
    let first = watched.scrape();
    assert_eq!(ended.each_ref().map(|it| first.get(it)), [0.0; 3]);

    let (drop, trap) = ("[[\"drop\", \"cold\"]]\n", "[[\"trap\"]]\n");
    watched.feed(&format!("[[\"sleep\", 40]]\n{drop}{drop}{trap}a\n[[\"leak\", 9000000]]\n"));
    let scrape = watched.scrape_when(&ended[0], 3.0);
    assert_eq!([ended, calls].map(|it| it.map(|it| scrape.get(&it))), [[3.0, 2.0, 1.0]; 2]);
    let sha256 = watched.project.status()["pipelines"]["p"]["stages"][0]["sha256"].take();
    scrape.has(&[
        ("inputs_total{pipeline='p'}", 6),
        ("queue_messages{pipeline='p'}", 0),
        ("stage_stops_total{pipeline='p',stage='s',outcome='drop',reason='cold'}", 2),
        ("stage_stops_total{pipeline='p',stage='s',outcome='fail',reason='trap'}", 1),
        ("stage_restarts_total{pipeline='p',stage='s'}", 1),
        ("stage_duration_seconds_count{pipeline='p',stage='s'}", 6),
        ("stage_duration_seconds_bucket{pipeline='p',stage='s',le='+Inf'}", 6),
        (&format!("stage_info{{pipeline='p',stage='s',file='probe.wasm',sha256={sha256}}}"), 1),
        ("copies_sent_total{pipeline='p',destination='stdout'}", 3),
        ("connection_up{pipeline='p',connection='stdin',direction='in'}", 1),
        ("dead_letters{pipeline='p'}", 1),
        ("ready", 1),
        (&format!("build_info{{version='{}',node='edge'}}", env!("CARGO_PKG_VERSION")), 1),
    ]);
    assert!(scrape.get("stage_duration_seconds_bucket{pipeline='p',stage='s',le='0.03'}") < 6.0);
    assert!(scrape.get("stage_duration_seconds_sum{pipeline='p',stage='s'}") >= 0.04);
    assert!(scrape.get("stage_memory_bytes{pipeline='p',stage='s'}") >= 9e6);
    assert!(scrape.get("stage_fuel_total{pipeline='p',stage='s'}") > 0.0);
    assert_eq!(scrape.find("stage_fuel_total{pipeline='p',stage='notify'}"), None);
    assert!((1.0..scrape.get("ledger_limit_bytes")).contains(&scrape.get("ledger_bytes")));
    assert!(scrape.series("process_cpu_seconds_total").any(|(_, seconds)| seconds > 0.0));
    #[cfg(target_os = "linux")]
    assert!(scrape.series("process_resident_memory_bytes").any(|(_, bytes)| bytes > 1e6));

    let _idle = [(); 3].map(|()| Sender::connect(watched.at));
    watched.scrape_when("http_connections", 4.0);
    watched.project.call(&["dlq", "delete", "--all"]).expect(0);
    let left = [("dead_letters{pipeline='p'}", 0), ("dead_lettered_total{pipeline='p'}", 1)];
    watched.scrape().has(&left);
}

#[test]
fn invented_and_hostile_reasons_make_few_and_harmless_labels() {
    let mut watched = Watched::new(SCRIPTED);
    let hostile = ["a\"} 1\nforged{b=\"\\", "\u{1b}[2J\r\u{202e}", "\t", "\\t", &"é".repeat(9999)];
    let reasons = hostile.map(String::from).into_iter().chain((0..995).map(|n| n.to_string()));
    watched.feed(&reasons.map(|it| format!("{}\n", json!([["drop", it]]))).collect::<String>());
    let scrape = watched.scrape_when("messages_total{pipeline='p',outcome='drop'}", 1000.0);
    let stops: Vec<_> = scrape.series("stagehost_stage_stops_total").collect();
    assert_eq!(stops.iter().map(|(_, count)| count).sum::<f64>(), 1000.0);
    assert!(stops.len() <= 33 && stops.iter().all(|(name, _)| name.len() < 400), "{stops:?}");
    let stop =
        |it| format!("stage_stops_total{{pipeline='p',stage='s',outcome='drop',reason='{it}'}}");
    scrape.has(&[
        (&stop(r#"a\"} 1\nforged{b=\"\\"#), 1),
        (&stop(r"\\u{1b}[2J\\r\\u{202e}"), 1),
        (&stop(r"\\t"), 2),
        (&stop("other"), 968),
    ]);
    assert!(!scrape.0.contains(|c: char| c.is_control() && c != '\n'));
}

#[test]
fn series_leave_with_their_stage_or_pipeline_and_reloads_are_counted() {
    let round = |n: u32| {
        format!(
            "pipelines.p = {{ from = 'stdin', to.pipeline = 'next{n}', stages = [{{ name = 'gate{n}', \
             wasm = 'probe.wasm' }}] }}\npipelines.next{n}.to = 'stdout'"
        )
    };
    let mut watched = Watched::new(&round(0));
    let mut sizes = Vec::new();
    for n in 1..4 {
        watched.reload(&round(n));
        watched.feed("[[\"drop\", \"no\"]]\n");
        let scrape = watched.scrape_when("messages_total{pipeline='p',outcome='drop'}", n.into());
        assert!(["gate", "next"].iter().all(|it| !scrape.0.contains(&format!("{it}{}", n - 1))));
        sizes.push(scrape.series("").count());
    }
    assert_eq!(sizes, [sizes[0]; 3]);
    let hop = watched.project.status()["pipelines"]["p"]["connections"][1].take();
    assert_eq!([&hop["stage"], &hop["pipeline"]], ["notify", "next3"]);

    watched.project.write(CONFIG, config("nonsense = 1"));
    watched.project.call(&["reload"]).expect(2);
    watched.scrape().has(&[
        ("reloads_total{result='ok'}", 3),
        ("reloads_total{result='failed'}", 1),
        ("last_reload_successful", 0),
    ]);
}

#[test]
fn an_outage_shows_as_a_connection_that_is_down_and_an_outbox_that_ages() {
    let web = Web::start();
    web.answer(|_| whole("503 Busy", ""));
    let mut watched = Watched::new(&format!(
        "[pipelines.p]\nfrom = 'stdin'\nto = {{ url = '{}', name = 'hook' }}\nretry.max-backoff = '200ms'",
        web.url("/")
    ));
    let of_hook = |name| format!("{name}{{pipeline='p',destination='hook'}}");
    let [rows, age, sent] =
        ["outbox_messages", "outbox_age_seconds", "copies_sent_total"].map(of_hook);
    let up = "connection_up{pipeline='p',connection='hook',direction='out'}";
    watched.node.send("a\nb\n");
    watched.scrape_when(up, 0.0);
    let before = watched.scrape_when(&rows, 2.0).get(&age);
    watched.node.send("c\n");
    let scrape = watched.scrape_when(&rows, 3.0);
    assert!(0.0 < before && before < scrape.get(&age) && scrape.get(&sent) == 0.0);

    web.answer(|_| whole("200 OK", ""));
    watched.scrape_when(&rows, 0.0).has(&[(&age, 0), (&sent, 3), (up, 1)]);
}

#[test]
fn a_message_that_waits_for_a_retry_shows_at_its_stage() {
    let retrying = SCRIPTED.replace("to =", "on-error = 'retry'\nretry.backoff = '1h'\nto =");
    let mut watched = Watched::new(&retrying);
    watched.node.send("[[\"fail\", \"not yet\"]]\n");
    let scrape = watched.scrape_when("stage_waiting_messages{pipeline='p',stage='s'}", 1.0);
    assert!(scrape.get("stage_waiting_age_seconds{pipeline='p',stage='s'}") > 0.0);
}

#[test]
fn a_shadow_s_disagreements_are_counted() {
    // Each instance draws its own number.
    let mut watched = Watched::new(&format!("{SCRIPTED}shadow = 'probe.wasm'"));
    for (line, count) in [("same", 1.0), (r#"[["random", 16], ["set-payload", "$last"]]"#, 2.0)] {
        watched.feed(&format!("{line}\n"));
        watched.scrape_when("shadow_comparisons_total{pipeline='p',stage='s'}", count);
    }
    watched.scrape().has(&[("shadow_disagreements_total{pipeline='p',stage='s'}", 1)]);
}

#[track_caller]
fn assert_alive_and_unready(watched: &Watched) {
    let (health, ready) = (watched.get("/healthz", ""), watched.get("/readyz", ""));
    assert_eq!((health.status, ready.status, &*ready.body), (200, 503, "not ready\n"));
}

#[test]
fn a_node_is_not_ready_before_its_inputs_are_open() {
    let mut broker = Mosquitto::start();
    broker.stop();
    let rest = format!("brokers.site.url = '{}'\npipelines.p.from.mqtt = 'in'", broker.url());
    let watched = Watched::new(&rest);
    let up = "connection_up{pipeline='p',connection='mqtt:site',direction='in'}";
    assert_alive_and_unready(&watched);
    watched.scrape_when(up, 0.0).has(&[("ready", 0)]);
    broker.restart();
    wait_until("it is ready", || watched.get("/readyz", "").status == 200);
    watched.scrape().has(&[(up, 1), ("ready", 1)]);
}

#[test]
fn a_draining_node_is_not_ready_takes_nothing_and_still_shows_its_queue() {
    let mut watched = Watched::new(&format!("node.drain = '1h'\n{SCRIPTED}deadline = '1h'"));
    watched.node.send("[[\"log\", \"warn\", \"in hand\"], [\"sleep\", 500000]]\na\nb\n");
    watched.node.wait_for_log("in hand");
    watched.scrape_when("queue_messages{pipeline='p'}", 2.0);
    watched.node.signal(Signal::TERM);
    watched.node.wait_for("it drains", || {
        let status = watched.project.call(&["status", "--json"]).stdout();
        serde_json::from_str::<Value>(&status).is_ok_and(|it| it["state"] == "draining")
    });
    assert_alive_and_unready(&watched);
    assert_eq!(post(watched.at, "/pipelines/p", &[CLIENT], "").verdict(), "503 draining");
    watched.scrape().has(&[("ready", 0), ("queue_messages{pipeline='p'}", 2)]);
}

#[test]
fn a_node_is_not_ready_while_its_ledger_is_full() {
    let failing = format!("{SCRIPTED}config.process = [['fail', 'no']]");
    let mut watched = Watched::new(&failing);
    watched.feed(&format!("{}\n", "x".repeat(300_000)).repeat(4));
    watched.reload(&format!("node.max-ledger = '1MiB'\n{failing}"));
    watched.node.send("more\n");
    watched.scrape_when("pipeline_paused{pipeline='p'}", 1.0);
    assert_alive_and_unready(&watched);
    watched.project.call(&["dlq", "delete", "--all"]).expect(0);
    wait_until("it is ready again", || watched.get("/readyz", "").status == 200);
}
