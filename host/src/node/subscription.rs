//! Hands messages to the program that embeds the node.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::message::{Kinds, Message};
use crate::pipeline::{Delivery, Failure, Reason, Reply, Sent, Sink, panicked};

type Handler = Mutex<Box<dyn FnMut(&Message) + Send>>;

/// Handlers for the messages of a kind that reach `notify`, in any pipeline.
///
/// A handler runs on the pipeline's thread, in order, and before the message is acknowledged.
/// If it panics, the message fails. It must not wait for a message through its own pipeline.
#[must_use]
pub struct Subscription {
    kinds: Kinds,
    versions: BTreeMap<u32, Handler>,
    any: Option<Handler>,
}

impl Subscription {
    /// For one kind, in which `*` stands for any text.
    pub fn new(kind: &str) -> Self {
        Self { kinds: Kinds(vec![kind.into()]), versions: BTreeMap::new(), any: None }
    }

    /// Sets the handler for one schema version.
    pub fn version(mut self, version: u32, handler: impl FnMut(&Message) + Send + 'static) -> Self {
        self.versions.insert(version, Mutex::new(Box::new(handler)));
        self
    }

    /// Sets the handler for the versions that have none of their own. Without it, a message
    /// of such a version fails with `rejected`.
    pub fn any_version(mut self, handler: impl FnMut(&Message) + Send + 'static) -> Self {
        self.any = Some(Mutex::new(Box::new(handler)));
        self
    }

    fn hand(&self, message: &Message) -> Result<(), Failure> {
        let (kind, version) = (message.kind(), message.version());
        let handler = self.versions.get(&version).or(self.any.as_ref()).ok_or_else(|| {
            Failure::new(
                Reason::Rejected,
                format_args!("the subscriber to `{kind}` has no handler for version {version}"),
            )
        })?;
        catch_unwind(AssertUnwindSafe(|| handler.lock()(message)))
            .map_err(|panic| panicked(&*panic))
    }
}

#[derive(Clone, Default)]
pub(super) struct Subscribers(pub Arc<[Subscription]>);

impl Subscribers {
    /// Their name as a destination.
    pub const NAME: &str = "subscribers";
}

impl Sink for Subscribers {
    fn send(&mut self, batch: Vec<Delivery>, reply: Reply) {
        let answers = batch.iter().map(|Delivery { message, .. }| {
            let interested =
                self.0.iter().filter(|subscription| subscription.kinds.matches(message.kind()));
            // One that fails keeps the message from none of the others.
            let failures: Vec<_> =
                interested.filter_map(|subscription| subscription.hand(message).err()).collect();
            failures.into_iter().next().map_or(Sent::Confirmed, Sent::Failed)
        });
        reply.send(answers.collect());
    }
}
