//! Concurrency, its limits, priority, and failures as messages.

mod errors;
mod limits;
mod priority;
mod workers;

use std::sync::Arc;

use parking_lot::Mutex;
use stagehost::{Config, Context, Message, Node, NodeBuilder, Replicated, Verdict};

use crate::support::Project;

fn node(rest: &str) -> Project {
    Project::new(&format!("node.name = 'edge'\n{rest}\n"))
}

fn builder(project: &Project, text: &str) -> NodeBuilder {
    let config = Config::parse(&format!("node.name = 'edge'\n{text}"), project.path(""));
    Node::builder(config.unwrap_or_else(|error| panic!("{error}")))
}

/// Adds a stage that every worker gets a clone of.
fn add(
    builder: &mut NodeBuilder,
    pipeline: &str,
    stage: impl FnMut(&mut Context<'_>) -> Verdict + Clone + Send + 'static,
) {
    builder.pipeline(pipeline).unwrap().insert_before("notify", "s", Replicated(stage)).unwrap();
}

fn text(message: &Message) -> String {
    String::from_utf8_lossy(message.payload()).into()
}

type Seen = Arc<Mutex<Vec<String>>>;

/// Lines of `{"key": .., "n": ..}`, in which `keys` keys take turns.
fn keyed(count: usize, keys: usize) -> String {
    (0..count).map(|n| format!("{{\"key\":{},\"n\":{n}}}\n", n % keys)).collect()
}
