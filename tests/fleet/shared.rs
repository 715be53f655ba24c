//! A shared input is acknowledged only when its destinations confirm.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::mqtt::{ACKNOWLEDGED, LOG_PACKETS, config, lines, numbers, probe};
use crate::support::mosquitto::Mosquitto;
use crate::support::sender::{address, post};
use crate::support::web::{Web, whole};
use crate::support::{Process, Project};

const FROM: &str = "[pipelines.p]\nfrom = [{ mqtt = '$share/g/in' }]\n";
const TO: &str = "to = { url = 'URL' }\n";
const BY_HOP: &str = "to = { pipeline = 'q' }\n[pipelines.q]\nto = { url = 'URL' }\n";
const COUNTS: &str = "[['count', 'n'], ['set-payload', '$last $payload']]";
const FAILS_ON_BAD: &str = "[['if-payload', 'bad', [['fail', 'no']]]]";
const HTTP: &str = "[http]\nlisten = '127.0.0.1:0'\n";

/// A broker, a node's folder, and a web server that is down at first.
struct Scene {
    broker: Mosquitto,
    web: Web,
    project: Project,
    taken: Arc<Mutex<Vec<String>>>,
}

impl Scene {
    fn new(rest: &str) -> Self {
        let (broker, web) = (Mosquitto::with_config(LOG_PACKETS), Web::start());
        let rest = format!("watch = false\n{}", rest.replace("URL", &web.url("/wrong")));
        let project = Project::new(&config(&broker, "5", &rest));
        web.answer(|_| whole("503 Service Unavailable", ""));
        Self { broker, web, project, taken: Arc::default() }
    }

    /// From now on the server takes what comes to a path that starts so.
    fn open(&self, path: &'static str) {
        let taken = self.taken.clone();
        self.web.answer(move |request| {
            if !request.target().starts_with(path) {
                return whole("503 Service Unavailable", "");
            }
            taken.lock().push(request.text().into());
            whole("200 OK", "")
        });
    }

    fn edit(&self, from: &str, to: &str) {
        let config = self.project.read("stagehost.toml");
        assert!(config.contains(from), "no {from:?} in {config}");
        self.project.write("stagehost.toml", config.replace(from, to));
    }

    #[track_caller]
    fn wait_until_paused(&self, node: &Process) {
        node.wait_for("it pauses", || self.project.status()["pipelines"]["p"]["paused"] == true);
    }

    #[track_caller]
    fn taken(&self, node: &Process, count: usize) -> Vec<String> {
        node.wait_for(&format!("{count} are taken"), || self.taken.lock().len() >= count);
        self.taken.lock().clone()
    }

    #[track_caller]
    fn assert_nothing_is_settled(&self) {
        assert_eq!(self.broker.log().matches(ACKNOWLEDGED).count(), 0);
        assert_eq!(["outbox", "keys", "dead_letters"].map(|it| self.rows(it)), [0; 3]);
        assert_eq!(self.project.reasons(), [""; 0]);
    }

    fn rows(&self, table: &str) -> i64 {
        self.project.query(&format!("SELECT count(*) FROM {table}"))
    }
}

#[test]
fn an_outage_is_waited_out_with_nothing_acknowledged() {
    for to in [TO, BY_HOP] {
        let scene = Scene::new(&format!("{FROM}{to}"));
        let (node, sent) = (scene.project.start(), numbers(200));
        scene.broker.publish_lines("in", lines(&sent));
        node.wait_for("it has tried thrice", || scene.web.received().len() >= 3);
        node.wait_for_log("its messages wait unacknowledged");
        scene.wait_until_paused(&node);
        scene.assert_nothing_is_settled();

        scene.open("/");
        scene.broker.wait_for_log(ACKNOWLEDGED, 200);
        assert_eq!(scene.taken(&node, 200), sent);
        assert_eq!(scene.project.status()["pipelines"]["p"]["paused"], false);
        node.stop().expect(0);
    }
}

#[test]
fn a_stop_during_an_outage_leaves_no_trace() {
    for (to, is_silent) in [(TO, false), (BY_HOP, false), (TO, true)] {
        let scene = Scene::new(&format!("{FROM}{to}{}", probe(COUNTS)));
        if is_silent {
            scene.web.answer(|_| String::new());
        }
        let node = scene.project.start();
        scene.broker.publish_lines("in", "a\nb\nc\n");
        scene.wait_until_paused(&node);
        let log = node.stop().expect(0).logged("will come again").log;
        assert!(!log.contains("wait in the ledger"), "{log}");
        scene.assert_nothing_is_settled();

        scene.open("/");
        let node = scene.project.start();
        assert_eq!(scene.taken(&node, 3), ["1 a", "2 b", "3 c"]);
    }
}

#[test]
fn what_is_confirmed_before_an_outage_is_acknowledged_at_a_stop() {
    let scene = Scene::new(&format!("{FROM}{TO}"));
    scene.web.answer(|it| whole(if it.text() == "c" { "503 Away" } else { "200 OK" }, ""));
    scene.project.start().stop().expect(0);
    scene.broker.publish_lines("in", "a\nb\nc\nd\n");
    let node = scene.project.start();
    scene.wait_until_paused(&node);
    node.stop().expect(0);
    assert_eq!(scene.project.reasons(), ["continue"; 2]);

    scene.open("/");
    assert_eq!(scene.taken(&scene.project.start(), 2), ["c", "d"]);
}

#[test]
fn a_reload_mends_a_wrong_address() {
    for (workers, to) in [(1, TO), (1, BY_HOP), (3, TO)] {
        let scene = Scene::new(&format!("{FROM}concurrency = {workers}\n{to}{}", probe(COUNTS)));
        scene.open("/right");
        let (node, sent) = (scene.project.start(), numbers(100));
        scene.broker.publish_lines("in", lines(&sent));
        scene.wait_until_paused(&node);
        scene.edit("/wrong", "/right");
        scene.project.reload();

        let part = |line: &String, at| line.split(' ').nth(at).unwrap().parse::<usize>().unwrap();
        let all = |at| scene.taken.lock().iter().map(|it| part(it, at)).collect::<BTreeSet<_>>();
        node.wait_for("all have arrived", || all(1).len() == sent.len());
        node.stop().expect(0);
        // What the stage wrote for the messages that were given back is gone.
        let counts = all(0);
        assert_eq!(counts, (1..=counts.len()).collect());
        assert_eq!(["outbox", "dead_letters"].map(|it| scene.rows(it)), [0; 2]);
        assert!(scene.project.reasons().iter().all(|reason| reason == "continue"));
    }
}

#[test]
fn a_reload_that_mends_nothing_ends_too() {
    let scene = Scene::new(&format!("{FROM}{TO}"));
    let node = scene.project.start();
    scene.broker.publish_lines("in", "a\nb\n");
    scene.wait_until_paused(&node);
    scene.edit("/wrong", "/still-wrong");
    scene.project.reload();
    node.wait_for("it tries the new address", || {
        scene.web.received().iter().any(|it| it.target() == "/still-wrong")
    });
    scene.assert_nothing_is_settled();
    scene.open("/");
    node.wait_for("both arrive", || {
        ["a", "b"].iter().all(|it| scene.taken.lock().contains(&it.to_string()))
    });
}

#[test]
fn a_destination_has_its_attempts_and_then_the_next_message_has() {
    let scene = Scene::new(&format!("{FROM}retry = {{ attempts = 3, backoff = '1ms' }}\n{TO}"));
    scene.web.answer(|it| whole(if it.text() == "fine" { "200 OK" } else { "503 Away" }, ""));
    let node = scene.project.start();
    scene.broker.publish_lines("in", "a\nb\nfine\n");
    scene.broker.wait_for_log(ACKNOWLEDGED, 3);
    node.stop().expect(0);
    let tries: Vec<_> = scene.web.received().iter().map(|it| it.text().to_owned()).collect();
    assert_eq!(tries, ["a", "a", "a", "b", "b", "b", "fine"]);
    assert_eq!(scene.project.reasons(), ["unreachable", "unreachable", "continue"]);
    assert_eq!(["outbox", "dead_letters"].map(|it| scene.rows(it)), [0, 2]);
}

#[test]
fn a_stage_is_tried_again_in_place() {
    let retry = "retry = { attempts = 3, backoff = '1h' }\n";
    let scene = Scene::new(&format!("{FROM}{retry}{TO}{}", probe(FAILS_ON_BAD)));
    scene.open("/");
    let node = scene.project.start();
    scene.broker.publish_lines("in", "bad\ngood\n");
    scene.wait_until_paused(&node);
    node.stop().expect(0).logged("it will be tried again");
    scene.assert_nothing_is_settled();
    assert_eq!(*scene.taken.lock(), [""; 0]);

    let node = scene.project.start();
    scene.wait_until_paused(&node);
    scene.edit("'1h'", "'1ms'");
    scene.project.reload();
    scene.broker.wait_for_log(ACKNOWLEDGED, 2);
    node.stop().expect(0);
    assert_eq!(scene.project.reasons()[..2], ["stage_error", "continue"]);
    assert_eq!(scene.rows("outbox"), 0);
}

#[test]
fn a_waiting_caller_is_refused() {
    let from = FROM.replace("}]", "}, { http = { public = true } }]");
    let front = "[pipelines.front]\nfrom = { http = { public = true } }\nto = { pipeline = 'p' }\n";
    let scene = Scene::new(&format!("{HTTP}{front}{from}{TO}"));
    let node = scene.project.start();
    node.wait_for("it listens", || scene.project.status()["ready"] == true);
    let ask = |pipeline: &str, body: &str| {
        post(address(&scene.project), &format!("/pipelines/{pipeline}"), &[], body)
    };
    for is_behind_others in [false, true] {
        if is_behind_others {
            scene.broker.publish("in", "shared");
            scene.wait_until_paused(&node);
        }
        for pipeline in ["p", "front"] {
            let answer = ask(pipeline, "refused");
            assert!(answer.status == 503 && answer.body.contains("unreachable"), "{}", answer.body);
        }
    }
    assert_eq!(scene.rows("outbox"), 0);

    scene.open("/");
    scene.broker.wait_for_log(ACKNOWLEDGED, 1);
    assert_eq!(ask("front", "taken").status, 200);
    assert_eq!(*scene.taken.lock(), ["shared", "taken"]);
}

#[test]
fn a_caller_whose_stage_fails_is_refused_and_not_made_to_wait() {
    let from = FROM.replace("}]", "}, { http = { public = true } }]");
    let scene = Scene::new(&format!("{HTTP}{from}retry.backoff = '1h'\n{}", probe(FAILS_ON_BAD)));
    let node = scene.project.start();
    node.wait_for("it listens", || scene.project.status()["ready"] == true);
    let ask = |body| post(address(&scene.project), "/pipelines/p", &[], body).status;
    assert_eq!([ask("bad"), ask("good")], [422, 200]);
    assert_eq!(["outbox", "dead_letters"].map(|it| scene.rows(it)), [0; 2]);
}

#[test]
fn rows_of_an_earlier_config_go_first() {
    let scene = Scene::new(&format!("{}{TO}", FROM.replace("$share/g/", "")));
    let node = scene.project.start();
    scene.broker.publish_lines("in", "a\nb\n");
    scene.broker.wait_for_log(ACKNOWLEDGED, 2);
    node.stop().expect(0);

    scene.edit("'in'", "'$share/g/in'");
    let node = scene.project.start();
    scene.broker.publish_lines("in", "c\nd\n");
    scene.wait_until_paused(&node);
    assert_eq!((scene.rows("outbox"), scene.broker.log().matches(ACKNOWLEDGED).count()), (2, 2));
    scene.open("/");
    assert_eq!(scene.taken(&node, 4), ["a", "b", "c", "d"]);
}

#[test]
fn a_stop_keeps_what_no_input_could_bring_again() {
    let beside = FROM.replace("}]", "}, 'stdin']");
    let before = format!("[pipelines.front]\nfrom = 'stdin'\nto = {{ pipeline = 'p' }}\n{FROM}");
    for from in [beside, before] {
        let scene = Scene::new(&format!("{from}{TO}"));
        let mut node = scene.project.start();
        node.send("typed\n");
        scene.wait_until_paused(&node);
        node.stop().expect(0);
        assert_eq!(scene.rows("outbox"), 1);

        scene.open("/");
        assert_eq!(scene.taken(&scene.project.start(), 1), ["typed"]);
    }
}

#[test]
fn a_reload_gives_back_the_passes_of_a_rate_limit_and_the_rows_of_children() {
    let limit = "builtin = 'rate-limit'\nconfig = { max = 30, window = '1h' }";
    let stages = format!(
        "[[pipelines.p.stages]]\nname = 'limit'\n{limit}\n{}\n\
         [[pipelines.p.stages]]\nname = 'keep'\nbuiltin = 'store'\nconfig.priority = 2\n",
        probe("[['emit', 'child of $payload'], ['flush']]")
    );
    let to = "to = { url = 'URL' }\n";
    let scene = Scene::new(&format!("{FROM}{to}{stages}"));
    // The first child is confirmed, and then its parent is not.
    let taken = scene.taken.clone();
    scene.web.answer(move |request| match request.target() == "/right" {
        true => {
            taken.lock().push(request.text().into());
            whole("200 OK", "")
        }
        false => whole(if request.text() == "child of 0" { "200 OK" } else { "503 Away" }, ""),
    });
    let node = scene.project.start();
    scene.broker.publish_lines("in", lines(&numbers(30)));
    scene.wait_until_paused(&node);
    scene.edit("/wrong", "/right");
    scene.project.reload();
    scene.broker.wait_for_log(ACKNOWLEDGED, 30);
    node.stop().expect(0);
    assert_eq!(BTreeSet::from_iter(scene.taken.lock().iter()).len(), 60);
    assert_eq!(scene.rows("messages"), 60);
}

#[test]
fn a_pipeline_that_is_renamed_during_an_outage_strands_nothing_in_its_session() {
    let scene = Scene::new(&format!("{FROM}{TO}"));
    let node = scene.project.start();
    scene.broker.publish_lines("in", lines(&numbers(50)));
    scene.wait_until_paused(&node);
    scene.edit("pipelines.p", "pipelines.renamed");
    scene.project.reload();
    scene.broker.wait_for_log(ACKNOWLEDGED, 50);
    assert_eq!(["outbox", "dead_letters"].map(|it| scene.rows(it)), [0, 50]);
}

#[test]
fn a_slow_reload_takes_nothing_from_a_pipeline_that_it_does_not_wait_for() {
    let slow = "[pipelines.slow]\nfrom = 'stdin'\nkind = 'old'\n\
                [[pipelines.slow.stages]]\nname = 'work'\nwasm = 'probe.wasm'\n\
                config.process = [['log', 'warn', 'at work'], ['sleep', 3000]]\n";
    let scene = Scene::new(&format!("{FROM}{TO}{slow}"));
    let mut node = scene.project.start();
    scene.broker.publish("in", "waits");
    scene.wait_until_paused(&node);
    scene.edit("'old'", "'new'");
    node.send("x\n");
    node.wait_for_log("at work");
    scene.project.reload();
    assert!(!node.log().contains("will come again"), "{}", node.log());
}
