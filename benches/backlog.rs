//! What a long outage costs: signed messages pile up behind a broker that is down, and leave
//! when it is back.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::process::Stdio;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags};

use crate::measure::{Run, megabytes, report, stagehost};
use crate::mosquitto::Mosquitto;
use crate::process::Watched;

/// How long any one step may take.
const PATIENCE: Duration = Duration::from_secs(120);

pub fn outage(run: &Run) {
    let total = run.size(1_000_000, 3000);
    let mut broker = Mosquitto::start();
    broker.stop();
    // The system's temporary folder may be in memory.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = |name| folder.path().join(name);
    let config = format!(
        "node.name = 'bench'\nbrokers.far.url = '{}'\n\
         pipelines.p = {{ base = 'emit', from = 'stdin', transport.mqtt = 'out' }}",
        broker.url()
    );
    fs::write(path("stagehost.toml"), config).unwrap();
    let mut command = stagehost(folder.path(), &["run", "--json"]);
    command.stdin(Stdio::piped()).stderr(File::create(path("log")).unwrap());
    let mut node = Watched::spawn(&mut command);
    let log = || fs::read_to_string(path("log")).unwrap();
    wait_for("the node is ready", || log().contains(" ready").then_some(()));
    let ledger =
        Connection::open_with_flags(path("data/ledger.db"), OpenFlags::SQLITE_OPEN_READ_ONLY);
    let ledger = ledger.unwrap();
    // Rows are numbered without gaps, and to count them would be a load of its own.
    let waiting = || {
        let sql = "SELECT coalesce((SELECT max(number) FROM outbox)
                                 - (SELECT min(number) FROM outbox) + 1, 0)";
        ledger.query_one(sql, [], |row| row.get::<_, i64>(0)).unwrap() as usize
    };
    let pid = node.0.id();
    let peak = || format!("{:.0} MB", megabytes(pid, "VmHWM"));

    let start = Instant::now();
    let mut input = BufWriter::new(node.0.stdin.take().unwrap());
    for n in 0..total {
        let device = n % 1000;
        writeln!(input, r#"{{"device":"pump-{device}","seq":{n},"temperature":21.5,"ok":true}}"#)
            .unwrap();
    }
    input.flush().unwrap();
    wait_for("all wait", || (waiting() == total).then_some(()));
    let rate = total as f64 / start.elapsed().as_secs_f64();
    report(&format!("{total} messages go into the outbox at"), format!("{rate:.0} a second"));
    let size = fs::metadata(path("data/ledger.db")).unwrap().len() as f64 / 1e6;
    report("the ledger's file", format!("{size:.0} MB"));
    report("peak memory while they pile up", peak());

    broker.restart();
    let once_at_most = |most| {
        let left = wait_for("more have left", || Some(waiting()).filter(|left| *left <= most));
        (left, Instant::now())
    };
    // The clock starts with the first to leave, after the node's pause between attempts.
    let mut marks = vec![once_at_most(total - 1)];
    marks.extend((0..10).rev().map(|tenths| once_at_most(total * tenths / 10)));
    // At a token size, one batch spans several tenths.
    marks.dedup_by_key(|(left, _)| *left);
    let rates = marks.windows(2).map(|pair| {
        let (count, time) = (pair[0].0 - pair[1].0, pair[1].1 - pair[0].1);
        format!("{:.0}", count as f64 / time.as_secs_f64())
    });
    report("messages that leave in a second, in each tenth", rates.collect::<Vec<_>>().join(", "));
    report("peak memory in all (the target is under 100 MB)", peak());

    drop(input);
    assert!(node.0.wait().unwrap().success(), "{}", log());
    let counts: serde_json::Value = serde_json::from_str(log().lines().last().unwrap()).unwrap();
    assert_eq!(counts["total"]["continue"], total, "{counts}");
}

fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
