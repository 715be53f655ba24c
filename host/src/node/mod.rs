//! A plan brought to life: wiring, running and shutdown.

mod apply;
mod assemble;
mod builder;
mod call;
pub(crate) mod cases;
mod check;
mod consumers;
pub(crate) mod dead_letters;
mod destinations;
mod door;
mod emitter;
mod entrance;
mod error;
mod execute;
mod fingerprint;
mod gossip;
mod inputs;
mod invoker;
mod live;
mod mirror;
mod pending;
mod programs;
mod progress;
mod reloader;
mod remote;
mod routes;
mod serving;
mod snapshot;
pub(crate) mod socket;
mod subscription;
mod supervisor;
pub(crate) mod tap;
#[cfg(test)]
mod tests;
mod versions;
mod watcher;

use std::collections::BTreeMap;
use std::{sync::Arc, thread::JoinHandle, time::Duration};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{mpsc, watch};

pub use builder::{NodeBuilder, Pipeline};
pub(crate) use check::{Checked, check, check_release, load};
use door::{Door, Doors};
pub use emitter::Emitter;
pub use error::Error;
pub use execute::Execution;
pub use pending::Pending;
pub use reloader::Reloaded;
pub(crate) use remote::Remote;
pub use subscription::Subscription;
use supervisor::Event;

use crate::config::{Config, Plan};
use crate::ledger::Ledger;
use crate::message::{Message, PublicKey};
use crate::observe::{Counts, Events, Sheet, Tally};
use crate::pipeline::invocation::{Action, Invocation};
use crate::pipeline::{Bus, Control, Form, Meters, Observer, Outcome};

/// A running node. It has its own threads, and needs no async runtime. Dropping it drains it.
///
/// ```
/// use stagehost::{Base, Config, Context, Message, Node, Subscription, Verdict};
///
/// # let folder = tempfile::tempdir()?;
/// let config = Config::builder("edge").data(&folder).pipeline("readings", Base::Emit).build()?;
/// let mut builder = Node::builder(config);
/// builder.pipeline("readings")?.insert_before("sign", "shout", |cx: &mut Context| {
///     cx.set_payload(cx.payload().to_ascii_uppercase());
///     Verdict::Continue
/// })?;
/// builder.subscribe(Subscription::new("note").version(1, |note| println!("{note:?}")));
/// let node = builder.start()?;
///
/// let outcome = node.emit("readings", Message::new("note", "hello")).wait()?;
/// assert_eq!(outcome.message().payload(), b"HELLO");
/// assert!(outcome.message().signature().is_some());
/// node.finish().wait()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Node {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

/// What a node's handle and its supervisor both see.
struct Shared {
    key: PublicKey,
    control: Arc<Control>,
    bus: Arc<Bus>,
    meters: Arc<Meters>,
    doors: Doors,
    calls: Arc<call::Calls>,
    executions: Arc<execute::Executions>,
    flights: invoker::Flights,
    /// They hear the outcomes of every pipeline.
    observers: Vec<Arc<dyn Observer>>,
    /// They outlast their pipelines.
    tallies: RwLock<BTreeMap<String, Arc<Tally>>>,
    phase: watch::Sender<Phase>,
    board: Mutex<remote::Board>,
    /// In place of the config's `drain`.
    drain_time: Mutex<Option<Duration>>,
    reloads: std::sync::mpsc::Sender<reloader::Request>,
    events: mpsc::UnboundedSender<Event>,
}

enum Phase {
    Starting,
    Ready,
    Ended(Result<Summary, Error>),
}

/// How a node's run ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The outcomes in all its pipelines, and the dead letters that it has left.
    pub counts: Counts,
    /// The time for draining ran out. What was left is in the ledger, or unacknowledged.
    pub timed_out: bool,
}

impl Node {
    /// A node of this config, to add stages and subscribers to.
    pub fn builder(config: Config) -> NodeBuilder {
        NodeBuilder::new(config)
    }

    /// The key that its peers verify it by.
    pub fn public_key(&self) -> PublicKey {
        self.shared.key
    }

    /// The outcomes so far, in all its pipelines.
    pub fn counts(&self) -> Counts {
        self.shared.counts()
    }

    /// Listens to what happens from now on, in each stage and pipeline.
    pub fn events(&self) -> Events {
        Events::of(&self.shared.bus, |_| true)
    }

    /// Sends a message of this node through a pipeline. The outcome comes once it is safe.
    pub fn emit(&self, pipeline: &str, message: Message) -> Pending<Result<Outcome, Error>> {
        self.submit(pipeline, message, Form::Made)
    }

    /// Sends an envelope through a receive pipeline. The outcome comes once it is safe.
    pub fn receive(
        &self,
        pipeline: &str,
        envelope: impl Into<Vec<u8>>,
    ) -> Pending<Result<Outcome, Error>> {
        self.submit(pipeline, Message::new("", envelope), Form::Raw)
    }

    /// Runs an action to its end, even if this is dropped meanwhile. One that is refused or fails
    /// is no error: see [`Invocation::status`]. One that the config does not have is.
    ///
    /// ```
    /// use stagehost::{Action, Base, Config, Context, Node, Status, Verdict};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let config = Config::builder("edge").data(&folder).pipeline("greet", Base::Invoke);
    /// let mut builder = Node::builder(config.set("clients.app.token", "secret").build()?);
    /// builder.pipeline("greet")?.replace("invoke", "invoke", |cx: &mut Context| {
    ///     cx.set_payload(format!("hello, {}", cx.meta("auth.client").unwrap_or_default()));
    ///     Verdict::Continue
    /// })?;
    /// let node = builder.start()?;
    ///
    /// let answer = node.invoke(Action::new("greet", "{}").with_token("secret")).wait()?;
    /// assert_eq!(answer.status(), Status::Completed);
    /// assert_eq!(answer.result(), Some(&b"hello, app"[..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn invoke(&self, action: Action) -> Pending<Result<Invocation, Error>> {
        let shared = self.shared.clone();
        Pending::new(async move { invoker::invoke_known(&shared, action).await })
    }

    /// The record of an invocation as it now stands, whatever its tenant. This reads the ledger.
    pub fn invocation(&self, id: &str) -> Result<Option<Invocation>, Error> {
        let ledger = self.shared.ledger().ok_or(Error::Stopped)?;
        id.parse().map_or(Ok(None), |id| ledger.invocation(id).map_err(Error::failed))
    }

    /// Waits until every input is open.
    pub fn ready(&self) -> Pending<Result<(), Error>> {
        self.when(|phase| match phase {
            Phase::Starting => None,
            Phase::Ready => Some(Ok(())),
            Phase::Ended(end) => Some(end.clone().and(Err(Error::Stopped))),
        })
    }

    /// Says that the program has no more messages, and waits until the config's own inputs
    /// have ended and all is delivered.
    pub fn finish(&self) -> Pending<Result<Summary, Error>> {
        self.end_after(|shared| drop(shared.events.send(Event::Released)))
    }

    /// Closes the inputs and finishes what they have brought, or cancels it after `timeout`.
    pub fn shutdown(&self, timeout: Duration) -> Pending<Result<Summary, Error>> {
        self.end_after(move |shared| {
            *shared.drain_time.lock() = Some(timeout);
            shared.control.drain();
        })
    }

    /// Reads its config file, if it has one, and its stage files again, and swaps in what has
    /// changed. After an error, all is as it was.
    pub fn reload(&self) -> Pending<Result<Reloaded, Error>> {
        let remote = self.remote();
        Pending::new(async move { remote.reload().await })
    }

    pub(crate) fn remote(&self) -> Remote {
        Remote(self.shared.clone())
    }

    /// The outcomes so far, by pipeline.
    pub(crate) fn sheets(&self) -> BTreeMap<String, Sheet> {
        self.shared
            .tallies
            .read()
            .iter()
            .map(|(name, tally)| (name.clone(), tally.sheet()))
            .collect()
    }

    fn submit(
        &self,
        pipeline: &str,
        message: Message,
        form: Form,
    ) -> Pending<Result<Outcome, Error>> {
        let door = self.shared.doors.find(pipeline, &form);
        Pending::new(async move { door?.submit(message, form).await })
    }

    fn end_after(
        &self,
        cause: impl FnOnce(&Shared) + Send + 'static,
    ) -> Pending<Result<Summary, Error>> {
        let shared = self.shared.clone();
        let ended = self.ended();
        Pending::new(async move {
            shared.prepare_to_end();
            cause(&shared);
            ended.await
        })
    }

    fn ended(&self) -> Pending<Result<Summary, Error>> {
        self.when(|phase| if let Phase::Ended(end) = phase { Some(end.clone()) } else { None })
    }

    fn when<T: Send + 'static>(
        &self,
        reached: fn(&Phase) -> Option<Result<T, Error>>,
    ) -> Pending<Result<T, Error>> {
        let mut phase = self.shared.phase.subscribe();
        Pending::new(async move {
            let phase = phase.wait_for(|phase| reached(phase).is_some()).await;
            phase.ok().and_then(|phase| reached(&phase)).unwrap_or(Err(Error::Stopped))
        })
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.shared.prepare_to_end();
        self.shared.control.drain();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Shared {
    fn prepare_to_end(&self) {
        self.executions.closer.give_way();
    }

    /// The one that is in place.
    fn plan(&self) -> Arc<Plan> {
        self.board.lock().plan.clone()
    }

    /// `None` once the node has ended.
    fn ledger(&self) -> Option<Arc<Ledger>> {
        self.board.lock().ledger.upgrade()
    }

    /// Counts an outcome that comes about outside its pipeline, and tells the observers.
    fn announce(&self, outcome: &Outcome) {
        self.tally(outcome.pipeline()).ended(&[outcome]);
        self.observers.iter().for_each(|observer| observer.ended(&[outcome]));
    }

    fn counts(&self) -> Counts {
        self.tallies.read().values().map(|tally| tally.sheet().counts).sum()
    }

    fn tally(&self, pipeline: &str) -> Arc<Tally> {
        self.tallies.write().entry(pipeline.into()).or_default().clone()
    }
}
