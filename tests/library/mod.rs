//! The library, as a program that embeds a node uses it.

mod events;
mod execute;
mod guarantees;
mod messages;
mod placing;
mod shapes;

use std::sync::Arc;

use parking_lot::Mutex;
use stagehost::{Config, Context, Message, Node, NodeBuilder, Outcome, Stage, Verdict};

use crate::support::Project;

/// A node named `edge` with its data in `project`, and the rest of its config from `text`.
fn builder(project: &Project, text: &str) -> NodeBuilder {
    let config = Config::parse(&format!("node.name = 'edge'\n{text}"), project.path(""));
    Node::builder(config.unwrap_or_else(|error| panic!("{error}")))
}

fn emit(node: &Node, pipeline: &str, payload: &str) -> Outcome {
    node.emit(pipeline, Message::new("note", payload)).wait().unwrap()
}

fn text(message: &Message) -> String {
    String::from_utf8_lossy(message.payload()).into()
}

fn pass() -> impl Stage {
    |_: &mut Context| Verdict::Continue
}

/// What stages and handlers have seen.
#[derive(Clone, Default)]
struct Seen(Arc<Mutex<Vec<String>>>);

impl Seen {
    fn note(&self, what: impl Into<String>) {
        self.0.lock().push(what.into());
    }

    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }

    fn handler(&self, label: &'static str) -> impl FnMut(&Message) + Send + use<> {
        let seen = self.clone();
        move |message| seen.note(format!("{label}{}", text(message)))
    }
}
