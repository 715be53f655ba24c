//! What ten times the work does to the time for each message, and to memory.

use std::process::Stdio;
use std::time::Duration;

use crate::compare::{SIZES, Target::*, judge};
use crate::measure::{Run, report};
use crate::mosquitto::Mosquitto;
use crate::process::{Cost, Site};
use crate::readings::{HALF, filter, write_file, write_lines};
use crate::signed::{EMIT, passing, receiver};

/// Each is run once: the larger runs are long enough to be steady.
pub fn tenfold(run: &Run) {
    let plain = |stage: &str| {
        format!("pipelines.p = {{ from = 'stdin', to = 'stdout', stages = [{stage}] }}")
    };
    let counter = "{ name = 's', wasm = 'probe.wasm', config.process = [['count', '$payload']] }";
    let million = run.size(1_000_000, 100);
    compare("messages", million, |count| {
        fed(&plain(&filter(HALF, "")), None, count, passing(count))
    });
    compare("ids in dedupe", million, |count| fed(&receiver(), Some(EMIT), count, passing(count)));
    compare("content keys in dedupe", million, |count| {
        let (emit, by_key) =
            (format!("{EMIT}content-key = '{{/device}}:{{/seq}}'"), "dedupe.by = 'content-key'");
        fed(&(receiver() + by_key), Some(&emit), count, passing(count))
    });
    compare("keys of state", million / 10, |count| fed(&plain(counter), None, count, count));
    compare("pipelines", run.size(10, 1), |count| pipelines(count, 2 * million));
}

fn compare(what: &str, small: usize, measure: impl Fn(usize) -> Cost) {
    let [few, many] = [small, small * 10].map(|count| {
        let cost @ Cost { wall, cpu, megabytes } = measure(count);
        let figures = format!("{:.2} µs, {:.2} µs, {megabytes:.0} MB", cpu * 1e6, wall * 1e6);
        report(&format!("{count} {what}: CPU, time, peak memory"), figures);
        cost
    });
    judge("  CPU for a message grows by", many.cpu / few.cpu, Some(AtMost(1.5)));
    judge("  time for a message grows by", many.wall / few.wall, Some(AtMost(1.5)));
}

/// Readings come through a pipe, and first through a node with the config `emit` if it is given.
fn fed(config: &str, emit: Option<&str>, count: usize, passed: usize) -> Cost {
    let site = Site::new();
    site.configure(config);
    site.finish(site.spawn(Stdio::null(), Stdio::null()), 0);
    let sender = emit.map(|emit| {
        let sender = Site::new();
        sender.configure(emit);
        std::fs::create_dir(sender.path("data")).unwrap();
        std::fs::copy(site.path("data/key"), sender.path("data/key")).unwrap();
        sender
    });
    let mut node = site.spawn(Stdio::piped(), Stdio::null());
    let mut input = node.0.stdin.take().unwrap();
    let mut sending = None;
    if let Some(sender) = &sender {
        input = sending.insert(sender.spawn(Stdio::piped(), input)).0.stdin.take().unwrap();
    }
    std::thread::scope(|scope| {
        scope.spawn(move || write_lines(input, count, SIZES[0]));
        site.finish(node, passed).per(count)
    })
}

/// The same messages in all, with a filter of its own in each pipeline.
fn pipelines(count: usize, messages: usize) -> Cost {
    let (site, each) = (Site::new(), messages / count);
    let pipeline = |n| {
        format!(
            "pipelines.p{n} = {{ from.file = 'in', to = 'stdout', stages = [{}] }}\n",
            filter(HALF, "")
        )
    };
    site.configure(&(0..count).map(pipeline).collect::<String>());
    write_file(&site.path("in"), 0, SIZES[0]);
    site.finish(site.spawn(Stdio::null(), Stdio::null()), 0);
    write_file(&site.path("in"), each, SIZES[0]);
    site.finish(site.spawn(Stdio::null(), Stdio::null()), passing(each) * count).per(messages)
}

/// With a broker, an HTTP server, gossip and a Wasm stage, and its files watched.
pub fn idle(run: &Run) {
    let (site, broker) = (Site::new(), Mosquitto::start());
    site.configure(&format!(
        "brokers.b.url = '{}'\nhttp.listen = '127.0.0.1:0'\n\
         pipelines.e = {{ base = 'emit', from.mqtt = 'in', transport.mqtt = 'out', stages = [{}] }}\n\
         pipelines.r = {{ base = 'receive', from = [{{ mqtt = 'out' }}, 'mesh'], gossip = true, store = {{}} }}",
        broker.url(),
        filter(HALF, "before = 'sign',")
    ));
    let (node, time) = (site.start(), Duration::from_millis(run.size(10_000, 10) as u64));
    let before = node.cpu();
    std::thread::sleep(time);
    judge(
        "percent of a core",
        (node.cpu() - before) / time.as_secs_f64() * 100.0,
        Some(AtMost(1.0)),
    );
    report("peak memory", format!("{:.0} MB", node.peak_megabytes()));
}
