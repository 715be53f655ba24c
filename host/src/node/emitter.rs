//! How the program's own messages find their pipelines.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::RwLock;
use tokio::sync::watch;

use super::call::Calls;
use super::door::Door;
use super::{Error, Pending, Shared, invoker};
use crate::config::Base;
use crate::message::Message;
use crate::pipeline::invocation::{Action, Invocation};
use crate::pipeline::{Form, Outcome};

/// The door of each pipeline, and the calls that have gone in by them.
#[derive(Default)]
pub(super) struct Doors {
    by_pipeline: RwLock<BTreeMap<String, Arc<Door>>>,
    /// Set before the program is given its node.
    pub calls: OnceLock<Arc<Calls>>,
}

impl Deref for Doors {
    type Target = RwLock<BTreeMap<String, Arc<Door>>>;

    fn deref(&self) -> &Self::Target {
        &self.by_pipeline
    }
}

impl Doors {
    pub fn of_action(&self, kind: &str) -> Option<Arc<Door>> {
        self.read().values().find(|door| door.action.as_deref() == Some(kind)).cloned()
    }

    pub fn find(&self, pipeline: &str, form: &Form) -> Result<Arc<Door>, Error> {
        let doors = self.read();
        match doors.get(pipeline) {
            None => Err(Error::no_pipeline(pipeline, doors.keys().map(String::as_str))),
            Some(door)
                if door.action.is_none()
                    && (door.base == Base::Receive) == (*form == Form::Raw) =>
            {
                Ok(door.clone())
            }
            Some(door) => {
                let base = door.base;
                let call = match base {
                    Base::Invoke => "invoke",
                    Base::Receive => "receive",
                    Base::Plain | Base::Emit => "emit",
                };
                Err(Error::Usage(format!(
                    "pipeline `{pipeline}` has the base `{base}`; call `{call}`"
                )))
            }
        }
    }
}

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
