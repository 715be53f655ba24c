//! What a reload costs the traffic, and a restart the operator.

use std::fs;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use stagehost::{Config, Message, Node, Verdict};

use crate::measure::{Run, guest, megabytes, millis, percentile, report, stagehost};

const CONFIG: &str = r#"
node.name = "bench"
pipelines.p.stages = [{ name = "s", wasm = "stage.wasm", config = { field = "/t", min = 0 } }]
"#;

/// A caller sends one message after another while each reload brings a file that is new, and
/// so is compiled. A reload's pause is the slowest answer from its start to its end.
pub fn swaps(run: &Run) {
    let reloads = run.size(500, 5);
    let folder = tempfile::tempdir().unwrap();
    let stage = fs::read(guest("threshold")).unwrap();
    let write = |version: usize| {
        // A custom section named `v`, of eight bytes.
        let file = [&stage[..], &[0, 10, 1, b'v'], &(version as u64).to_le_bytes()].concat();
        fs::write(folder.path().join("stage.wasm"), file).unwrap();
    };
    write(0);
    let node = Node::builder(Config::parse(CONFIG, &folder).unwrap()).start().unwrap();
    let round = AtomicUsize::new(0);
    let mut memory = Vec::new();
    // Rounds with a reload alternate with rounds of the same length without one.
    let slowest = std::thread::scope(|scope| {
        let caller = scope.spawn(|| {
            let mut slowest = vec![Duration::ZERO; 2 * reloads];
            while let Some(slowest) = slowest.get_mut(round.load(Relaxed)) {
                let start = Instant::now();
                let outcome = node.emit("p", Message::new("k", r#"{"t":1}"#)).wait().unwrap();
                *slowest = start.elapsed().max(*slowest);
                assert_eq!(outcome.verdict(), &Verdict::Continue);
                std::thread::sleep(Duration::from_micros(200));
            }
            slowest
        });
        for version in 1..=reloads {
            let start = Instant::now();
            write(version);
            assert_eq!(node.reload().wait().unwrap().changed, ["p"]);
            round.fetch_add(1, Relaxed);
            std::thread::sleep(start.elapsed());
            round.fetch_add(1, Relaxed);
            if version % (reloads / 5) == 0 {
                memory.push(format!("{:.0}", megabytes(std::process::id(), "VmRSS")));
            }
        }
        caller.join().unwrap()
    });
    for (first, what) in [(0, "during a reload"), (1, "with no reload")] {
        let mut rounds: Vec<_> = slowest.iter().copied().skip(first).step_by(2).collect();
        let [median, p99, most] =
            [0.5, 0.99, 1.0].map(|share| millis(percentile(&mut rounds, share)));
        report(
            &format!("slowest answer {what}: median, p99, most"),
            format!("{median}, {p99}, {most}"),
        );
    }
    report(
        &format!("memory after each {} reloads", reloads / 5),
        format!("{} MB", memory.join(", ")),
    );
}

/// From the start of the process to its end, with no input.
pub fn restart(run: &Run) {
    let stage = std::env::var_os("STAGE").map_or_else(|| guest("noop"), Into::into);
    let folder = tempfile::tempdir().unwrap();
    let size = fs::copy(stage, folder.path().join("stage.wasm")).unwrap() as f64 / 1e6;
    let config = "node.name = 'bench'\npipelines.p = { from = 'stdin', stages = [{ name = 's', wasm = 'stage.wasm' }] }";
    fs::write(folder.path().join("stagehost.toml"), config).unwrap();
    let start = || {
        let start = Instant::now();
        let ended = stagehost(folder.path(), &["run"]).stdin(Stdio::null()).output().unwrap();
        assert!(ended.status.success(), "{}", String::from_utf8_lossy(&ended.stderr));
        start.elapsed()
    };
    report(&format!("first start, with a stage of {size:.1} MB"), millis(start()));
    let mut restarts: Vec<_> = (0..run.size(9, 1)).map(|_| start()).collect();
    report("restart, from the compile cache", millis(percentile(&mut restarts, 0.5)));
}
