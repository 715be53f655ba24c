//! A handle by which a program's own stages and subscribers send messages.

use std::sync::{Arc, Weak};

use tokio::sync::watch;

use super::{Error, Pending, Shared, invoker};
use crate::message::Message;
use crate::pipeline::invocation::{Action, Invocation};
use crate::pipeline::{Form, Outcome};

/// Lets a subscriber or a stage send messages, such as replies. It comes from
/// [`NodeBuilder::emitter`](super::NodeBuilder::emitter), and does not keep its node running.
#[derive(Clone)]
pub struct Emitter(pub(super) watch::Receiver<Option<Weak<Shared>>>);

impl Emitter {
    /// As [`Node::emit`](super::Node::emit). It waits for the node to start.
    pub fn emit(&self, pipeline: &str, message: Message) -> Pending<Result<Outcome, Error>> {
        let (node, pipeline) = (self.node(), pipeline.to_owned());
        Pending::new(async move {
            let door = node.await?.doors.find(&pipeline, &Form::Made)?;
            door.submit(message, Form::Made).await
        })
    }

    /// As [`Node::invoke`](super::Node::invoke). It waits for the node to start.
    pub fn invoke(&self, action: Action) -> Pending<Result<Invocation, Error>> {
        let node = self.node();
        Pending::new(async move { invoker::invoke_known(&node.await?, action).await })
    }

    fn node(&self) -> impl Future<Output = Result<Arc<Shared>, Error>> + use<> {
        let mut node = self.0.clone();
        async move {
            let started = node.wait_for(Option::is_some).await.ok().and_then(|node| node.clone());
            started.and_then(|shared| shared.upgrade()).ok_or(Error::Stopped)
        }
    }
}
