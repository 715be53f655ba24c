//! A node with native handlers, for the tests of the stages that judge an invocation.

use serde_json::Value;
use stagehost::{Action, Config, Context, Invocation, Node, NodeBuilder, Replicated, Verdict};

use crate::support::Project;

pub const CONFIG: &str = "stagehost.toml";

const CLIENTS: &str = "node.name = 'bank'
tenants = { acme.namespaces = '*', zeta.namespaces = '*' }
clients.ada = { token = 'token-of-ada', tenant = 'acme', roles = ['officer'], permissions = ['pay'] }
clients.bot = { token = 'token-of-bot', tenant = 'acme', actor-type = 'agent' }
clients.zoe = { token = 'token-of-zoe', tenant = 'zeta' }
";

/// A whole config, which goes on with `rest`.
pub fn config(rest: &str) -> String {
    format!("{CLIENTS}{rest}")
}

/// One with the action `pay`, whose table goes on with `rest`.
pub fn paying(rest: &str) -> String {
    config(&format!("[pipelines.pay]\nbase = 'invoke'\n{rest}"))
}

pub fn project(config: &str, files: &[(&str, &str)]) -> Project {
    let project = Project::new(config);
    files.iter().for_each(|(name, text)| project.write(name, text));
    project
}

#[track_caller]
pub fn load(project: &Project) -> Config {
    Config::load(project.path(CONFIG)).unwrap_or_else(|error| panic!("{error}"))
}

/// Its `pay` answers with the parameters.
pub fn builder(config: Config) -> NodeBuilder {
    let mut builder = Node::builder(config);
    let echo = Replicated(|_: &mut Context| Verdict::Continue);
    builder.pipeline("pay").unwrap().replace("invoke", "invoke", echo).unwrap();
    builder
}

#[track_caller]
pub fn start(project: &Project) -> Node {
    builder(load(project)).start().unwrap()
}

pub fn run(node: &Node, client: &str, kind: &str, parameters: impl ToString) -> Invocation {
    node.invoke(Action::new(kind, parameters.to_string()).with_client(client)).wait().unwrap()
}

pub fn pay(node: &Node, parameters: impl ToString) -> Invocation {
    run(node, "ada", "pay", parameters)
}

/// What its caller is told.
pub fn answer(invocation: &Invocation) -> Value {
    serde_json::to_value(invocation).unwrap()
}

/// The decisions on the latest invocation, as the ledger has them.
pub fn judgements(project: &Project) -> Value {
    let ledger = rusqlite::Connection::open(project.path("data/ledger.db")).unwrap();
    let latest = "SELECT facts FROM invocations ORDER BY stamp DESC LIMIT 1";
    let facts: String = ledger.query_one(latest, [], |row| row.get(0)).unwrap();
    serde_json::from_str::<Value>(&facts).unwrap()["policies"].take()
}

/// The config has one problem, which is shown with all of these texts.
#[track_caller]
pub fn assert_refused(project: &Project, texts: &[&str]) {
    let error = Config::load(project.path(CONFIG)).unwrap_err();
    assert_eq!(error.problems().len(), 1, "{error}");
    assert!(texts.iter().all(|text| error.to_string().contains(text)), "{texts:?} in {error}");
}

#[track_caller]
pub fn assert_warned(project: &Project, text: &str) {
    let config = load(project);
    let warnings = config.warnings();
    assert!(warnings.iter().any(|it| it.message().contains(text)), "{text} in {warnings:?}");
}
