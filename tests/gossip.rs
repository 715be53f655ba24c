//! Gossip between real nodes.

use std::net::TcpListener;

use serde_json::Value;

use crate::support::{Process, Project, json_lines};

/// Nodes `n0`, `n1` and so on, which know each other's keys.
struct Fleet(Vec<Project>);

impl Fleet {
    /// Each sends to the nodes that it is `linked` to, and has `extra` after its receive pipeline.
    fn new(
        count: usize,
        linked: fn(usize, usize) -> bool,
        extra: fn(usize) -> &'static str,
    ) -> Self {
        let nodes: Vec<_> =
            (0..count).map(|n| Project::new(&format!("node.name = 'n{n}'"))).collect();
        let keys: Vec<_> = nodes.iter().map(Project::key).collect();
        // An address of its own, so that no other test takes the port of a node that is down.
        let addresses: Vec<_> = (0..count)
            .map(|_| format!("127.{}.{}.1:0", fastrand::u8(1..255), fastrand::u8(..)))
            .map(|any| TcpListener::bind(any).unwrap().local_addr().unwrap())
            .collect();
        for (n, node) in nodes.iter().enumerate() {
            let mut config = format!(
                "node.name = 'n{n}'\nhttp.listen = '{}'\ngossip.interval = '20ms'\n",
                addresses[n]
            );
            for other in (0..count).filter(|&other| other != n) {
                config += &format!("peers.n{other}.key = '{}'\n", keys[other]);
                if linked(n, other) {
                    config += &format!("peers.n{other}.url = 'http://{}'\n", addresses[other]);
                }
            }
            config += "[pipelines.say]\nbase = 'emit'\nfrom = 'stdin'\ngossip = true\n\
                stages = [{ name = 's', wasm = 'probe.wasm', before = 'sign' }]\n\
                [pipelines.hear]\nbase = 'receive'\nfrom = 'mesh'\ngossip = true\nto = 'stdout'\n";
            node.write("stagehost.toml", config + extra(n));
        }
        Self(nodes)
    }

    fn start(&self) -> Vec<Process> {
        self.0.iter().map(Project::start).collect()
    }

    /// Whether the node has led each of its `links` peers to the end of its queue.
    fn is_quiet(&self, n: usize, links: i64) -> bool {
        let told = "SELECT count(*) FROM notes, node WHERE name LIKE 'gossip/%' AND value + 0 = gossip_end";
        self.0[n].query(told) == links
    }

    fn heard(&self, n: usize) -> Vec<Value> {
        self.0[n].outcomes().into_iter().filter(|it| it["pipeline"] == "hear").collect()
    }
}

fn neighbours(a: usize, b: usize) -> bool {
    a.abs_diff(b) == 1
}

fn say(node: &mut Process, name: &str, count: usize) -> Vec<String> {
    let said: Vec<_> = (0..count).map(|n| format!("{name}-{n:04}")).collect();
    node.send(said.join("\n") + "\n");
    said
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

#[test]
fn five_nodes_in_a_line_each_get_each_message_once_though_one_is_down_for_a_while() {
    let fleet = Fleet::new(5, neighbours, |_| "");
    let mut nodes = fleet.start();
    let early = say(&mut nodes[0], "early", 20);
    nodes[1..].iter().for_each(|node| drop(node.lines(20)));
    let middle = nodes.remove(2).stop().expect(0).lines();
    let (left, right) = (say(&mut nodes[0], "left", 600), say(&mut nodes[3], "right", 30));
    nodes[1].lines(620);
    nodes[2].lines(50);
    nodes[1].wait_for_log("gossip waits in the ledger");
    // What waits for the middle one outlasts a restart of the node that holds it.
    let second = nodes.remove(1).stop().expect(0).lines();
    nodes.insert(1, fleet.0[1].start());
    nodes.insert(2, fleet.0[2].start());

    let all = [&early[..], &left, &right].concat();
    let wanted = [right, all.clone(), all.clone(), all, [early, left].concat()];
    let before = [vec![], second, middle, vec![], vec![]];
    for (n, node) in nodes.iter().enumerate() {
        node.lines(wanted[n].len() - before[n].len());
    }
    for (n, node) in nodes.iter().enumerate() {
        node.wait_for("gossip ends", || fleet.is_quiet(n, if n % 4 == 0 { 1 } else { 2 }));
    }
    for ((node, before), wanted) in nodes.into_iter().zip(before).zip(wanted) {
        assert_eq!(sorted([before, node.stop().expect(0).lines()].concat()), wanted);
    }
}

#[test]
fn in_a_full_mesh_an_envelope_crosses_each_link_once() {
    let fleet = Fleet::new(4, |_, _| true, |_| "");
    let mut nodes = fleet.start();
    let said = say(&mut nodes[0], "m", 50);
    for (n, node) in nodes.iter().enumerate().skip(1) {
        assert_eq!(sorted(node.lines(50)), said);
        node.wait_for("gossip ends", || fleet.is_quiet(n, 3));
    }
    nodes[0].wait_for("gossip ends", || fleet.is_quiet(0, 3));
    nodes.into_iter().for_each(|node| drop(node.stop().expect(0)));
    assert_eq!([0, 1, 2, 3].map(|n| fleet.heard(n).len()), [0, 150, 150, 150]);
}

#[test]
fn what_is_passed_on_is_as_it_was_signed_and_never_addressed_or_unverified() {
    let fleet = Fleet::new(3, neighbours, |n| match n {
        1 => {
            "stages = [{ name = 'edit', wasm = 'probe.wasm', after = 'verify', config.process = [\
              ['if-payload', 'secret', [['set-payload', 'redacted']]]] }]\nstore = {}"
        }
        _ => "",
    });
    let config = fleet.0[0].read("stagehost.toml");
    let stranger = Project::new(
        &config
            .replace("'n0'", "'stranger'")
            .replace("http.listen", "#")
            .replace("from = 'mesh'", "from.file = '/dev/null'"),
    );
    let mut nodes = fleet.start();
    stranger.run("forged\n").expect(0);
    nodes[0].send("[[\"set-to-id\", \"n2\"]]\n");
    nodes[0].send("secret\n");
    assert_eq!(
        (nodes[1].lines(1), nodes[2].lines(1)),
        (vec!["redacted".into()], vec!["secret".into()])
    );
    assert_eq!(fleet.heard(1)[0]["reason"], "unknown_sender");
    assert_eq!([0, 1].map(|n| fleet.0[n].query("SELECT count(*) FROM gossip")), [1, 1]);
    assert_eq!(fleet.0[1].query("SELECT count(*) FROM messages WHERE local LIKE '%secret%'"), 0);
}

#[test]
fn an_addressed_envelope_ends_with_its_recipient() {
    let sender = Project::new(
        "node.name = 'core'\n\
        pipelines.p = { base = 'emit', from = 'stdin', to-id = 'core', transport = 'stdout' }",
    );
    let envelope = sender.run("for one\n").expect(0).stdout();
    assert_eq!(json_lines(&envelope)[0]["to_id"], "core");
    sender.write(
        "stagehost.toml",
        "node.name = 'core'\n\
        pipelines.p = { base = 'receive', from = 'stdin', gossip = true, to = 'stdout' }",
    );
    assert_eq!(sender.run(envelope).expect(0).lines(), ["for one"]);
    assert_eq!(sender.query("SELECT count(*) FROM gossip"), 0);
}

#[test]
fn the_queue_keeps_to_its_size_and_its_window() {
    let config = |limit| {
        format!(
            "node.name = 'n'\ngossip = {{ interval = '10ms', {limit} }}\n\
         pipelines.p = {{ base = 'emit', from = 'stdin', gossip = true, to = 'stdout' }}"
        )
    };
    let project = Project::new(&config("max-size = '20KiB'"));
    let mut node = project.start();
    say(&mut node, "m", 3000);
    node.wait_for("all are queued", || project.outcomes().len() == 3000);
    let bytes = || project.query("SELECT coalesce(sum(length(envelope)), 0) FROM gossip");
    node.wait_for("it is pruned", || (19_000..22_000).contains(&bytes()));
    project.write("stagehost.toml", config("window = '1ms'"));
    node.wait_for("it is empty", || bytes() == 0);
}

#[test]
fn gossip_that_could_not_spread_or_would_not_end_is_refused() {
    for (settings, why) in [
        ("base = 'receive'\nverify = 'none'", "only verified messages"),
        ("base = 'receive'\ndedupe = 'none'", "round for ever"),
        ("base = 'receive'\nstages = [{ name = 'gossip', before = 'dedupe' }]", "round for ever"),
        ("base = 'emit'\nsign = 'none'", "only signed messages"),
        ("base = 'emit'\nto-id = 'core'", "addressed to one node"),
    ] {
        let config = format!("node.name = 'n'\n[pipelines.p]\ngossip = true\n{settings}");
        Project::new(&config).call(&["check"]).expect(2).logged(why);
    }
}
