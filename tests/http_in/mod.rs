//! HTTP inputs.

mod answers;
mod config;
mod lifetime;
mod limits;
mod mesh;

use std::net::SocketAddr;

use crate::support::sender::{Answer, address, post};
use crate::support::{Process, Project};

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

struct Served {
    node: Process,
    project: Project,
    at: SocketAddr,
}

impl Served {
    fn new(rest: &str) -> Self {
        Self::start(Project::new(&config(rest)))
    }

    fn start(project: Project) -> Self {
        let node = project.start();
        node.wait_for("it says where it listens", || project.status()["ready"] == true);
        Self { at: address(&project), node, project }
    }

    /// To the pipeline `p`, as `app`.
    #[track_caller]
    fn post(&self, body: impl AsRef<[u8]>) -> Answer {
        post(self.at, P, &[TOKEN], body)
    }

    fn edit(&self, from: &str, to: &str) {
        let config = self.project.read("stagehost.toml");
        assert!(config.contains(from), "no {from:?} in {config}");
        self.project.write("stagehost.toml", config.replace(from, to));
    }
}
