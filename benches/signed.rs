//! What signatures cost. Each figure is of the whole process, with its reading and writing.

use std::fs::File;
use std::hint::black_box;

use ed25519_dalek::{Signer, SigningKey};

use crate::compare::{Target::*, heading, judge, micros};
use crate::measure::Run;
use crate::process::{Cost, Site, time_each};
use crate::readings::{HALF, filter, write_file};

pub const EMIT: &str = "[pipelines.p]\nbase = 'emit'\nfrom = 'stdin'\ntransport = 'stdout'\n";

/// As long as what a node signs, whatever the payload.
const SIGNED: [u8; 53] = [7; 53];

pub fn receiver() -> String {
    let filter = filter(HALF, "after = 'dedupe',");
    format!("[pipelines.p]\nbase = 'receive'\nfrom = 'stdin'\nto = 'stdout'\nstages = [{filter}]\n")
}

/// Of the first `count` readings.
pub fn passing(count: usize) -> usize {
    (0..count).filter(|n| n % 20 >= 10).count()
}

pub fn emit(run: &Run) {
    let (site, key) = (Site::new(), SigningKey::from_bytes(&[1; 32]));
    for size in run.sizes() {
        let (target, count) = (heading(size), run.count(500_000, size));
        write_file(&site.path("in"), count, size);
        let [cpu, wall, signature] = run.medians(|| {
            let Cost { cpu, wall, .. } = site.per_message(EMIT, "in", count, count);
            [
                cpu,
                wall,
                time_each(run.size(20_000, 2), || _ = black_box(key.sign(black_box(&SIGNED)))),
            ]
        });
        micros("CPU to read, id, sign, encode and write a message", cpu);
        micros("time between two messages", wall);
        micros("one Ed25519 signature", signature);
        judge("  CPU, times that", cpu / signature, target(AtMost(0.25)));
    }
}

pub fn receive(run: &Run) {
    for size in run.sizes() {
        let target = heading(size);
        let [cpu, _, verify, _] = receiving(run, size, run.count(500_000, size), 64);
        judge("  CPU, times that", cpu / verify, target(AtMost(0.2)));
    }
}

pub fn alone(run: &Run) {
    for size in run.sizes() {
        let target = heading(size);
        let [cpu, wall, verify, two] = receiving(run, size, run.count(100_000, size), 1);
        judge("  CPU, times that", cpu / verify, target(AtMost(1.25)));
        judge("  throughput, times that", verify / wall, target(AtLeast(1.7)));
        judge("  the same for two threads that only verify", verify / two, None);
    }
}

fn receiving(run: &Run, size: usize, count: usize, batch: usize) -> [f64; 4] {
    let site = Site::new();
    write_file(&site.path("in"), count, size);
    site.configure(&format!("{EMIT}sign.batch = {batch}"));
    let (input, output) = (File::open(site.path("in")), File::create(site.path("signed")));
    site.finish(site.spawn(input.unwrap(), output.unwrap()), count);
    let key = SigningKey::from_bytes(&[1; 32]);
    // Its time depends on the signature, and repeating one would train the branch predictor.
    let signed: Vec<_> =
        (0..=255).map(|n| ([n; SIGNED.len()], key.sign(&[n; SIGNED.len()]))).collect();
    let verify = || {
        let (key, mut signed) = (key.verifying_key(), signed.iter().cycle());
        time_each(run.size(10_000, 2), || {
            let (bytes, signature) = signed.next().unwrap();
            key.verify_strict(bytes, signature).unwrap();
        })
    };
    let figures @ [cpu, wall, one, _] = run.medians(|| {
        let Cost { cpu, wall, .. } = site.per_message(&receiver(), "signed", count, passing(count));
        let two = std::thread::scope(|scope| {
            let other = scope.spawn(verify);
            1.0 / (1.0 / verify() + 1.0 / other.join().unwrap())
        });
        [cpu, wall, verify(), two]
    });
    micros("CPU to read, decode, verify, dedupe, filter and write", cpu);
    micros("time between two messages", wall);
    micros("one verify_strict", one);
    figures
}
