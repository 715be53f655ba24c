//! Runs a node from start to end, on the thread that also serves its connections.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{sleep, timeout};

use super::apply::await_grants;
use super::assemble::Assembly;
use super::destinations::Kit;
use super::inputs::Reader;
use super::live::{Live, Progress};
use super::reloader::{Reloader, Request};
use super::remote::{Board, Remote};
use super::routes::Routes;
use super::{Error, Node, Phase, Shared, Summary, gossip, invoker, serving, socket};
use crate::config::{PipelinePlan, Plan};
use crate::connectors::http::server::{Listener, Server, Sessions};
use crate::ledger::Ledger;
use crate::observe::traces::Traces;
use crate::pipeline::{Control, Halt, Observer};

const TIDY_EVERY: Duration = Duration::from_secs(5);
/// How long a halted node waits for its threads. One may be stuck writing to a full pipe.
const GRACE: Duration = Duration::from_secs(1);
/// How long a reload waits before pipelines that wait in place give their messages back.
const RELOAD_PATIENCE: Duration = Duration::from_secs(1);

pub(super) enum Event {
    /// The program will bring no more messages.
    Released,
    /// An input has ended, or the last invocation has. The node may be done.
    WorkEnded,
    Subscribed(Result<(), String>),
    Apply(Arc<Plan>, Vec<Assembly>, Option<Listener>, oneshot::Sender<Result<(), Error>>),
}

pub(super) struct Supervisor {
    pub plan: Arc<Plan>,
    pub kit: Kit,
    pub shared: Arc<Shared>,
    pub live: BTreeMap<String, Live>,
    /// Readers that no pipeline has just now.
    pub parked: Vec<Reader>,
    pub server: Server,
    pub traces: Option<Traces>,
    released: bool,
    /// The command line runs it, so actions can come through its socket.
    standalone: bool,
    /// It has had an input that never ends. To remove that is not to end it: the next reload
    /// may bring it back.
    lasting: bool,
    finishing: JoinSet<()>,
    chores: JoinSet<()>,
}

pub(super) fn start(
    mut reloader: Reloader,
    assemblies: Vec<Assembly>,
    mut observers: Vec<Arc<dyn Observer>>,
) -> Result<Node, Error> {
    let plan = Arc::new(reloader.config.plan.clone());
    reloader.accept(&plan, &assemblies);
    let stored = reloader.workshop.programs.mirror.report();
    let workshop = &reloader.workshop;
    let (ledger, subscribers) = (workshop.ledger.clone(), workshop.subscribers.clone());
    let turnstile = workshop.turnstile.clone();
    let last_dead_letter = ledger.last_dead_letter().map_err(Error::failed)?;
    let ((events, inbox), (reloads, requests)) =
        (mpsc::unbounded_channel(), std::sync::mpsc::channel());
    let board = Board {
        plan: plan.clone(),
        ledger: Arc::downgrade(&ledger),
        started: std::time::Instant::now(),
        pipelines: BTreeMap::new(),
        listening: None,
        reload: None,
        stored,
        unused_state: Vec::new(),
    };
    let sessions = Arc::<Sessions>::default();
    observers.push(sessions.clone());
    let shared = Arc::new(Shared {
        key: workshop.key.public(),
        control: workshop.control.clone(),
        bus: workshop.bus.clone(),
        meters: workshop.meters.clone(),
        doors: Default::default(),
        calls: workshop.calls.clone(),
        executions: workshop.executions.clone(),
        flights: Default::default(),
        observers,
        tallies: Default::default(),
        phase: watch::Sender::new(Phase::Starting),
        board: board.into(),
        drain_time: None.into(),
        reloads,
        events,
    });
    let (started, has_started) = std::sync::mpsc::channel();
    let handle = shared.clone();
    let supervise = async move |shared: Arc<Shared>| {
        let kit = Kit {
            control: shared.control.clone(),
            ledger,
            subscribers,
            sessions: sessions.clone(),
            runtime: Handle::current(),
            turnstile,
        };
        let mut supervisor = Supervisor {
            plan: plan.clone(),
            kit,
            shared: shared.clone(),
            live: BTreeMap::new(),
            parked: Vec::new(),
            server: Server::new(Routes(shared.clone()), shared.control.clone(), sessions),
            traces: None,
            released: false,
            standalone: reloader.config.standalone,
            lasting: false,
            finishing: JoinSet::new(),
            chores: JoinSet::new(),
        };
        let opened = supervisor.open(plan, assemblies).await;
        if let Err(error) = &opened {
            shared.control.halt(Halt::Fault(error.to_string()));
        }
        let _ = started.send(opened);
        let (gone, is_gone) = oneshot::channel::<()>();
        let (for_reloader, runtime) = (shared.clone(), Handle::current());
        let _ = std::thread::Builder::new().name("reload".into()).spawn(move || {
            reloader.run(&requests, &for_reloader, &runtime);
            drop(gone);
        });
        tokio::select! {
            biased;
            () = shared.control.halted() => {}
            () = supervisor.run(inbox) => {}
        }
        let _ = shared.reloads.send(Request::Stop);
        let end = supervisor.end(last_dead_letter).await;
        let _ = timeout(GRACE, is_gone).await;
        end
    };
    let thread = std::thread::Builder::new().name("node".into()).spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let end = runtime.map_err(Error::failed).and_then(|runtime| {
            let end = runtime.block_on(supervise(shared.clone()));
            // First, so that the data folder is free when the end is told.
            runtime.shutdown_timeout(GRACE);
            end
        });
        shared.bus.close();
        shared.phase.send_replace(Phase::Ended(end));
    });
    let node = Node { shared: handle, thread: Some(thread.map_err(Error::failed)?) };
    match has_started.recv() {
        Ok(opened) => opened.map(|()| node),
        Err(_) => node.ready().wait().and(Err(Error::Stopped)),
    }
}

impl Supervisor {
    async fn open(&mut self, plan: Arc<Plan>, assemblies: Vec<Assembly>) -> Result<(), Error> {
        let listener = serving::bind(&plan, None).map_err(Error::Failed)?;
        match socket::serve(&plan.data(), Remote(self.shared.clone())) {
            Ok(serve) => drop(self.chores.spawn(serve)),
            Err(error) => tracing::warn!(
                "commands cannot reach this node: no socket in its data folder: {error}"
            ),
        }
        self.chores.spawn(tidy(self.kit.ledger.clone()));
        self.chores.spawn(limit_draining(self.shared.clone()));
        // Listed before any new one can begin.
        let pending = self.kit.ledger.pending_invocations().map_err(Error::failed)?;
        self.shared.flights.open(self.kit.runtime.clone());
        self.apply(plan, assemblies, listener).await?;
        invoker::resume(&self.shared, &self.kit.ledger, pending);
        Ok(())
    }

    async fn run(&mut self, mut events: mpsc::UnboundedReceiver<Event>) {
        let (control, mut draining) = (self.kit.control.clone(), false);
        let gossip =
            self.chores.spawn(gossip::spread(self.shared.clone(), self.kit.ledger.clone()));
        loop {
            self.announce_ready();
            self.finish_what_is_done(draining);
            let finished =
                self.live.values().all(|live| matches!(live.progress, Progress::Finished));
            self.lasting |=
                self.serves_actions() || self.live.values().any(Live::has_lasting_inputs);
            let ended = self.released && !self.lasting && self.parked.iter().all(Reader::has_ended);
            if finished && (draining || ended) && self.shared.flights.close(true) {
                break;
            }
            tokio::select! {
                biased;
                () = control.draining(), if !draining => {
                    draining = true;
                    self.stop_inputs();
                }
                Some(event) = events.recv() => self.note(event).await,
                Some(ended) = self.finishing.join_next_with_id() => {
                    let ours = |live: &&mut Live| matches!((&live.progress, &ended), (Progress::Finishing(task), Ok((id, ()))) if task.id() == *id);
                    self.live.values_mut().filter(ours).for_each(|live| live.progress = Progress::Finished);
                }
            }
        }
        for live in self.live.values() {
            live.running.inbox.close();
        }
        for live in self.live.values() {
            live.running.ended().await;
        }
        gossip.abort();
        gossip::last_round(&self.shared, &self.plan, &self.kit.ledger).await;
    }

    async fn note(&mut self, event: Event) {
        let starting = matches!(*self.shared.phase.borrow(), Phase::Starting);
        match event {
            Event::Released => self.released = true,
            Event::Subscribed(Err(why)) if starting && !self.kit.control.is_draining() => {
                self.kit.control.halt(Halt::Fault(why))
            }
            Event::WorkEnded | Event::Subscribed(_) => {}
            Event::Apply(..) if self.kit.control.is_draining() => {}
            Event::Apply(plan, assemblies, listener, done) => {
                let control = self.kit.control.clone();
                let changes = |it: &PipelinePlan| {
                    plan.pipeline(&it.name).is_none()
                        || assemblies.iter().any(|new| new.env.pipeline == it.name)
                };
                let awaited = self.plan.bound_up_with(changes);
                match pressing(&control, awaited, self.apply(plan, assemblies, listener)).await {
                    Ok(mut grants) => drop(tokio::spawn(async move {
                        let refusal = await_grants(&mut grants).await;
                        let _ = done.send(refusal.map_or(Ok(()), |why| {
                            Err(Error::Failed(format!("the new config is in place, but {why}")))
                        }));
                    })),
                    // Half a plan is in place, which is no state to go on in.
                    Err(error) => self.kit.control.halt(Halt::Fault(error.to_string())),
                }
            }
        }
    }

    fn announce_ready(&self) {
        let mut sessions = self.live.values().flat_map(|live| &live.sessions);
        let mut consumers = self.live.values().flat_map(|live| &live.consumers);
        let open = sessions.all(|it| it.session.is_open())
            && consumers.all(|it| it.input.watch().has_opened());
        if open && matches!(*self.shared.phase.borrow(), Phase::Starting) {
            tracing::info!(node = %self.plan.node.name.0, "ready");
            self.shared.phase.send_replace(Phase::Ready);
        }
    }

    /// The server stays, to answer probes. Its routes take no more.
    fn stop_inputs(&mut self) {
        for live in self.live.values() {
            live.sessions.iter().for_each(|it| it.session.stop());
            live.consumers.iter().for_each(|it| it.input.pause());
            live.running.wake();
        }
    }

    fn serves_actions(&self) -> bool {
        (self.standalone || self.plan.http.is_some()) && self.plan.actions().next().is_some()
    }

    /// A pipeline finishes after all that feed it, so the end never overtakes a message. Actions
    /// finish together, as any may be a step of another.
    fn finish_what_is_done(&mut self, draining: bool) {
        let actions_done =
            self.shared.flights.close(draining || (self.released && !self.serves_actions()));
        for pipeline in self.plan.upstream_first() {
            let name = &pipeline.name;
            let fed: Vec<_> =
                self.plan.feeders(name).map(|feeder| &self.live[&feeder.name].progress).collect();
            let feeders_done = fed.iter().all(|progress| matches!(progress, Progress::Finished));
            let unfed = fed.is_empty() && pipeline.from.is_empty();
            let live = self.live.get_mut(name).expect("the plan is in place");
            let idle = self.released && !live.has_open_inputs() && !(unfed && live.ticks);
            let done = if pipeline.is_action() { actions_done } else { idle || draining };
            if !(done && feeders_done) {
                live.reopen();
            } else if matches!(live.progress, Progress::Open) {
                live.door.closed.store(true, Relaxed);
                live.progress =
                    Progress::Finishing(self.finishing.spawn(live.running.finish(false)));
            }
        }
    }

    async fn end(mut self, last_dead_letter: i64) -> Result<Summary, Error> {
        self.server.stop();
        self.stop_inputs();
        self.live.values().for_each(|live| live.running.inbox.abandon());
        let all_ended = async {
            for live in self.live.values() {
                live.running.ended().await;
            }
        };
        let _ = timeout(GRACE, all_ended).await;
        // The last answers may still be on their way out.
        let _ = timeout(GRACE, self.server.emptied()).await;
        self.chores.shutdown().await;
        self.shared.board.lock().pipelines.clear();
        for live in std::mem::take(&mut self.live).into_values() {
            live.readers.iter().chain(&self.parked).for_each(|reader| reader.feed.cut());
            for subscribed in live.sessions {
                self.chores.spawn(subscribed.close());
            }
            for consuming in live.consumers {
                self.chores.spawn(consuming.close());
            }
        }
        if let Some(traces) = self.traces.take() {
            self.chores.spawn(traces.finish());
        }
        self.chores.join_all().await;
        let mut counts = self.shared.counts();
        let left = self.kit.ledger.dead_letters_after(last_dead_letter);
        counts.dead_letters = left.unwrap_or(counts.dead_letters);
        match self.kit.control.cause() {
            Some(Halt::Fault(why)) => Err(Error::Failed(why)),
            halt => Ok(Summary { counts, timed_out: halt == Some(Halt::Cancelled) }),
        }
    }
}

/// A reload may be what mends the destination that it would wait for.
async fn pressing<T>(
    control: &Control,
    awaited: BTreeSet<String>,
    reload: impl Future<Output = T>,
) -> T {
    let mut reload = std::pin::pin!(reload);
    if let Ok(done) = timeout(RELOAD_PATIENCE, &mut reload).await {
        return done;
    }
    control.press(awaited);
    let done = reload.await;
    control.press(BTreeSet::new());
    done
}

async fn tidy(ledger: Arc<Ledger>) {
    loop {
        sleep(TIDY_EVERY).await;
        let ledger = ledger.clone();
        if let Ok(Err(error)) = spawn_blocking(move || ledger.tidy()).await {
            tracing::debug!("cannot tidy the ledger: {error}");
        }
    }
}

async fn limit_draining(shared: Arc<Shared>) {
    shared.control.hurried().await;
    let time = shared.drain_time.lock().unwrap_or(shared.plan().node.drain.0);
    sleep(time).await;
    shared.control.halt(Halt::Cancelled);
}
