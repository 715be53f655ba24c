//! A node with native handlers, and the outside system that its adapters call.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::Value;
use stagehost::{Action, Config, Context, Node, Replicated, Verdict};

use crate::support::web::Web;
use crate::support::{Project, wait_until};

const CONFIG: &str = "stagehost.toml";
const HEAD: &str =
    "node.name = 'shop'\nclients.ada = { token = 'a-token-for-ada-alone', roles = ['clerk'] }\n";

pub struct Shop {
    pub web: Web,
    pub project: Project,
    /// The kind and the parameters of each call to a handler.
    calls: Arc<Mutex<Vec<String>>>,
}

impl Shop {
    pub fn new() -> Self {
        Self { web: Web::start(), project: Project::empty(), calls: Arc::default() }
    }

    /// In `text`, `WEB` is the outside system, and each `[NAME]` starts an action.
    pub fn configure(&self, text: &str) {
        self.project.write(CONFIG, config(text).replace("WEB", &self.web.origin));
    }

    /// Each action without an `invoke` gives its parameters back, but for `refuse`, which drops,
    /// `broken`, which fails, and `flaky`, which fails twice and then works.
    pub fn start(&self, text: &str) -> Node {
        self.configure(text);
        let config = Config::load(self.project.path(CONFIG)).unwrap_or_else(|why| panic!("{why}"));
        let mut builder = Node::builder(config);
        let table: toml::Table = self.project.read(CONFIG).parse().unwrap();
        let actions = table["pipelines"].as_table().unwrap().iter();
        for (name, _) in actions.filter(|(_, action)| action.get("invoke").is_none()) {
            let (calls, mut count) = (self.calls.clone(), 0);
            let handler = move |cx: &mut Context| {
                calls.lock().push(format!(
                    "{} {}",
                    cx.kind(),
                    String::from_utf8_lossy(cx.payload())
                ));
                count += 1;
                match (cx.kind(), count) {
                    ("refuse", _) => Verdict::drop("sold_out"),
                    ("broken", _) | ("flaky", ..=2) => Verdict::fail("out of order"),
                    _ => Verdict::Continue,
                }
            };
            builder
                .pipeline(name)
                .unwrap()
                .replace("invoke", "invoke", Replicated(handler))
                .unwrap();
        }
        builder.start().unwrap()
    }

    /// Stops it with no time to finish anything, and starts it again.
    pub fn restart(&self, node: Node, text: &str) -> Node {
        halt(node);
        self.start(text)
    }

    pub fn calls(&self) -> Vec<String> {
        self.calls.lock().clone()
    }

    pub fn wait_for_requests(&self, count: usize) {
        wait_until("the requests have come", || self.web.received().len() >= count);
    }
}

fn config(text: &str) -> String {
    let line = |line: &str| match line.strip_prefix('[').and_then(|it| it.strip_suffix(']')) {
        Some(name) => format!("[pipelines.{name}]\nbase = 'invoke'\n"),
        None => format!("{line}\n"),
    };
    HEAD.to_owned() + &text.lines().map(str::trim).map(line).collect::<String>()
}

/// What is wrong with a config.
#[track_caller]
pub fn problems(text: &str) -> String {
    Config::parse(&config(text), "").expect_err(text).to_string()
}

pub fn halt(node: Node) {
    node.shutdown(Duration::from_millis(1)).wait().unwrap();
}

pub fn action(kind: &str, parameters: &str) -> Action {
    Action::new(kind, parameters).with_client("ada")
}

/// The answer, as JSON.
pub fn ask(node: &Node, action: Action) -> Value {
    serde_json::to_value(node.invoke(action).wait().unwrap()).unwrap()
}

pub fn invoke(node: &Node, kind: &str, parameters: &str) -> Value {
    ask(node, action(kind, parameters))
}

/// Begins an invocation under this key, or else gives its record as it stands.
pub fn peek(node: &Node, kind: &str, key: &str) -> Value {
    ask(node, action(kind, r#"{"n":1}"#).with_idempotency_key(key).with_wait(Duration::ZERO))
}

/// That record, once it has ended.
pub fn ended(node: &Node, kind: &str, key: &str) -> Value {
    wait_until("it has ended", || peek(node, kind, key)["status"] != "pending");
    peek(node, kind, key)
}

/// The `name` and `status` of each item, as in `"a completed, b failed"`.
pub fn statuses(list: &Value) -> String {
    let items = list.as_array().into_iter().flatten();
    let items = items.map(|it| format!("{} {}", it["name"], it["status"]).replace('"', ""));
    items.collect::<Vec<_>>().join(", ")
}
