//! The benchmarks: `scripts/bench [NAME...]`. Under `cargo test` each runs at a token size,
//! which only shows that it works.

mod backlog;
mod bridge;
mod compare;
mod fleet;
mod graph;
mod growth;
mod invoke;
mod lines;
mod measure;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/support/mosquitto.rs"]
mod mosquitto;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/support/nats.rs"]
mod nats;
mod peers;
mod process;
mod readings;
mod reload;
mod signed;
mod stage;

use measure::Run;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Benchmark = fn(&Run);

const BENCHMARKS: &[(&str, Benchmark)] = &[
    ("stage", stage::no_op),
    ("emit", signed::emit),
    ("receive", signed::receive),
    ("alone", signed::alone),
    ("mqtt", bridge::through_a_broker),
    ("lines", lines::filter_lines),
    ("hop", graph::hop),
    ("fan-out", graph::fan_out),
    ("invoke", invoke::over_http),
    ("fleet", fleet::two_nodes),
    ("growth", growth::tenfold),
    ("idle", growth::idle),
    ("backlog", backlog::outage),
    ("reload", reload::swaps),
    ("restart", reload::restart),
];

fn main() {
    let (flags, names): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|arg| arg.starts_with('-'));
    let known: Vec<_> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("no benchmark `{name}`; there are: {}", known.join(", "));
        std::process::exit(2);
    }
    let run = Run { full: flags.iter().any(|flag| flag == "--bench") };
    for (name, benchmark) in BENCHMARKS {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("\n{name}");
            benchmark(&run);
        }
    }
}
