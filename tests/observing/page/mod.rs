//! The live page, in a real browser.

mod access;
mod browser;
mod routes;
mod showing;

use std::net::SocketAddr;

use crate::support::sender::{Answer, Sender, address, post};
use crate::support::{Process, Project};
use browser::Browser;

/// With what a URL would take for something else.
const OPERATOR: &str = "open+sesame/&=";
const APP: &str = "only-posts";

/// `p` runs each payload as a script, and hands it to `q`.
const PIPELINES: &str = "
    [pipelines.p]
    from = 'http'
    to = { pipeline = 'q' }
    stages = [{ name = 'probe', wasm = 'probe.wasm' }]
    [pipelines.q]
    to = { file = 'out.jsonl' }";

struct Served {
    node: Process,
    project: Project,
    at: SocketAddr,
}

impl Served {
    /// `rest` begins within `[http]`.
    fn new(rest: &str) -> Self {
        Self::start(Project::new(&format!(
            "node.name = 'harbour'
            clients.ops = {{ token = '{OPERATOR}', permissions = ['operate'] }}
            clients.app.token = '{APP}'
            [http]
            listen = '127.0.0.1:0'
            {rest}"
        )))
    }

    fn start(project: Project) -> Self {
        let node = project.start();
        node.wait_for("it says where it listens", || project.status()["ready"] == true);
        Self { at: address(&project), node, project }
    }

    fn url(&self) -> String {
        format!("http://{}/", self.at)
    }

    fn signed_in(&self) -> Browser {
        let mut browser = Browser::open(&format!("{}#token={OPERATOR}", self.url()));
        browser.wait_for("#node", "harbour");
        browser
    }

    #[track_caller]
    fn get(&self, path: &str, token: Option<&str>) -> Answer {
        let token = token.map(|it| format!("authorization: Bearer {it}\r\n")).unwrap_or_default();
        let mut sender = Sender::connect(self.at);
        sender.send(format!("GET {path} HTTP/1.1\r\nhost: node\r\n{token}\r\n"));
        sender.answer().unwrap()
    }

    #[track_caller]
    fn post(&self, pipeline: &str, body: impl AsRef<[u8]>) -> Answer {
        let token = format!("authorization: Bearer {APP}");
        post(self.at, &format!("/pipelines/{pipeline}"), &[&token], body)
    }

    fn edit(&self, from: &str, to: &str) {
        let config = self.project.read("stagehost.toml");
        assert!(config.contains(from), "no {from:?} in {config}");
        self.project.write("stagehost.toml", config.replace(from, to));
    }
}
