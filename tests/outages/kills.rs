//! An edge and a core node are killed at random while their broker restarts. `KILLS_SEED`,
//! `KILLS_MESSAGES` and `KILLS` choose another run, or a longer one.

use std::{env, fs, thread};

use super::*;
use crate::support::Signal;

/// The broker restarts once in this many kills.
const KILLS_PER_RESTART: usize = 5;

fn setting(name: &str, default: usize) -> usize {
    env::var(name).map_or(default, |text| text.parse().expect(name))
}

struct Victim {
    project: Project,
    process: Process,
}

impl Victim {
    fn start(config: &str) -> Self {
        let project = Project::empty();
        project.write("stagehost.toml", config);
        Self { process: project.start(), project }
    }

    /// The outcomes of this process so far.
    fn progress(&self) -> usize {
        self.project.read("outcomes.jsonl").matches('\n').count()
    }

    fn kill_and_start(self) -> Self {
        let Self { project, process } = self;
        process.signal(Signal::KILL);
        let ended = process.wait();
        assert_eq!(ended.status, None, "{}", ended.log);
        let _ = fs::remove_file(project.path("outcomes.jsonl"));
        Self { process: project.spawn(), project }
    }
}

#[test]
fn each_number_is_stored_exactly_once() {
    let seed = setting("KILLS_SEED", 1);
    let (total, kills) = (setting("KILLS_MESSAGES", 20_000), setting("KILLS", 20));
    println!("KILLS_SEED={seed} KILLS_MESSAGES={total} KILLS={kills}");
    assert!((1..=total).contains(&kills), "each kill needs a message");
    let mut random = fastrand::Rng::with_seed(seed as u64);
    let mut broker = Mosquitto::persistent();
    let mut versions = ["3.1.1", "5"];
    versions.rotate_left(seed % 2);

    let edge = Victim::start(&format!(
        "node.name = 'edge'\n{}[pipelines.p]\nbase = 'emit'\nfrom = {{ mqtt = 'in' }}\n\
         content-key = '{{/n}}'\ntransport = {{ mqtt = 'fleet' }}",
        broker_table("site", &broker, versions[0])
    ));
    let core = Victim::start(&format!(
        "node.name = 'core'\npeers.edge.key = '{}'\n{}[pipelines.p]\nbase = 'receive'\n\
         from = {{ mqtt = 'fleet' }}\ndedupe.by = 'content-key'\nstore.priority = 0",
        edge.project.key(),
        broker_table("site", &broker, versions[1])
    ));
    let mut nodes = vec![edge, core];

    let mut repeats = 0;
    for round in 0..kills {
        let slice = total * round / kills..total * (round + 1) / kills;
        let text: String = slice.clone().map(|n| format!("{{\"n\":{n}}}\n")).collect();
        let at = random.usize(..nodes.len());
        let victim = nodes.remove(at);
        // Each node has an outcome for every message of the slice, so this is in mid-stream.
        let moment = victim.progress() + random.usize(..slice.len().div_ceil(2));
        let victim = thread::scope(|scope| {
            scope.spawn(|| broker.publish_lines("in", text));
            victim.process.wait_for("its time has come", || victim.progress() > moment);
            repeats += victim.project.read("outcomes.jsonl").matches("duplicate_").count();
            victim.kill_and_start()
        });
        nodes.insert(at, victim);
        if round % KILLS_PER_RESTART == seed % KILLS_PER_RESTART {
            broker.restart();
        }
    }

    // Order holds, so all that is still to come, and every repeat, is ahead of this one.
    broker.publish("in", format!("{{\"n\":{total}}}"));
    let core = &nodes[1];
    let newest = "SELECT coalesce((SELECT CAST(content_key AS INTEGER) FROM messages
                  ORDER BY number DESC LIMIT 1), -1)";
    let mut seen = -1;
    while seen < total as i64 {
        core.process.wait_for("more are stored", || core.project.query(newest) != seen);
        seen = core.project.query(newest);
    }
    println!("core dropped at least {repeats} repeats");
    let projects = nodes.into_iter().map(|Victim { project, process }| {
        process.wait_for("the outbox is empty", || count(&project, "outbox") == 0);
        process.stop().expect(0);
        assert_eq!(count(&project, "dead_letters"), 0);
        project
    });
    let core = &projects.collect::<Vec<_>>()[1];
    assert_eq!(count(core, "(SELECT DISTINCT content_key FROM messages)"), total + 1, "lost");
    assert_eq!(count(core, "messages"), total + 1, "stored twice");
    assert_eq!(count(core, "messages WHERE content_key != number - 1"), 0, "out of order");
}
