//! A release's data folder: every kind of row is read back, or acted on.

use std::net::SocketAddr;

use serde_json::{Value, json};

use super::{Release, assert_kept, releases};
use crate::support::mosquitto::Mosquitto;
use crate::support::sender::{Answer, address, post};
use crate::support::{Process, json_lines};

#[test]
fn no_table_is_empty() {
    for Release { project, .. } in releases() {
        let ledger = rusqlite::Connection::open(project.path("data/ledger.db")).unwrap();
        let mut tables =
            ledger.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").unwrap();
        let tables = tables.query_map([], |row| row.get::<_, String>(0)).unwrap();
        let tables: Vec<_> = tables.map(Result::unwrap).collect();
        assert!(tables.contains(&"outbox".into()), "{tables:?}");
        for table in tables {
            assert!(project.query(&format!("SELECT count(*) FROM {table}")) > 0, "{table}");
        }
    }
}

#[test]
fn commands_say_of_it_what_its_release_said() {
    for release in releases() {
        for answer in release.facts["answers"].as_array().unwrap() {
            let command = answer["command"].as_array().unwrap();
            let command: Vec<_> = command.iter().map(|word| word.as_str().unwrap()).collect();
            let lines = release.ask(&command);
            assert!(!lines.is_empty(), "{command:?}");
            assert_kept(&answer["lines"], &lines.into(), &command.join(" "));
        }
    }
}

#[test]
fn a_node_goes_on_where_its_release_stopped() {
    for mut release in releases() {
        let broker = Mosquitto::with_config("log_type all");
        let fleet = broker.subscribe("fleet/#");
        release.env.insert("MQTT_URL".into(), broker.url());
        let process = release.spawn(&["run"]);
        process.wait_for_log(" ready");
        let node = Running { at: address(&release.project), release: &release, process };

        node.sends_what_was_waiting();
        assert_eq!(json_lines(&fleet.texts(1)[0])[0]["payload"], "waiting");
        // Under another client id, a broker would keep the old session's messages for nobody.
        let client = release.facts["mqtt_client"].as_str().unwrap();
        broker.wait_for_log(&format!("{client} old/#"), 1);
        node.knows_what_it_has_seen();
        node.has_its_state_and_versions();
        node.replays_its_dead_letters();
        node.goes_on_with_its_actions();
        node.process.stop().expect(0);
        assert_eq!(release.project.query("SELECT count(*) FROM outbox"), 0);
        release.call(&["ledger", "verify"]).printed("0 invalid, 0 unsigned, 0 unknown_sender");
    }
}

struct Running<'r> {
    release: &'r Release,
    process: Process,
    at: SocketAddr,
}

impl Running<'_> {
    fn post(&self, path: &str, header: &[&str], body: impl ToString) -> Answer {
        post(
            self.at,
            path,
            &[&["authorization: Bearer fixture"], header].concat(),
            body.to_string(),
        )
    }

    #[track_caller]
    fn give(&self, pipeline: &str, body: impl ToString) -> String {
        self.post(&format!("/pipelines/{pipeline}"), &[], body).verdict()
    }

    #[track_caller]
    fn await_file(&self, name: &str, text: &str) {
        let holds = || self.release.project.read(name) == text;
        self.process.wait_for(&format!("{name} has {text:?}"), holds);
    }

    /// The bodies of the requests for `path`, once there are `count`.
    #[track_caller]
    fn posted(&self, path: &str, count: usize) -> Vec<String> {
        let bodies = || -> Vec<String> {
            let all = self.release.web.received();
            all.iter().filter(|it| it.target() == path).map(|it| it.text().into()).collect()
        };
        self.process.wait_for(&format!("{path} has {count} requests"), || bodies().len() >= count);
        bodies()
    }

    fn sends_what_was_waiting(&self) {
        assert_eq!(self.posted("/down", 2), ["first", "second"]);
        self.await_file("out/retry.jsonl", "bad\nbehind\n");
        let gossip = json_lines(&self.posted("/mesh/message", 1)[0]);
        assert_eq!(Vec::from_iter(gossip.iter().map(|it| &it["content_key"])), ["queued"]);
    }

    fn knows_what_it_has_seen(&self) {
        let envelopes = |name| self.release.envelopes(name);
        for envelope in envelopes("seen").lines() {
            assert_eq!(self.give("intake", envelope), "200 duplicate_id");
        }
        for envelope in envelopes("batch").lines() {
            assert_eq!(self.give("intake", envelope), "200 continue");
        }
        // Its mark is pruned, and by now its window is wide: only the horizon tells.
        assert_eq!(self.give("recent", envelopes("old")), "202 too_old");
        assert_eq!(self.give("enrol", envelopes("impostor")), "403 invalid_signature");
        assert_eq!(self.give("enrol", envelopes("sensor")), "200 continue");
        for key in ["short", &"long".repeat(50)] {
            assert_eq!(self.give("once", json!({ "key": key })), "200 duplicate_content");
        }
        assert_eq!(self.give("once", json!({ "key": "new" })), "200 continue");
        assert_eq!(self.give("news", json!({ "key": "gossiped" })), "200 content_exists");
        assert_eq!(self.give("news", json!({ "key": "new" })), "200 continue");
    }

    fn has_its_state_and_versions(&self) {
        for key in ["lasting", "long", "brief"] {
            self.give("state", json!([["state-get", key], ["set-payload", "$last"]]));
        }
        self.await_file("out/state.jsonl", "a 2\nb 3\nnull 4\n");
        // The refused version would obey this.
        assert_eq!(self.give("guarded", json!([["drop", "by_the_refused"]])), "200 continue");
        let stage = &self.release.project.status()["pipelines"]["guarded"]["stages"][0];
        assert_eq!(stage["rollback"]["refused"], self.release.facts["env"]["PROBE_SHA256"]);
    }

    fn replays_its_dead_letters(&self) {
        let letters = self.release.ask(&["dlq", "list"]);
        let (_, old) = letters.split_last().expect("`recent` has just added one");
        let numbers: Vec<_> = old.iter().map(|letter| letter["number"].to_string()).collect();
        let numbers: Vec<_> = numbers.iter().map(String::as_str).collect();
        self.release.call(&[&["dlq", "replay"], &numbers[..]].concat());
        let mut posted = self.posted("/picky", 2);
        posted.sort();
        assert_eq!(posted, ["bad", "unwanted"]);
        self.await_file("out/recent.jsonl", "old\n");
        assert_eq!(self.release.project.status()["dead_letters"], 1);

        // The replay has joined the tree that the release began.
        let id = old.last().unwrap()["id"].as_str().unwrap();
        let copy = || self.release.ask(&["lineage", id])[1]["stages"][1]["copies"][0].clone();
        self.process.wait_for("its copy is completed", || copy()["state"] == "completed");
    }

    fn goes_on_with_its_actions(&self) {
        let list = |filter: &[&str]| self.release.ask(&[&["invocations"], filter].concat());
        self.process.wait_for("none is pending", || list(&["--status", "pending"]).is_empty());
        let saga = list(&["--action", "shop.fulfil"]).remove(0);
        assert_eq!(saga["status"], "completed");
        assert_eq!(saga["result"]["shop.order"], 2, "its first step has not run again");
        let call = &list(&["--action", "shop.ship"])[0]["adapters"][0];
        assert_kept(&json!({ "status": "succeeded", "attempts": 2 }), call, "its adapter");
        assert_eq!(self.posted("/carrier", 1).len(), 1);

        let order = |header: &[&str], name: &str| -> Value {
            let parameters = format!(r#"{{"order": "{name}", "amount": 500}}"#);
            self.post("/invoke/shop.order", header, parameters).json()
        };
        assert_eq!(order(&["idempotency-key: first"], "o-1")["id"], list(&[])[0]["id"]);
        assert_eq!(order(&[], "o-1")["reason"], "illegal_transition");
        assert_eq!(order(&[], "o-4")["result"], 3);
        let costs = self.release.ask(&["costs", "--action", "shop.order"]);
        assert_kept(&json!([{ "invocations": 7, "price": 0.75 }]), &costs.into(), "the costs");
    }
}
