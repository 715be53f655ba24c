//! All the code of the lending service. It is one component, to be built once, and each place in
//! the config says which part of it runs there.

mod books;
mod handler;
mod policies;
mod stages;

use serde::Deserialize;
use stagehost_sdk::{Message, Result, Verdict};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    #[serde(default)]
    part: Part,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Part {
    #[default]
    Handler,
    Exposure,
    TrackRecord,
    Audit,
    Isolation,
}

fn run(message: &mut Message, config: &Config) -> Result<Verdict> {
    match config.part {
        Part::Handler => handler::handle(message),
        Part::Exposure => policies::exposure(message),
        Part::TrackRecord => policies::track_record(message),
        Part::Audit => stages::audit(message),
        Part::Isolation => stages::isolation(message),
    }
}

stagehost_sdk::stage!(run);
