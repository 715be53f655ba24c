//! What must hold of our parsers for any input. Each function here is one target of `fuzz/`.
//!
//! The checks sit beside the code that they check, in modules named `properties`, and seeded
//! tests call the same ones. A check panics if the code and a simple model disagree, and answers
//! whether the input was accepted.

#[cfg(test)]
pub(crate) mod seeded;
mod shapes;
mod words;

use crate::connectors::{self, http, mqtt, nats};
use crate::message::properties::{envelope, pointer, template};
use crate::observe::recording::Captured;
use crate::pipeline::invocation;

/// The first lines of `data`. The last of them takes all the rest.
fn fields<const N: usize>(data: &[u8]) -> [String; N] {
    let mut lines = data.splitn(N, |byte| *byte == b'\n');
    std::array::from_fn(|_| String::from_utf8_lossy(lines.next().unwrap_or_default()).into())
}

/// An envelope, or a line of a recording.
pub fn envelopes(data: &[u8]) {
    envelope::check(data);
    if let Err(why) = Captured::parse(data) {
        assert!(why.contains("recording") || why.contains("format"), "{why}");
    }
}

/// A line each for a template, a pointer and a value of metadata, and then a payload.
pub fn templates(data: &[u8]) {
    let [source, path, value, payload] = fields(data);
    pointer::check(&path, &payload);
    for place in template::PLACES {
        template::check(&source, place, &value, &payload);
    }
}

/// A line each for two filters, a topic and a template.
pub fn matching(data: &[u8]) {
    let [one, other, topic, template] = fields(data);
    mqtt::properties::check_filters(&one, &other, &topic, &template);
    nats::properties::check(&one, &other, &topic, &template);
    connectors::properties::check_condition([&one, &other], &topic, &template);
}

/// The text of a config.
pub fn config(data: &[u8]) {
    let [text] = fields(data);
    crate::config::properties::check(&text);
    crate::config::properties::check_expansion(&text);
}

/// A byte each for the limit and for the size of a read, and then an input.
pub fn lines(data: &[u8]) {
    let [limit, step, input @ ..] = data else { return };
    connectors::properties::check_input(usize::from(*limit), usize::from(*step) + 1, input);
    connectors::properties::check_output(input);
}

/// A byte each for the version with the limit and for the size of a read, and then what a
/// broker sends.
pub fn packets(data: &[u8]) {
    let [terms, step, stream @ ..] = data else { return };
    let limit = usize::from(terms >> 1);
    mqtt::properties::check_packets(terms & 1 == 1, limit, usize::from(*step) + 1, stream);
}

/// On each line, a header's value or a setting.
pub fn words(data: &[u8]) {
    for line in data.split(|byte| *byte == b'\n').take(16) {
        http::server::properties::check_forwarded(line);
        words::check(&String::from_utf8_lossy(line));
    }
}

/// A line for a shape, as JSON, and then an action's parameters.
pub fn actions(data: &[u8]) {
    let [shape, parameters] = fields(data);
    if invocation::properties::check_parameters(parameters.as_bytes()) {
        shapes::check(&shape, &parameters);
    }
}

#[cfg(test)]
#[test]
fn every_seed_of_every_fuzz_target_passes() {
    let seeds = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds");
    for (name, target) in [
        ("envelopes", envelopes as fn(&[u8])),
        ("templates", templates),
        ("matching", matching),
        ("config", config),
        ("lines", lines),
        ("packets", packets),
        ("words", words),
        ("actions", actions),
    ] {
        for seed in std::fs::read_dir(seeds.join(name)).unwrap() {
            target(&std::fs::read(seed.unwrap().path()).unwrap());
        }
    }
}
