//! Durable invocations a second, from clients that each wait for one answer before they ask again.

use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use memchr::memmem;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::compare::{Target::*, judge, micros};
use crate::measure::{Run, guest, millis, percentile, report, stagehost};
use crate::process::Site;

const CLIENTS: usize = 64;
const SERVER: &str = "http.listen = '127.0.0.1:0'\nclients.app.token = 'bench'\n";
const STORE: &str = "pipelines.p = { from = 'http', stages = [{ name = 'store', builtin = 'store', config = {} }] }";
/// The handler of `examples/lending` reads a key, writes two and emits an event.
const LEAST: &str = "[pipelines.'lending.make_offer']\nbase = 'invoke'\n\
    invoke.wasm = 'lending.wasm'\nevents = ['loan.offered']\n";
const GOVERNED: &str = "validate = 'offer.json'\npolicy = ['limits']\n\
    transition = { machine = 'loan', entity = '{/loan_id}', to = 'offered' }\n\
    [policies.limits]\nversion = '1'\ncedar = 'limits.cedar'\n\
    [machines.loan]\ninitial = 'new'\nmoves.new = ['offered']\n";

struct Contender {
    what: &'static str,
    config: &'static [&'static str],
    path: &'static str,
    keyed: bool,
    /// The ledger must hold one of each for every answer.
    rows: &'static [&'static str],
}

const ACTION: Contender = Contender {
    what: "the least config: a Wasm handler, state and an event",
    config: &[SERVER, LEAST],
    path: "/invoke/lending.make_offer",
    keyed: false,
    rows: &["invocations", "invocations WHERE status = 'completed'", "events"],
};

const CONTENDERS: [Contender; 4] = [
    Contender {
        what: "no action: a plain pipeline with `store`",
        config: &[SERVER, STORE],
        path: "/pipelines/p",
        keyed: false,
        rows: &["messages"],
    },
    ACTION,
    Contender {
        what: "with a schema, a Cedar policy and a transition",
        config: &[SERVER, LEAST, GOVERNED],
        ..ACTION
    },
    Contender {
        what: "with those, and an idempotency key",
        config: &[SERVER, LEAST, GOVERNED],
        keyed: true,
        ..ACTION
    },
];

/// For each contender: answers a second, the median and p99 wait, and the node's CPU for each.
const FIGURES: usize = 4;

pub fn over_http(run: &Run) {
    let site = Site::new();
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples/lending");
    for file in [
        guest("lending"),
        example.join("schemas/offer.json"),
        example.join("policies/limits.cedar"),
    ] {
        fs::copy(&file, site.folder().join(file.file_name().unwrap())).unwrap();
    }
    let each = run.size(500, 2);
    let all: [f64; CONTENDERS.len() * FIGURES] = run.medians(|| {
        CONTENDERS.map(|it| it.measure(&site, each)).as_flattened().try_into().unwrap()
    });
    for (contender, [rate, median, p99, cpu]) in CONTENDERS.iter().zip(all.as_chunks().0) {
        println!(" {}", contender.what);
        let target = (contender.path == ACTION.path).then_some(AtLeast(5000.0));
        judge(&format!("answers a second, to {CLIENTS} clients"), *rate, target);
        let [median, p99] = [median, p99].map(|it| millis(Duration::from_secs_f64(*it)));
        report("the wait for an answer: median, p99", format!("{median}, {p99}"));
        micros("the node's CPU for each", *cpu);
    }
}

impl Contender {
    fn measure(&self, site: &Site, each: usize) -> [f64; FIGURES] {
        site.configure(&self.config.concat());
        let node = site.start();
        let at = address(site);
        // One thread drives all clients, since they share the cores with the node.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        let (start, cpu) = (Instant::now(), node.cpu());
        let clients = (0..CLIENTS).map(|n| runtime.spawn(ask(at, self.path, self.keyed, n, each)));
        let clients: Vec<_> = clients.collect();
        let mut waits: Vec<_> =
            clients.into_iter().flat_map(|client| runtime.block_on(client).unwrap()).collect();
        let (time, cpu) = (start.elapsed().as_secs_f64(), node.cpu() - cpu);

        // This is SIGKILL, so only what was committed before its answer is counted.
        drop(node);
        let ledger = rusqlite::Connection::open(site.path("data/ledger.db")).unwrap();
        for rows in self.rows {
            let sql = format!("SELECT count(*) FROM {rows}");
            let held: i64 = ledger.query_one(&sql, [], |row| row.get(0)).unwrap();
            assert_eq!(held as usize, waits.len(), "{rows}");
        }
        let count = waits.len() as f64;
        [count / time, percentile(&mut waits, 0.5), percentile(&mut waits, 0.99), cpu / count]
    }
}

fn address(site: &Site) -> SocketAddr {
    for _ in 0..1000 {
        let status = stagehost(site.folder(), &["status", "--json"]).output().unwrap().stdout;
        let status: Value = serde_json::from_slice(&status).unwrap_or_default();
        if let Some(address) = status["http"]["address"].as_str() {
            return address.parse().unwrap();
        }
    }
    panic!("the node does not say where it listens: {}", site.log())
}

/// One client on one connection. Gives the seconds that each answer took.
async fn ask(at: SocketAddr, path: &str, keyed: bool, client: usize, count: usize) -> Vec<f64> {
    let mut stream = TcpStream::connect(at).await.unwrap();
    stream.set_nodelay(true).unwrap();
    let (mut bytes, mut waits) = (Vec::with_capacity(4096), Vec::with_capacity(count));
    let mut random = fastrand::Rng::with_seed(client as u64);
    for _ in 0..count {
        // Random ids, as most callers have, spread the writes over the ledger's pages.
        let (id, account) = (random.u64(..), random.u32(..1000));
        let body = format!(
            r#"{{"loan_id":"{id:016x}","borrower":"acme:{account}","amount":5000,"months":24}}"#
        );
        bytes.clear();
        write!(bytes, "POST {path} HTTP/1.1\r\nhost: node\r\nauthorization: Bearer bench\r\n")
            .unwrap();
        if keyed {
            write!(bytes, "idempotency-key: {id:016x}\r\n").unwrap();
        }
        let length = body.len();
        write!(bytes, "content-type: application/json\r\ncontent-length: {length}\r\n\r\n{body}")
            .unwrap();
        let start = Instant::now();
        stream.write_all(&bytes).await.unwrap();
        bytes.clear();
        while !is_whole(&bytes) {
            assert!(stream.read_buf(&mut bytes).await.unwrap() > 0, "the node has hung up");
        }
        waits.push(start.elapsed().as_secs_f64());
        assert!(bytes.starts_with(b"HTTP/1.1 200"), "{}", String::from_utf8_lossy(&bytes));
    }
    waits
}

fn is_whole(answer: &[u8]) -> bool {
    let Some(end) = memmem::find(answer, b"\r\n\r\n") else { return false };
    let mut lines = str::from_utf8(&answer[..end]).unwrap().lines();
    let length = lines.find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    answer.len() >= end + 4 + length.parse::<usize>().unwrap()
}
