//! Runs a node from start to end, on the thread that also serves its connections.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, interval, sleep_until, timeout};

use super::assemble::{Assembly, Workshop};
use super::connect::{Connector, Session, check_files};
use super::door::Door;
use super::{Error, Node, Phase, Shared, Summary};
use crate::config::Plan;
use crate::connectors::Source;
use crate::pipeline::{Exits, Halt, Observer, Outcome, Running};

const TIDY_EVERY: Duration = Duration::from_secs(5);
/// How long a halted node waits for its threads. One may be stuck writing to a full pipe.
const GRACE: Duration = Duration::from_secs(1);

pub(super) enum Event {
    /// The program will bring no more messages.
    Released,
    /// Drain, and halt if that takes longer than this.
    DrainWithin(Duration),
    InputEnded(String),
    Subscribed(Result<(), String>),
    PipelineEnded(String),
}

struct Live {
    running: Running,
    sessions: Vec<Arc<Session>>,
    /// Its files and stdin that have not ended.
    reading: usize,
    /// It has a stage with a `tick` interval, and nothing else to feed it.
    generates: bool,
    ended: bool,
}

struct Supervisor {
    plan: Plan,
    workshop: Workshop,
    shared: Arc<Shared>,
    observers: Vec<Arc<dyn Observer>>,
    live: BTreeMap<String, Live>,
    released: bool,
    /// The sessions whose subscriptions are not yet granted.
    opening: usize,
    /// The newest dead letter of earlier runs.
    last_dead_letter: i64,
    tasks: tokio::task::JoinSet<()>,
}

pub(super) fn start(
    plan: Plan,
    workshop: Workshop,
    assemblies: Vec<Assembly>,
    observers: Vec<Arc<dyn Observer>>,
) -> Result<Node, Error> {
    check_files(&plan)?;
    let (events, inbox) = mpsc::unbounded_channel();
    let shared = Arc::new(Shared {
        key: workshop.key.public(),
        control: workshop.control.clone(),
        doors: Default::default(),
        tallies: Default::default(),
        phase: watch::Sender::new(Phase::Starting),
        events,
    });
    let mut supervisor = Supervisor {
        last_dead_letter: workshop.ledger.last_dead_letter().map_err(Error::failed)?,
        plan,
        workshop,
        shared: shared.clone(),
        observers,
        live: BTreeMap::new(),
        released: false,
        opening: 0,
        tasks: Default::default(),
    };
    let (started, has_started) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name("node".into()).spawn(move || {
        let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime,
            Err(error) => return drop(started.send(Err(Error::failed(error)))),
        };
        let shared = supervisor.shared.clone();
        let end = runtime.block_on(async move {
            let opened = supervisor.open(assemblies);
            if let Err(error) = &opened {
                supervisor.workshop.control.halt(Halt::Fault(error.to_string()));
            }
            let _ = started.send(opened);
            supervisor.run(inbox).await
        });
        // First, so that the data folder is free when the end is told.
        runtime.shutdown_timeout(GRACE);
        shared.phase.send_replace(Phase::Ended(end));
    });
    let node = Node { shared, thread: Some(thread.map_err(Error::failed)?) };
    has_started.recv().map_err(Error::failed)?.map(|()| node)
}

impl Supervisor {
    fn open(&mut self, assemblies: Vec<Assembly>) -> Result<(), Error> {
        self.bury_removed_destinations(&assemblies)?;
        let (plan, workshop, runtime) = (&self.plan, &self.workshop, &Handle::current());
        let inboxes = &plan
            .pipelines
            .iter()
            .map(|pipeline| (pipeline.name.clone(), Arc::default()))
            .collect();
        let connectors: Vec<_> = plan
            .pipelines
            .iter()
            .map(|pipeline| Connector { plan, pipeline, workshop, inboxes, runtime })
            .collect();
        for (connector, Assembly { env, course, routes, .. }) in connectors.iter().zip(assemblies) {
            let pipeline = connector.pipeline;
            let destinations =
                routes.iter().map(|route| connector.destination(route, course.turn.is_some()));
            let exits =
                Exits { destinations: destinations.collect(), policy: pipeline.policy.clone() };
            let tally = self.shared.tally(&pipeline.name);
            let observers = [&[tally as _], self.observers.as_slice()].concat();
            let fed = !pipeline.from.is_empty()
                || plan
                    .pipelines
                    .iter()
                    .any(|other| other.feeds().any(|name| name == pipeline.name));
            let generates = !fed && course.slots.iter().any(|slot| slot.stage.interval().is_some());
            let inbox = inboxes[&pipeline.name].clone();
            let running = Running::start(
                env.clone(),
                inbox,
                course,
                exits,
                workshop.ledger.clone(),
                observers.clone(),
            )
            .map_err(Error::failed)?;
            let door = Door { base: pipeline.base, env, running: running.clone(), observers };
            self.shared.doors.write().insert(pipeline.name.clone(), door.into());
            let (name, events, watched) =
                (pipeline.name.clone(), self.shared.events.clone(), running.clone());
            self.tasks.spawn(async move {
                watched.ended().await;
                let _ = events.send(Event::PipelineEnded(name));
            });
            let live = Live { running, sessions: Vec::new(), reading: 0, generates, ended: false };
            self.live.insert(pipeline.name.clone(), live);
        }
        for connector in &connectors {
            let name = &connector.pipeline.name;
            let live = self.live.get_mut(name).expect("started just above");
            for (broker, subscriptions) in connector.subscriptions() {
                let session = Arc::new(connector.subscribe(broker, subscriptions)?);
                live.sessions.push(session.clone());
                self.opening += 1;
                let (name, events) = (name.clone(), self.shared.events.clone());
                self.tasks.spawn(async move {
                    let refused = |why| {
                        format!(
                            "pipeline `{name}` cannot subscribe on broker `{}`: {why}",
                            session.broker
                        )
                    };
                    let _ = events.send(Event::Subscribed(session.ready().await.map_err(refused)));
                });
            }
            for source in &connector.pipeline.from {
                let path = match source {
                    Source::Stdin => None,
                    Source::File(path) => Some(plan.folder.join(path)),
                    Source::Mqtt { .. } => continue,
                };
                let (name, events) = (name.clone(), self.shared.events.clone());
                connector.read(path, move || drop(events.send(Event::InputEnded(name))))?;
                live.reading += 1;
            }
        }
        let ledger = workshop.ledger.clone();
        self.tasks.spawn(async move {
            let mut ticks = interval(TIDY_EVERY);
            ticks.tick().await;
            loop {
                ticks.tick().await;
                let ledger = ledger.clone();
                if let Ok(Err(error)) = tokio::task::spawn_blocking(move || ledger.tidy()).await {
                    tracing::debug!("cannot tidy the ledger: {error}");
                }
            }
        });
        Ok(())
    }

    fn bury_removed_destinations(&self, assemblies: &[Assembly]) -> Result<(), Error> {
        let live = assemblies.iter().flat_map(|assembly| {
            assembly.routes.iter().map(|route| (assembly.env.pipeline.to_string(), route.key()))
        });
        let mut ended = |outcome: &Outcome| {
            self.shared.tally(outcome.pipeline()).ended(&[outcome]);
            self.observers.iter().for_each(|observer| observer.ended(&[outcome]));
        };
        let buried =
            self.workshop.ledger.remove_destinations_except(&live.collect::<Vec<_>>(), &mut ended);
        for (pipeline, destination, count) in buried.map_err(Error::failed)? {
            tracing::warn!(%pipeline, %destination, "no longer in the config: its {count} waiting messages are now dead letters");
        }
        Ok(())
    }

    async fn run(mut self, mut events: mpsc::UnboundedReceiver<Event>) -> Result<Summary, Error> {
        let control = self.workshop.control.clone();
        let mut deadline = None;
        while !control.is_halted() {
            self.announce_ready();
            self.close_what_is_done();
            if self.live.values().all(|live| live.ended) && (self.released || control.is_draining())
            {
                break;
            }
            tokio::select! {
                biased;
                Some(event) = events.recv() => match event {
                    Event::DrainWithin(time) => deadline = Some(self.drain(time)),
                    other => self.note(other),
                },
                () = control.halted() => {}
                () = control.draining(), if deadline.is_none() => deadline = Some(self.drain(self.plan.node.drain.0)),
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => control.halt(Halt::Cancelled),
            }
        }
        self.end().await
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::Released => self.released = true,
            Event::InputEnded(name) => {
                self.live.get_mut(&name).into_iter().for_each(|live| live.reading -= 1)
            }
            Event::PipelineEnded(name) => {
                self.live.get_mut(&name).into_iter().for_each(|live| live.ended = true)
            }
            Event::Subscribed(Ok(())) => self.opening -= 1,
            Event::Subscribed(Err(why)) if !self.workshop.control.is_draining() => {
                self.workshop.control.halt(Halt::Fault(why))
            }
            Event::Subscribed(Err(_)) | Event::DrainWithin(_) => {}
        }
    }

    fn announce_ready(&self) {
        if self.opening == 0 && matches!(*self.shared.phase.borrow(), Phase::Starting) {
            tracing::info!(node = %self.plan.node.name.0, "ready");
            self.shared.phase.send_replace(Phase::Ready);
        }
    }

    fn drain(&self, within: Duration) -> Instant {
        self.workshop.control.drain();
        self.wake_all();
        Instant::now() + within.min(Duration::from_secs(86_400 * 365))
    }

    fn wake_all(&self) {
        for live in self.live.values() {
            live.sessions.iter().for_each(|session| session.input.pause());
            live.running.wake();
        }
    }

    /// A pipeline ends after all that feed it, so the end never overtakes a message.
    fn close_what_is_done(&self) {
        let draining = self.workshop.control.is_draining();
        for (name, live) in &self.live {
            let idle =
                self.released && live.reading == 0 && live.sessions.is_empty() && !live.generates;
            let mut feeders =
                self.plan.pipelines.iter().filter(|other| other.feeds().any(|fed| fed == name));
            if (idle || draining) && feeders.all(|feeder| self.live[&feeder.name].ended) {
                live.running.inbox.close();
            }
        }
    }

    async fn end(mut self) -> Result<Summary, Error> {
        self.wake_all();
        let all_ended = async {
            for live in self.live.values() {
                live.running.inbox.abandon();
                live.running.ended().await;
            }
        };
        let _ = timeout(GRACE, all_ended).await;
        self.tasks.shutdown().await;
        let sessions = std::mem::take(&mut self.live).into_values().flat_map(|live| live.sessions);
        for session in sessions.filter_map(Arc::into_inner) {
            self.tasks.spawn(session.input.close());
        }
        self.tasks.join_all().await;
        let mut counts = self.shared.counts();
        let left = self.workshop.ledger.dead_letters_after(self.last_dead_letter);
        counts.dead_letters = left.unwrap_or(counts.dead_letters);
        match self.workshop.control.cause() {
            Some(Halt::Fault(why)) => Err(Error::Failed(why)),
            halt => Ok(Summary { counts, timed_out: halt == Some(Halt::Cancelled) }),
        }
    }
}
