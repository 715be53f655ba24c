//! What a hop between pipelines costs, and a large fan-out.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use stagehost::{Config, Context, Message, Node, Verdict};

use crate::compare::{SIZES, Target::*, judge};
use crate::measure::{Run, percentile, report};
use crate::process::Site;
use crate::readings::write_file;

/// A difference between two runs is steadier over several hops.
const HOPS: usize = 4;

/// From `p0` to the last, which has the keys `end`.
fn chain(hops: usize, end: &str) -> String {
    let hop = |n| format!("pipelines.p{n}.to.pipeline = 'p{}'\n", n + 1);
    (0..hops).map(hop).collect::<String>() + &format!("pipelines.p{hops}.{end}\n")
}

pub fn hop(run: &Run) {
    let (site, count) = (Site::new(), run.count(1_000_000, SIZES[0]));
    write_file(&site.path("in"), count, SIZES[0]);
    let [idle, busy] = run.medians(|| {
        let [far, near] = [HOPS, 0].map(|hops| latency(hops, run.size(1000, 3)));
        let [long, short] = [HOPS, 0].map(|hops| {
            let config = chain(hops, "to = 'stdout'") + "pipelines.p0.from = 'stdin'";
            site.per_message(&config, "in", count, count * (hops + 1)).cpu
        });
        [far - near, long - short].map(|seconds| seconds * 1e6 / HOPS as f64)
    });
    judge("µs that a hop adds to a lone message", idle, Some(AtMost(50.0)));
    judge("µs of CPU that it adds to each message when busy", busy, Some(AtMost(1.0)));
}

/// The median time from `emit` to the last pipeline's stage, in a node that has gone idle.
fn latency(hops: usize, count: usize) -> f64 {
    let folder = tempfile::tempdir().unwrap();
    let config =
        Config::parse(&format!("node.name = 'bench'\n{}", chain(hops, "kind = 'k'")), &folder);
    let mut builder = Node::builder(config.unwrap());
    let (arrive, arrived) = mpsc::channel();
    let note = move |_: &mut Context<'_>| {
        arrive.send(Instant::now()).unwrap();
        Verdict::Continue
    };
    builder.pipeline(&format!("p{hops}")).unwrap().insert_before("notify", "note", note).unwrap();
    let node = builder.start().unwrap();
    let trip = |_| {
        std::thread::sleep(Duration::from_micros(500));
        let start = Instant::now();
        node.emit("p0", Message::new("k", "{}")).wait().unwrap();
        (arrived.recv().unwrap() - start).as_secs_f64()
    };
    percentile(&mut (0..count).map(trip).collect::<Vec<_>>(), 0.5)
}

/// One message's children go through a hop to a pipe whose reader keeps pausing.
pub fn fan_out(run: &Run) {
    let (site, count) = (Site::new(), run.size(1_000_000, 1000));
    let script = format!(
        "[['repeat', {count}, [['emit-bytes', {}], ['flush']]], ['drop', 'split']]",
        SIZES[0]
    );
    let stage = format!(
        "{{ name = 's', wasm = 'probe.wasm', fuel = 1_000_000_000_000, deadline = '1h', config.process = {script} }}"
    );
    site.configure(
        &(chain(1, "to = 'stdout'")
            + &format!("pipelines.p0.from = 'stdin'\npipelines.p0.stages = [{stage}]")),
    );
    fs::write(site.path("in"), "one\n").unwrap();
    let mut node = site.spawn(File::open(site.path("in")).unwrap(), Stdio::piped());
    let lines = BufReader::new(node.0.stdout.take().unwrap()).lines();
    let slowly = |n: &usize| {
        if n.is_multiple_of(100) {
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    let cost = std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!((0..).zip(lines).map(|(n, _)| n).inspect(slowly).count(), count));
        site.finish(node, 2 * count)
    });
    report(&format!("{count} children leave in"), format!("{:.1} s", cost.wall));
    judge("peak memory in MB", cost.megabytes, Some(AtMost(100.0)));
}
