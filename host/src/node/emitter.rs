//! How the program's own messages find their pipelines.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::RwLock;
use tokio::sync::watch;

use super::call::Calls;
use super::door::Door;
use super::{Error, Pending, Shared};
use crate::config::Base;
use crate::message::Message;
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
    pub fn find(&self, pipeline: &str, form: &Form) -> Result<Arc<Door>, Error> {
        let doors = self.read();
        match doors.get(pipeline) {
            None => Err(Error::no_pipeline(pipeline, doors.keys().map(String::as_str))),
            Some(door) if (door.base == Base::Receive) == (*form == Form::Raw) => Ok(door.clone()),
            Some(door) => {
                let call = if *form == Form::Raw { "emit" } else { "receive" };
                let base = door.base;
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
        let (mut node, pipeline) = (self.0.clone(), pipeline.to_owned());
        Pending::new(async move {
            let started = node.wait_for(Option::is_some).await.ok().and_then(|node| node.clone());
            let shared = started.and_then(|shared| shared.upgrade()).ok_or(Error::Stopped)?;
            let door = shared.doors.find(&pipeline, &Form::Made)?;
            door.submit(message, Form::Made).await
        })
    }
}
