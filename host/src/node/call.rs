//! Sends a message, and waits for its reply.
//!
//! A request gets its id on the way, and its reply can come before its own outcome does. So it
//! carries its call's number, and the stage that sends it notes its id before it leaves.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_timer::Delay;
use parking_lot::Mutex;
use smol_str::SmolStr;
use tokio::sync::oneshot;

use super::door::Door;
use super::{Error, Node, Pending, Shared};
use crate::message::{Id, Message};
use crate::pipeline::{Context, Form, Observer, Outcome, Stage, Verdict, sealed_meta};

/// The metadata that holds a call's number.
const NUMBER: &str = "host.call";
const MAX_CALLS: usize = 10_000;
/// The children and copies of a request each have an id. A reply to any of these many counts.
const MAX_ASKED: usize = 16;
/// Near enough to add to any instant.
const LONGEST_WAIT: Duration = Duration::from_secs(10 * 365 * 86_400);

impl Node {
    /// Sends a message as [`emit`](Self::emit) does, and waits for its reply: a message that
    /// names it in `in_reply_to`, comes from the node in its `to_id`, and has passed a whole
    /// receive pipeline, verified. Any other is passed over.
    ///
    /// It ends early with [`Error::Unsent`] if the message is dropped or fails.
    pub fn call(
        &self,
        pipeline: &str,
        message: Message,
        timeout: Duration,
    ) -> Pending<Result<Message, Error>> {
        let (door, shared) = (self.shared.doors.find(pipeline, &Form::Made), self.shared.clone());
        let ended = self.ended();
        Pending::new(async move {
            let (door, (call, reply)) = (door?, Call::open(&shared)?);
            tokio::select! {
                biased;
                Ok(reply) = reply => Ok(reply),
                Err(error) = call.send(&door, message) => Err(error),
                _ = ended => Err(Error::Stopped),
                () = Delay::new(timeout.min(LONGEST_WAIT)) => Err(Error::NoReply(timeout)),
            }
        })
    }
}

/// The calls that wait.
#[derive(Default)]
pub(super) struct Calls {
    /// While there are none, no message takes the lock.
    count: AtomicUsize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    waiting: HashMap<u64, Waiting>,
    /// For each request that has left, its call and the node that it is for.
    asked: HashMap<Id, (u64, SmolStr)>,
}

struct Waiting {
    node: Weak<Shared>,
    requests: Vec<Id>,
    answer: Option<oneshot::Sender<Message>>,
}

/// A place in the table, which is given up when this is dropped.
struct Call {
    calls: Arc<Calls>,
    number: u64,
}

impl Call {
    fn open(node: &Arc<Shared>) -> Result<(Self, oneshot::Receiver<Message>), Error> {
        let calls = &node.calls;
        let mut table = calls.table.lock();
        if table.waiting.len() >= MAX_CALLS {
            return Err(Error::Failed(format!("{MAX_CALLS} calls are waiting already")));
        }
        let (answer, reply) = oneshot::channel();
        // Not counted up, since a request of an earlier run may yet come out of the ledger.
        let number = fastrand::u64(..);
        let node = Arc::downgrade(node);
        table.waiting.insert(number, Waiting { node, requests: Vec::new(), answer: Some(answer) });
        calls.count.store(table.waiting.len(), SeqCst);
        Ok((Self { calls: calls.clone(), number }, reply))
    }

    /// An error if no reply is to be expected.
    async fn send(&self, door: &Door, mut message: Message) -> Result<(), Error> {
        // As `Made`, the pipeline refuses the host's metadata: the program's, but ours too.
        let mut form = Form::Made;
        if sealed_meta(&message).is_none() {
            message.arrive(&door.env.node, door.env.clock.stamp());
            message.set_meta(NUMBER, Some(&self.number.to_string()));
            form = Form::Copy;
        }
        let outcome = door.submit(message, form).await?;
        let asked = |call: &Waiting| !call.requests.is_empty();
        let asked = self.calls.table.lock().waiting.get(&self.number).is_some_and(asked);
        match outcome.verdict() {
            Verdict::Continue if !asked && outcome.message().to_id().is_none() => {
                Err(Error::Usage("a call needs a `to-id`: the node that is to reply".into()))
            }
            Verdict::Continue => Ok(()),
            // Its children have gone in its place.
            Verdict::Drop(_) if asked => Ok(()),
            // A peer confirms only after its handlers have run, and they may take their time.
            Verdict::Fail(failure) if *failure == crate::Failure::slow() => Ok(()),
            _ => Err(Error::Unsent(outcome.into())),
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut table = self.calls.table.lock();
        for id in table.waiting.remove(&self.number).into_iter().flat_map(|call| call.requests) {
            table.asked.remove(&id);
        }
        self.calls.count.store(table.waiting.len(), SeqCst);
    }
}

impl Calls {
    /// Has a stage that sends note the requests that pass it.
    pub fn watch(self: &Arc<Self>, mut sender: Box<dyn Stage>) -> Box<dyn Stage> {
        let calls = self.clone();
        Box::new(move |cx: &mut Context<'_>| {
            if calls.count.load(SeqCst) > 0 {
                calls.note_request(cx);
            }
            sender.process(cx)
        })
    }

    fn note_request(&self, request: &Message) -> Option<()> {
        let (number, peer) = (request.meta(NUMBER)?.parse().ok()?, request.to_id()?);
        let id = request.id();
        let Table { waiting, asked } = &mut *self.table.lock();
        let call = waiting.get_mut(&number).filter(|call| call.requests.len() < MAX_ASKED)?;
        if let Entry::Vacant(place) = asked.entry(id) {
            place.insert((number, peer.into()));
            call.requests.push(id);
        }
        Some(())
    }

    fn note_reply(&self, outcome: &Outcome) -> Option<()> {
        let reply = outcome.message();
        let passed = reply.verified() && *outcome.verdict() == Verdict::Continue;
        let request = Id::parse(reply.in_reply_to().filter(|_| passed)?)?;
        let Table { waiting, asked } = &mut *self.table.lock();
        let (number, _) = asked.get(&request).filter(|(_, peer)| peer == reply.from_id())?;
        let call = waiting.get_mut(number)?;
        // A copy in another pipeline ends before the receive pipeline has had its last word.
        call.node.upgrade()?.doors.find(outcome.pipeline(), &Form::Raw).ok()?;
        call.answer.take()?.send(reply.clone()).ok()
    }
}

impl Observer for Calls {
    fn ended(&self, outcomes: &[&Outcome]) {
        if self.count.load(SeqCst) > 0 {
            for outcome in outcomes {
                self.note_reply(outcome);
            }
        }
    }
}
