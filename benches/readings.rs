//! The payloads that are measured with.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

/// A threshold that half of all readings pass.
pub const HALF: u32 = 20;

/// JSON of exactly `size` bytes: 9 fields, and as many samples as fit. 1,000 devices take turns.
pub fn reading(n: usize, size: usize) -> String {
    let (device, temperature) = (n * 7919 % 1000, HALF as usize - 10 + n % 20);
    let mut text = format!(
        r#"{{"device":"sensor-{device:03}","site":"plant-7/line-3","seq":{n},"time":"2026-12-21T08:15:00Z","temperature":{temperature}.5,"humidity":48.2,"status":"ok","tags":["indoor","north"],"samples":[0"#
    );
    for sample in n.. {
        if text.len() + ",123.5]}".len() > size {
            break;
        }
        text.push(',');
        text += itoa::Buffer::new().format(100 + sample * 31 % 900);
        text += ".5";
    }
    let gap = size - text.len() - 2;
    text + &" ".repeat(gap) + "]}"
}

pub fn write_lines(out: impl Write, count: usize, size: usize) {
    let mut out = BufWriter::with_capacity(1 << 16, out);
    (0..count).for_each(|n| writeln!(out, "{}", reading(n, size)).unwrap());
    out.flush().unwrap();
}

pub fn write_file(path: &Path, count: usize, size: usize) {
    write_lines(File::create(path).unwrap(), count, size);
}

/// The entry of the Wasm JSON filter, with the keys of its `place`.
pub fn filter(min: u32, place: &str) -> String {
    format!(
        "{{ name = 'keep', wasm = 'threshold.wasm', {place} config = {{ field = '/temperature', min = {min} }} }}"
    )
}
