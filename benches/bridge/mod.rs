//! MQTT in, a filter that passes all, MQTT out: through Mosquitto at QoS 1.

mod client;

use std::time::{Duration, Instant};

use client::Client;

use crate::compare::{Target::*, heading, judge};
use crate::measure::{Run, percentile, report};
use crate::mosquitto::Mosquitto;
use crate::peers;
use crate::process::{Site, Watched};
use crate::readings::{filter, reading};

/// The most that is on its way through the contender at once.
const WINDOW_COUNT: usize = 500;
const WINDOW_BYTES: usize = 1 << 20;

/// A program at work between two topics of a broker of its own.
struct Contender {
    process: Watched,
    client: Client,
    _broker: Mosquitto,
}

impl Contender {
    fn start(start: impl FnOnce(u16) -> Watched) -> Self {
        let broker = Mosquitto::with_config("max_inflight_messages 1000");
        let process = start(broker.port());
        broker.wait_for_log(" 1 in\n", 1);
        let client = Client::connect(broker.port());
        client.set_patience(Duration::from_secs(60));
        Self { process, client, _broker: broker }
    }

    /// CPU for each message, and messages a second.
    fn flood(&mut self, payloads: &[String], count: usize) -> [f64; 2] {
        let window = WINDOW_COUNT.min(WINDOW_BYTES / payloads[0].len());
        let (start, before) = (Instant::now(), self.process.cpu());
        let (mut sent, mut back) = (0, 0);
        while back < count {
            while sent < count.min(back + window) {
                self.client.publish(&payloads[sent % payloads.len()]);
                sent += 1;
            }
            back += self.client.exchange().expect("messages are lost");
            // The broker is what limits the rate, and it would pay to wake this thread for each packet.
            std::thread::sleep(Duration::from_micros(500));
        }
        [(self.process.cpu() - before) / count as f64, count as f64 / start.elapsed().as_secs_f64()]
    }

    /// The median and the 99th percentile, with one message on its way at a time.
    fn round_trips(&mut self, payload: &str, count: usize) -> [f64; 2] {
        let trip = |_| {
            let start = Instant::now();
            self.client.publish(payload);
            while self.client.exchange().expect("a message is lost") == 0 {}
            start.elapsed().as_secs_f64()
        };
        let mut trips: Vec<_> = (0..count).map(trip).collect();
        [0.5, 0.99].map(|share| percentile(&mut trips, share))
    }
}

pub fn through_a_broker(run: &Run) {
    for size in run.sizes() {
        let (target, site) = (heading(size), Site::new());
        let mut contenders = vec![Contender::start(|port| {
            site.configure(&format!(
                "brokers.b.url = 'mqtt://127.0.0.1:{port}'\n\
                 pipelines.p = {{ from.mqtt = 'in', to.mqtt = 'out', stages = [{}] }}",
                filter(0, "")
            ));
            let first = site.start().peak_megabytes();
            report(
                "stagehost: peak memory of a first start, which compiles",
                format!("{first:.0} MB"),
            );
            site.start()
        })];
        if run.full {
            contenders.push(Contender::start(peers::mq_bridge));
            contenders.push(Contender::start(|port| peers::node_red(port, site.folder())));
        }
        let payloads: Vec<_> = (0..20).map(|n| reading(n, size)).collect();
        let (count, trips) = (run.count(30_000, size), run.count(3000, size).max(run.size(200, 1)));
        contenders.iter_mut().for_each(|it| _ = it.flood(&payloads, count / 5));
        let figures: [f64; 12] = run.medians(|| {
            let mut figures = [0.0; 12];
            for (n, (it, figures)) in contenders.iter_mut().zip(figures.chunks_mut(4)).enumerate() {
                figures[..2].copy_from_slice(&it.flood(&payloads, count));
                // Node-RED leaves Nagle's algorithm on, so its trips are long.
                figures[2..]
                    .copy_from_slice(&it.round_trips(&payloads[0], if n < 2 { trips } else { 20 }));
            }
            figures
        });
        for ((name, it), figures) in
            ["stagehost", "mq-bridge", "Node-RED"].iter().zip(&contenders).zip(figures.chunks(4))
        {
            let memory = it.process.peak_megabytes();
            let [cpu, median, p99] = [0, 2, 3].map(|n| figures[n] * 1e6);
            report(
                &format!("{name}: CPU, messages a second, peak memory"),
                format!("{cpu:.1} µs, {:.0}, {memory:.0} MB", figures[1]),
            );
            report("  round trip: median, p99", format!("{median:.0} µs, {p99:.0} µs"));
        }
        judge("peak memory in MB", contenders[0].process.peak_megabytes(), target(AtMost(50.0)));
        if run.full {
            let ratio = |n: usize| figures[n] / figures[4 + n];
            judge("CPU, times mq-bridge's", ratio(0), target(AtMost(0.5)));
            judge("throughput, times mq-bridge's", ratio(1), target(AtLeast(1.0)));
            judge("median round trip, times mq-bridge's", ratio(2), target(AtMost(1.0)));
            judge("p99 round trip, times mq-bridge's", ratio(3), target(AtMost(1.0)));
        }
    }
}
