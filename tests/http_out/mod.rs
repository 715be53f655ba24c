//! URL destinations, and the mesh.

mod calls;
mod config;
mod mesh;
mod nodes;
mod urls;

use stagehost::{Config, Message, Node, NodeBuilder, Outcome, Verdict};

use crate::support::web::Web;
use crate::support::{Project, wait_until};

/// A node of this name, with `rest` as the rest of its config.
fn project(name: &str, rest: &str) -> Project {
    let project = Project::empty();
    configure(&project, name, rest);
    project
}

fn configure(project: &Project, name: &str, rest: &str) {
    project.write("stagehost.toml", format!("node = {{ name = '{name}', watch = false }}\n{rest}"));
}

fn builder(project: &Project) -> NodeBuilder {
    let config = Config::load(project.path("stagehost.toml"));
    Node::builder(config.unwrap_or_else(|error| panic!("{error}")))
}

fn peer(name: &str, project: &Project, url: &str) -> String {
    format!("peers.{name} = {{ key = '{}', url = '{url}' }}\n", project.key())
}

/// Through the pipeline `p`.
fn emit(node: &Node, message: Message) -> Outcome {
    node.emit("p", message).wait().unwrap()
}

/// `continue`, or the reason and detail.
fn told(outcome: &Outcome) -> String {
    match outcome.verdict() {
        Verdict::Fail(failure) => failure.to_string(),
        other => other.reason().unwrap_or("continue").into(),
    }
}

/// The bodies so far, once there are `count`.
#[track_caller]
fn bodies(web: &Web, count: usize) -> Vec<String> {
    wait_until(&format!("{count} requests have come"), || web.received().len() >= count);
    web.received().iter().map(|request| request.text().into()).collect()
}
