//! The live page, in a real browser.

mod access;
mod browser;
mod routes;
mod showing;

use crate::support::sender::Answer;
use crate::support::{Project, Served};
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

/// `rest` begins within `[http]`.
fn serve(rest: &str) -> Served {
    Served::start(Project::new(&format!(
        "node.name = 'harbour'
        clients.ops = {{ token = '{OPERATOR}', permissions = ['operate'] }}
        clients.app.token = '{APP}'
        [http]
        listen = '127.0.0.1:0'
        {rest}"
    )))
}

impl Served {
    fn url(&self) -> String {
        format!("http://{}/", self.at)
    }

    fn signed_in(&self) -> Browser {
        let mut browser = Browser::open(&format!("{}#token={OPERATOR}", self.url()));
        browser.wait_for("#node", "harbour");
        browser
    }

    #[track_caller]
    fn get_as(&self, path: &str, token: Option<&str>) -> Answer {
        let token = token.map(|it| format!("authorization: Bearer {it}"));
        self.get(path, token.as_deref().as_slice())
    }

    #[track_caller]
    fn feed(&self, pipeline: &str, body: impl AsRef<[u8]>) -> Answer {
        let token = format!("authorization: Bearer {APP}");
        self.post(&format!("/pipelines/{pipeline}"), &[&token], body)
    }
}
