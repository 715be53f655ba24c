//! HTTP inputs.

mod answers;
mod config;
mod lifetime;
mod limits;
mod mesh;

use crate::support::{Project, Served};

const TOKEN: &str = "authorization: Bearer s3cret-word";
const LINES: &str = "content-type: application/x-ndjson";
const P: &str = "/pipelines/p";
const PRINTS: &str = "[pipelines.p]\nfrom = 'http'\nto = 'stdout'";
const PROBE: &str = "stages = [{ name = 'probe', wasm = 'probe.wasm' }]";

/// A node with the client `app`. `rest` begins within `[http]`.
fn config(rest: &str) -> String {
    format!(
        "node.name = 'core'\nclients.app.token = 's3cret-word'\n\
        [http]\nlisten = '127.0.0.1:0'\n{rest}\n"
    )
}

fn serve(rest: &str) -> Served {
    Served::start(Project::new(&config(rest)))
}
