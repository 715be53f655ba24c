//! The configs of `examples/fleet`, as they are shipped.

use std::collections::BTreeSet;
use std::fs;

use crate::support::nats::Nats;
use crate::support::{Process, Project, json_lines, repo};

fn shipped(name: &str) -> String {
    fs::read_to_string(repo("examples").join(name)).unwrap()
}

fn copy_of_the_example() -> Project {
    let project = Project::empty();
    for name in ["edge.toml", "core.toml", "partition.toml"] {
        project.write(name, shipped(&format!("fleet/{name}")));
    }
    project
}

fn spawn(project: &Project, args: &[&str], env: &[(&str, &str)]) -> Process {
    let mut command = project.command(args);
    command.envs(env.iter().copied());
    Process::spawn(command)
}

/// Runs `config` on two nodes, which differ in one variable.
fn start_two(config: &str, variable: &str, env: &[(&str, &str)]) -> [(Project, Process); 2] {
    let nodes = ["0", "1"].map(|value| {
        let (project, env) = (copy_of_the_example(), [env, &[(variable, value)]].concat());
        let node = spawn(&project, &["run", "-c", config, "--outcomes", "outcomes.jsonl"], &env);
        (project, node)
    });
    nodes.iter().for_each(|(_, node)| node.wait_for_log(" ready"));
    nodes
}

/// Stops the nodes once they have `count` outcomes. Gives the reasons, and what each printed.
fn finish(nodes: [(Project, Process); 2], count: usize) -> (Vec<String>, [Vec<String>; 2]) {
    let all = || nodes.iter().flat_map(|(project, _)| project.reasons()).collect::<Vec<_>>();
    nodes[0].1.wait_for("all have an outcome", || all().len() >= count);
    (all(), nodes.map(|(_project, node)| node.stop().expect(0).lines()))
}

#[test]
fn two_nodes_print_each_warm_reading_once() {
    let (nats, edge) = (Nats::start(), copy_of_the_example());
    let url = nats.url();
    let key = spawn(&edge, &["key", "-c", "edge.toml"], &[("NATS_URL", &url)]).finish().expect(0);
    let key = key.stdout();
    let env = [("NATS_URL", url.as_str()), ("EDGE_KEY", key.trim()), ("NODE", "a")];
    let stage = repo("examples/quickstart/stages/threshold.wasm");
    spawn(&edge, &["publish", "-c", "core.toml", stage.to_str().unwrap()], &env).finish().expect(0);
    let checked = spawn(&edge, &["check", "-c", "core.toml"], &env).finish().expect(0);
    assert!(!checked.log.contains("shared input"), "{}", checked.log);

    let nodes = start_two("core.toml", "NODE", &env);
    let sample = shipped("quickstart/sample.jsonl");
    let mut sender = spawn(&edge, &["run", "-c", "edge.toml"], &env);
    sender.send(&sample);
    sender.finish().expect(0);

    let (reasons, printed) = finish(nodes, 10);
    assert_eq!(reasons.iter().filter(|reason| *reason == "duplicate_id").count(), 5);
    let (mut printed, mut warm) = (printed.concat(), Vec::from_iter(sample.lines().step_by(2)));
    printed.sort();
    warm.sort();
    assert_eq!(printed, warm);
}

#[test]
fn a_partition_keeps_each_device_on_one_node() {
    const DEVICES: usize = 20;
    let nats = Nats::with_config(&shipped("fleet/partition.conf"));
    let nodes = start_two("partition.toml", "PART", &[("NATS_URL", &nats.url())]);
    for device in 0..DEVICES {
        let readings = (0..3).map(|seq| format!("[{device},{seq}]"));
        nats.publish_all(&format!("readings.d{device}"), readings);
    }

    let (reasons, printed) = finish(nodes, 3 * DEVICES);
    assert_eq!(reasons.iter().filter(|reason| *reason == "rate_limited").count(), DEVICES);
    let [left, right] = printed.map(|lines| {
        let readings = json_lines(&lines.join("\n"));
        readings.iter().map(|it| it[0].as_u64().unwrap()).collect::<BTreeSet<_>>()
    });
    assert!(!left.is_empty() && !right.is_empty() && left.is_disjoint(&right));
    assert_eq!(left.len() + right.len(), DEVICES);
}

#[test]
fn the_page_on_fleets_shows_these_files() {
    let page = fs::read_to_string(repo("docs/fleet.md")).unwrap();
    for name in ["fleet/partition.conf", "fleet/partition.toml"] {
        let file = shipped(name);
        assert!(page.contains(file.split_once('\n').unwrap().1.trim()), "{name} differs");
    }
}
