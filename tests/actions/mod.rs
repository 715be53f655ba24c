//! Governed actions: pipelines with `base = "invoke"`.

mod access;
mod adapters;
mod applying;
mod commands;
mod ending;
mod http;
mod judged;
mod kills;
mod lending;
mod placing;
mod policy;
mod provenance;
mod saga;
mod shop;
mod transition;
mod validate;

use stagehost::{Action, Config, Context, Invocation, Node, NodeBuilder, Stage, Verdict};

use crate::support::Project;

/// The config of a node with the client `app`, and then `text`.
fn config_of(project: &Project, text: &str) -> Result<Config, stagehost::ConfigError> {
    Config::parse(
        &format!("node.name = 'edge'\nclients.app.token = 'app-token'\n{text}"),
        project.path(""),
    )
}

/// A node whose action `act` has these `keys` and this handler. `keys` may go on with other tables.
fn acting(project: &Project, keys: &str, handler: impl Stage) -> NodeBuilder {
    let config = config_of(project, &format!("[pipelines.act]\nbase = 'invoke'\n{keys}"));
    let mut builder = Node::builder(config.unwrap_or_else(|error| panic!("{error}")));
    builder.pipeline("act").unwrap().replace("invoke", "invoke", handler).unwrap();
    builder
}

fn act(client: &str, parameters: &str) -> Action {
    Action::new("act", parameters).with_client(client)
}

fn answer(node: &Node, action: Action) -> Invocation {
    node.invoke(action).wait().unwrap()
}

/// The result, or else the stage that stopped it and why.
fn gist(answer: &Invocation) -> String {
    match answer.stage().zip(answer.reason()) {
        Some((stage, reason)) => format!("{stage}: {reason}"),
        None => String::from_utf8_lossy(answer.result().unwrap_or(b"(none)")).into(),
    }
}

/// Waits for its end, and gives its gist.
fn ended(node: &Node, id: &str) -> String {
    let record = || node.invocation(id).unwrap().unwrap();
    crate::support::wait_until("the invocation to end", || {
        record().status() != stagehost::Status::Pending
    });
    gist(&record())
}

/// A handler that answers how often it has been applied.
fn counter(cx: &mut Context) -> Verdict {
    let count = cx.state_get("count").map_or(0, |count| count[0]) + 1;
    cx.state_set("count", [count], None);
    cx.set_payload(count.to_string());
    Verdict::Continue
}
