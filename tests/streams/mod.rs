//! WebSockets and streamed answers.

mod client;
mod endings;
mod leaving;
mod results;
mod tokens;
mod turns;

use serde_json::Value;

use crate::support::{Process, Project, Served, guest, repo};
use client::Socket;

const TOKEN: &str = "authorization: Bearer s3cret/word";
const LINES: &str = "accept: application/x-ndjson";
const P: &str = "/pipelines/p";
const PROBE: &str = "stages = [{ name = 'probe', wasm = 'probe.wasm', deadline = '1d' }]";
/// No test client is taken for idle or slow, however loaded the machine is.
const PATIENT: &str = "timeout = '1h'";

/// With keys for `[http]`, and for the pipeline `p`, which takes HTTP.
fn serve(http: &str, pipeline: &str) -> Served {
    let project = Project::new(&format!(
        "node = {{ name = 'core', watch = false }}\nclients.app.token = 's3cret/word'\n\
        [http]\nlisten = '127.0.0.1:0'\n{http}\n[pipelines.p]\nfrom = 'http'\n{pipeline}\n"
    ));
    Served::start(project)
}

fn example(name: &str, env: &[(&str, &str)]) -> Served {
    let project = Project::empty();
    let config = std::fs::read_to_string(repo(&format!("examples/{name}/stagehost.toml")));
    project
        .write("stagehost.toml", config.unwrap().replace(":8080\"", &format!(":0\"\n{PATIENT}")));
    project.write("stage.wasm", std::fs::read(guest(name)).unwrap());
    let mut command = project.command(&["run", "--outcomes", "outcomes.jsonl"]);
    command.env("APP_TOKEN", "s3cret/word").envs(env.iter().copied());
    Served::once_ready(Process::spawn(command), project)
}

impl Served {
    /// To the pipeline `p`.
    #[track_caller]
    fn socket(&self, query: &str) -> Socket {
        Socket::open(self.at, &format!("{P}{query}"))
    }

    #[track_caller]
    fn reload(&self, from: &str, to: &str) {
        self.project.edit(from, to);
        self.project.reload();
    }

    #[track_caller]
    fn wait_for_cancelled(&self, count: usize) {
        self.node.wait_for(&format!("{count} are cancelled"), || {
            self.project.reasons().iter().filter(|it| *it == "cancelled").count() >= count
        });
    }
}

/// As in `result hello` and `outcome 1 200`.
fn gist(event: Value) -> String {
    let keys = ["event", "text", "base64", "input", "status", "reason"];
    let values = keys.iter().map(|key| &event[key]).filter(|value| !value.is_null());
    let word = |value: &Value| value.as_str().map_or(value.to_string(), String::from);
    values.map(word).collect::<Vec<_>>().join(" ")
}
