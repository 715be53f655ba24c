//! The configs of `examples/earthquakes`, as they are shipped.

use std::fs;
use std::io::{self, Write};

use serde_json::Value;

use super::{lines, wait_for_outcomes};
use crate::support::mosquitto::Mosquitto;
use crate::support::{Process, Project, json_lines, repo};

const ENVELOPES: &str = "fleet/edge/quakes";

#[test]
fn the_sample_gives_its_three_strong_events() {
    relay(&fs::read_to_string(repo("examples/earthquakes/sample.jsonl")).unwrap(), 3);
}

#[test]
fn a_week_of_events_gives_its_85_strong_ones() {
    let places = ["..", "../.."].map(|up| repo(&format!("{up}/shared/data/earthquakes.jsonl")));
    let events = match places.iter().find(|path| path.exists()) {
        Some(path) => fs::read_to_string(path).unwrap(),
        None => {
            // The harness would capture `eprintln!`, and hide it when the test passes.
            let note = "note: ../shared/data/earthquakes.jsonl is absent; using generated events\n";
            io::stderr().write_all(note.as_bytes()).unwrap();
            generated_week()
        }
    };
    relay(&events, 85);
}

/// Every twentieth event is strong.
fn generated_week() -> String {
    let event = |n: u64| {
        let hundredths = if n % 20 == 19 { 450 + n / 20 * 2 } else { 449 - n * 7 % 450 };
        let (mag, time) = (hundredths as f64 / 100.0, 1_700_000_000_000 + n * 354_000);
        format!(
            r#"{{"type":"Feature","properties":{{"mag":{mag},"place":"{n}km W of Cañada Honda","time":{time},"felt":null,"rms":0.10,"type":"earthquake"}},"geometry":{{"type":"Point","coordinates":[-70.6200,-24.18,{n}]}},"id":"xx{n:08}"}}"#
        )
    };
    lines(&(0..1707).map(event).collect::<Vec<_>>())
}

fn relay(events: &str, strong_count: usize) {
    let is_strong = |line: &&str| {
        let event: Value = serde_json::from_str(line).unwrap();
        event["properties"]["mag"].as_f64().is_some_and(|magnitude| magnitude >= 4.5)
    };
    let strong: Vec<_> = events.lines().filter(is_strong).map(String::from).collect();
    assert_eq!(strong.len(), strong_count);

    let broker = Mosquitto::start();
    let (edge, core) = (copy_of_the_example(), copy_of_the_example());
    let key = edge.call(&["key", "-c", "edge.toml"]).expect(0).stdout();
    let start = |project: &Project, config| {
        let mut command = project.command(&["run", "-c", config, "--outcomes", "outcomes.jsonl"]);
        command.env("BROKER_URL", broker.url()).env("EDGE_KEY", key.trim());
        let node = Process::spawn(command);
        node.wait_for_log(" ready");
        node
    };
    let (edge_node, core_node) = (start(&edge, "edge.toml"), start(&core, "core.toml"));
    let capture = broker.subscribe(ENVELOPES);

    broker.publish_lines("quakes/raw", events);
    wait_for_outcomes(&edge, &edge_node, events.lines().count());
    edge_node.stop().expect(0);
    let outcomes = edge.outcomes();
    let count = |holds: fn(&Value) -> bool| outcomes.iter().filter(|one| holds(one)).count();
    assert_eq!(count(|one| one["outcome"] == "continue"), strong_count);
    assert_eq!(
        count(|one| one["outcome"] == "drop" && one["stage"] == "too-weak"),
        events.lines().count() - strong_count
    );

    let envelopes = capture.texts(strong_count);
    broker.publish_lines(ENVELOPES, lines(&envelopes));
    wait_for_outcomes(&core, &core_node, 2 * strong_count);
    assert_eq!(core_node.stop().expect(0).bytes, lines(&strong).as_bytes());
    let duplicates = vec!["duplicate_id"; strong_count];
    assert_eq!(core.reasons(), [vec!["continue"; strong_count], duplicates.clone()].concat());

    let core_node = start(&core, "core.toml");
    broker.publish_lines(ENVELOPES, lines(&envelopes));
    wait_for_outcomes(&core, &core_node, strong_count);
    assert_eq!(core_node.stop().expect(0).stdout(), "");
    assert_eq!(core.reasons(), duplicates);

    let stored = stored(&core);
    assert_eq!(stored, json_lines(&lines(&envelopes)));
    assert_eq!(
        stored.iter().map(|row| row["payload"].as_str().unwrap()).collect::<Vec<_>>(),
        strong
    );
}

fn copy_of_the_example() -> Project {
    let project = Project::empty();
    for name in ["edge.toml", "core.toml", "stages/threshold.wasm"] {
        project.write(name, fs::read(repo("examples/earthquakes").join(name)).unwrap());
    }
    project
}

fn stored(core: &Project) -> Vec<Value> {
    let ledger = rusqlite::Connection::open(core.path("data/core/ledger.db")).unwrap();
    let mut query = ledger.prepare("SELECT envelope FROM messages ORDER BY number").unwrap();
    let rows = query.query_map([], |row| row.get::<_, Vec<u8>>(0)).unwrap();
    rows.map(|row| serde_json::from_slice(&row.unwrap()).unwrap()).collect()
}
