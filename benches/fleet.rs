//! What a second node adds when the work is in a stage. Each node is held to one core.

use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::compare::{Target::AtLeast, judge, micros};
use crate::measure::{Run, report};
use crate::nats::Nats;
use crate::process::{Site, Watched};

/// Steps of the probe for each message: about 1.5 ms.
const STEPS: usize = 12_000;
const PATIENCE: Duration = Duration::from_secs(300);

pub fn two_nodes(run: &Run) {
    let (cores, count) = (cores(), run.size(6000, 20));
    assert!(cores.len() >= 2 || !run.full, "this takes two cores");
    let sites = [Site::new(), Site::new()];
    let places = [(&sites[0], cores[0]), (&sites[1], cores[cores.len() - 1])];
    // Fills the compile caches.
    for (site, _) in places {
        site.configure(&format!("[pipelines.p]\nfrom = 'stdin'\n{}", stage()));
        site.finish(site.spawn(Stdio::null(), Stdio::null()), 0);
    }
    let [one, cpu, two] = run.medians(|| {
        let ([one, cpu], [two, _]) = (work_off(&places[..1], count), work_off(&places, count));
        [one, cpu, two]
    });
    micros("CPU of one node for a message", cpu);
    report("one node on one core", format!("{one:.0} messages/s"));
    report("two nodes on a core each", format!("{two:.0} messages/s"));
    judge("  times that", two / one, run.full.then_some(AtLeast(1.7)));
}

fn stage() -> String {
    let script = format!("[['repeat', {STEPS}, [['calls']]], ['set-payload', '$payload done']]");
    format!("stages = [{{ name = 'work', wasm = 'probe.wasm', config.process = {script} }}]")
}

/// Starts the nodes on a backlog. Gives the messages in a second, start-up included, and the
/// nodes' CPU for each.
fn work_off(places: &[(&Site, usize)], count: usize) -> [f64; 2] {
    let nats = Nats::start();
    nats.add_stream("IN", &["in"]);
    nats.add_stream("OUT", &["out"]);
    nats.publish_all("in", (0..count).map(|n| format!("{n:06}")));
    let config = format!(
        "brokers.bus.url = '{}'\n[pipelines.p]\nfrom = {{ nats = 'in' }}\nto = {{ nats = 'out' }}\n{}",
        nats.url(),
        stage()
    );
    places.iter().for_each(|(site, _)| site.configure(&config));

    let start = Instant::now();
    let mut nodes: Vec<_> = places.iter().map(|(site, core)| spawn_on(site, *core)).collect();
    let time = nats.with(async |js| {
        let mut out = js.get_stream("OUT").await.unwrap();
        while out.info().await.unwrap().state.messages < count as u64 {
            for (node, (site, _)) in nodes.iter_mut().zip(places) {
                let runs = node.0.try_wait().unwrap().is_none();
                assert!(runs && start.elapsed() < PATIENCE, "{}", site.log());
            }
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
        start.elapsed()
    });
    let cpu: f64 = nodes.iter().map(Watched::cpu).sum();

    let mut handled: Vec<_> = nats.read("OUT").iter().map(|got| got.text().to_owned()).collect();
    handled.sort();
    let each_once = handled.into_iter().eq((0..count).map(|n| format!("{n:06} done")));
    assert!(each_once, "a message was lost or repeated");
    [count as f64 / time.as_secs_f64(), cpu / count as f64]
}

/// Those that this process may use.
fn cores() -> Vec<usize> {
    // SAFETY: a set of zeros is empty, and each call stays within the set.
    unsafe {
        let mut set = std::mem::zeroed();
        assert_eq!(libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut set), 0);
        (0..libc::CPU_SETSIZE as usize).filter(|core| libc::CPU_ISSET(*core, &set)).collect()
    }
}

/// A process inherits the cores of the thread that starts it.
fn spawn_on(site: &Site, core: usize) -> Watched {
    let spawn = || {
        // SAFETY: as in `cores`, which `core` is one of.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::CPU_SET(core, &mut set);
            assert_eq!(libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &set), 0);
        }
        site.spawn(Stdio::null(), Stdio::null())
    };
    std::thread::scope(|scope| scope.spawn(spawn).join().unwrap())
}
