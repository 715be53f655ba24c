//! Takes a node from one plan to the next. Starting is the same, from a plan with nothing in it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::Error;
use super::assemble::Assembly;
use super::destinations::Wiring;
use super::door::Door;
use super::inputs::{Reader, Session, subscriptions};
use super::live::{Live, Progress, Subscribed};
use super::remote::UnusedState;
use super::supervisor::{Event, Supervisor};
use crate::config::Plan;
use crate::connectors::Source;
use crate::connectors::http::server::Listener;
use crate::observe::traces::Traces;
use crate::pipeline::{Course, Exits, Inbox, Outcome, Running, parked_at};

/// How long a reload waits for a broker to grant a subscription, or to end one.
const BROKER_TIME: Duration = Duration::from_secs(2);

/// The answers of brokers to new subscriptions.
pub(super) type Grants = Vec<oneshot::Receiver<Result<(), String>>>;

impl Supervisor {
    /// `assemblies` are the pipelines of `plan` that are new or changed, and `listener` is its
    /// HTTP address if that is new.
    pub(super) async fn apply(
        &mut self,
        plan: Arc<Plan>,
        assemblies: Vec<Assembly>,
        listener: Option<Listener>,
    ) -> Result<Grants, Error> {
        // First, since a pipeline that is paused for room cannot be swapped.
        self.kit.ledger.set_limit(plan.node.max_ledger);
        self.kit.turnstile.set_limit(plan.node.concurrency.0 as usize);
        self.export_traces(&plan).await?;
        let old = std::mem::replace(&mut self.plan, plan.clone());
        let touched: Vec<_> =
            assemblies.iter().map(|assembly| assembly.env.pipeline.to_string()).collect();
        self.park_readers();
        self.stop_consuming().await;
        let shared = self.shared.clone();
        let no_legs = if holdings(&old) == holdings(&plan) {
            None
        } else {
            Some(shared.flights.doors.write().await)
        };
        self.swap_all(&old, assemblies).await?;
        shared
            .doors
            .write()
            .retain(|name, door| door.action.is_none() || plan.pipeline(name).is_some());
        drop(no_legs);
        self.serve(listener)?;
        let mut grants = Grants::new();
        for name in &touched {
            self.subscribe(name, &mut grants).await?;
            self.consume(name, &mut grants);
        }
        // New subscriptions come before old ones go, so that a renamed pipeline misses nothing.
        let removed = old
            .upstream_first()
            .into_iter()
            .filter(|pipeline| plan.pipeline(&pipeline.name).is_none());
        for pipeline in
            removed.filter(|pipeline| self.live.contains_key(&pipeline.name)).collect::<Vec<_>>()
        {
            await_grants(&mut grants).await;
            self.retire(&pipeline.name).await;
        }
        self.tidy_up().await?;
        self.aim_readers(&touched)?;
        self.post();
        Ok(grants)
    }

    async fn export_traces(&mut self, plan: &Plan) -> Result<(), Error> {
        match (&plan.traces, self.traces.take()) {
            (Some(settings), Some(traces)) => self.traces.insert(traces).change(settings),
            (Some(settings), None) => {
                let traces = Traces::start(&self.shared.bus, settings);
                self.traces = Some(traces.map_err(Error::failed)?);
            }
            (None, Some(traces)) => traces.finish().await,
            (None, None) => {}
        }
        Ok(())
    }

    async fn swap_all(&mut self, old: &Plan, assemblies: Vec<Assembly>) -> Result<(), Error> {
        let plan = self.plan.clone();
        let mut assemblies: BTreeMap<_, _> =
            assemblies.into_iter().map(|it| (it.env.pipeline.to_string(), it)).collect();
        let changed: BTreeSet<_> =
            assemblies.keys().filter(|name| self.live.contains_key(*name)).cloned().collect();
        let held = if changed.len() > 1 { with_feeders(old, changed) } else { Vec::new() };
        for name in &held {
            self.live[name].running.hold().await;
        }
        let mut inboxes: BTreeMap<String, Arc<Inbox>> =
            assemblies.keys().map(|name| (name.clone(), Arc::default())).collect();
        inboxes.extend(
            self.live.iter().map(|(name, live)| (name.clone(), live.running.inbox.clone())),
        );
        let mut swaps = Vec::new();
        // Each is told before any that feeds it, so a copy of the new plan never meets the old.
        for pipeline in plan.upstream_first().into_iter().rev() {
            if let Some(assembly) = assemblies.remove(&pipeline.name) {
                swaps.extend(self.swap(&pipeline.name, assembly, &inboxes)?);
            }
        }
        held.iter().for_each(|name| self.live[name].running.release());
        for former in swaps {
            let former = former.await;
            let _ = spawn_blocking(move || drop(former)).await;
        }
        Ok(())
    }

    /// Starts the pipeline, or else tells it to swap and answers with its old course to come.
    fn swap(
        &mut self,
        name: &str,
        Assembly { env, course, routes, versions, .. }: Assembly,
        inboxes: &BTreeMap<String, Arc<Inbox>>,
    ) -> Result<Option<oneshot::Receiver<Course>>, Error> {
        let pipeline = self.plan.pipeline(name).expect("assembled from this plan");
        let wiring = Wiring { plan: &self.plan, pipeline, kit: &self.kit };
        let blueprints: Vec<_> = routes
            .into_iter()
            .map(|route| wiring.blueprint(route, course.turn.is_some()))
            .collect();
        let former = self.live.get(name).map_or(&[][..], |live| &live.exits.0);
        let destinations =
            blueprints.iter().map(|it| wiring.destination(it, former, inboxes)).collect();
        let new_exits = Exits { destinations, policy: pipeline.policy };
        let exits = (blueprints, pipeline.policy);
        let ticks = course.slots.iter().any(|slot| slot.stage.interval().is_some());
        let observers =
            [&[self.shared.tally(name) as _], self.shared.observers.as_slice()].concat();
        let door = |running: &Running, env, observers| {
            let door = Arc::new(Door {
                base: pipeline.base,
                action: pipeline.is_action().then(|| pipeline.intake.kind.clone()),
                from: pipeline.from.clone(),
                kinds: pipeline.intake.accepts.as_ref().and_then(|it| it.kinds.clone()),
                env,
                running: running.clone(),
                observers,
                closed: false.into(),
            });
            self.shared.doors.write().insert(name.into(), door.clone());
            door
        };
        let Some(live) = self.live.get_mut(name) else {
            let (inbox, ledger) = (inboxes[name].clone(), self.kit.ledger.clone());
            let running =
                Running::start(env.clone(), inbox, course, new_exits, ledger, observers.clone())
                    .map_err(Error::failed)?;
            let (door, readers, sessions) =
                (door(&running, env, observers), Vec::new(), Vec::new());
            let live = Live {
                running,
                door,
                exits,
                versions,
                ticks,
                readers,
                sessions,
                consumers: Vec::new(),
                progress: Progress::Open,
            };
            self.live.insert(name.into(), live);
            return Ok(None);
        };
        live.reopen();
        let former =
            live.running.swap(env.clone(), course, (exits != live.exits).then_some(new_exits));
        live.door = door(&live.running, env, observers);
        (live.exits, live.versions, live.ticks) = (exits, versions, ticks);
        Ok(Some(former))
    }

    /// Brings the sessions of one pipeline in line with the plan.
    async fn subscribe(&mut self, name: &str, grants: &mut Grants) -> Result<(), Error> {
        let pipeline = self.plan.pipeline(name).expect("assembled from this plan");
        let wiring = Wiring { plan: &self.plan, pipeline, kit: &self.kit };
        let live = self.live.get_mut(name).expect("started before");
        let wanted = subscriptions(pipeline);
        let stays = |it: &Subscribed| wanted.contains_key(it.session.broker.as_str());
        let leaving: Vec<_> =
            live.sessions.extract_if(.., |it| !stays(it) || !it.session.suits(&wiring)).collect();
        for old in leaving {
            if !stays(&old) {
                old.session.wind_down(&live.running, BROKER_TIME).await;
            }
            // All that it has brought is acknowledged on the same connection, or it would repeat.
            old.session.input.pause();
            live.running.sync().await;
            old.close().await;
        }
        for (broker, wanted) in wanted {
            let subscribed = match live.sessions.iter().position(|it| it.session.broker == broker) {
                Some(at) if live.sessions[at].session.subscribe(wanted.clone())? => {
                    &mut live.sessions[at]
                }
                Some(_) => continue,
                None => {
                    let session =
                        Session::open(&wiring, broker, wanted, live.running.inbox.clone())?.into();
                    live.sessions.push_mut(Subscribed { session, waiter: None })
                }
            };
            subscribed.stop_waiting().await;
            let (session, name, events) =
                (subscribed.session.clone(), name.to_owned(), self.shared.events.clone());
            let (grant, granted) = oneshot::channel();
            grants.push(granted);
            subscribed.waiter = Some(tokio::spawn(async move {
                let refused = |why| {
                    format!(
                        "pipeline `{name}` cannot subscribe on broker `{}`: {why}",
                        session.broker
                    )
                };
                let answer = session.ready().await.map_err(refused);
                let _ = events.send(Event::Subscribed(answer.clone()));
                let _ = grant.send(answer);
            }));
        }
        Ok(())
    }

    /// Takes from each pipeline the files, intervals and stdin that it is no longer to read.
    fn park_readers(&mut self) {
        for (name, live) in &mut self.live {
            let wanted = self.plan.pipeline(name).map_or(&[][..], |pipeline| &pipeline.from);
            for reader in live.readers.extract_if(.., |reader| !wanted.contains(&reader.source)) {
                reader.feed.aim(None);
                self.parked.push(reader);
            }
        }
    }

    /// A parked reader carries on where it was, in whichever pipeline now has its source.
    fn aim_readers(&mut self, touched: &[String]) -> Result<(), Error> {
        for pipeline in touched.iter().filter_map(|name| self.plan.pipeline(name)) {
            let wiring = Wiring { plan: &self.plan, pipeline, kit: &self.kit };
            let live = self.live.get_mut(&pipeline.name).expect("started before");
            for source in pipeline.from.iter().filter(|source| {
                matches!(source, Source::Stdin(_) | Source::File(..) | Source::Interval(_))
            }) {
                if live.readers.iter().any(|reader| reader.source == *source) {
                    continue;
                }
                let events = self.shared.events.clone();
                let parked = self.parked.extract_if(.., |reader| reader.source == *source).next();
                let start =
                    || Reader::start(&wiring, source, move || drop(events.send(Event::WorkEnded)));
                let reader = live.readers.push_mut(parked.map_or_else(start, Ok)?);
                reader.feed.aim(Some(live.running.inbox.clone()));
            }
        }
        // What stdin has brought cannot be read again, so its reader waits to be wanted.
        self.parked
            .extract_if(.., |reader| !matches!(reader.source, Source::Stdin(_)))
            .for_each(|reader| reader.feed.cut());
        Ok(())
    }

    /// A pipeline that is gone from the plan finishes what it has taken.
    async fn retire(&mut self, name: &str) {
        self.shared.doors.write().remove(name);
        let live = &self.live[name];
        for Subscribed { session, .. } in &live.sessions {
            session.wind_down(&live.running, self.plan.node.drain.0).await;
            session.input.pause();
        }
        if !matches!(live.progress, Progress::Finished) {
            live.running.finish(true).await;
        }
        live.running.inbox.close();
        live.running.ended().await;
        let Some(Live { sessions, .. }) = self.live.remove(name) else { return };
        for subscribed in sessions {
            subscribed.close().await;
        }
    }

    /// Waiting rows of destinations that are gone become dead letters, and state that no
    /// stage reads is reported.
    async fn tidy_up(&mut self) -> Result<(), Error> {
        let routes = self
            .live
            .iter()
            .flat_map(|(name, live)| live.exits.0.iter().map(|it| (name.clone(), it.route.key())));
        let stages = self.plan.pipelines.iter().flat_map(|pipeline| {
            pipeline
                .stages
                .iter()
                .map(|(stage, _)| (pipeline.name.clone(), parked_at(stage).into()))
        });
        let routes: Vec<_> = routes.chain(stages).collect();
        let (ledger, shared, plan) =
            (self.kit.ledger.clone(), self.shared.clone(), self.plan.clone());
        let tidied = spawn_blocking(move || {
            let mut ended = |outcome: &Outcome| shared.announce(outcome);
            for (pipeline, destination, count) in
                ledger.remove_destinations_except(&routes, &mut ended)?
            {
                tracing::warn!(%pipeline, %destination, "no longer in the config: its {count} waiting messages are now dead letters");
            }
            ledger.unused_state(|pipeline, name| uses_state(&plan, pipeline, name))
        });
        let unused = tidied.await.map_err(Error::failed)?.unwrap_or_else(|error| {
            tracing::warn!("cannot tidy the ledger: {error}");
            Vec::new()
        });
        let unused: Vec<_> = unused
            .into_iter()
            .map(|(pipeline, stage, keys)| UnusedState { pipeline, stage, keys })
            .collect();
        let mut board = self.shared.board.lock();
        for UnusedState { pipeline, stage, keys } in
            unused.iter().filter(|it| !board.unused_state.contains(it))
        {
            tracing::info!(%pipeline, %stage, "no longer in the config: its {keys} keys of state are kept");
        }
        board.unused_state = unused;
        Ok(())
    }

    fn post(&self) {
        let mut board = self.shared.board.lock();
        board.plan = self.plan.clone();
        board.pipelines =
            self.live.iter().map(|(name, live)| (name.clone(), live.posted())).collect();
    }
}

/// Waits a while for the brokers. Refusals stay in `grants`, to be read again.
pub(super) async fn await_grants(grants: &mut Grants) -> Option<String> {
    let (until, mut refusal) = (Instant::now() + BROKER_TIME, None);
    for grant in std::mem::take(grants) {
        if let Ok(Ok(Err(why))) = timeout_at(until, grant).await {
            let (again, answer) = oneshot::channel();
            let _ = again.send(Err(refusal.get_or_insert(why).clone()));
            grants.push(answer);
        }
    }
    refusal
}

/// `changed` and all pipelines that lead to one, upstream first. Held in that order, none has
/// a copy on its way to another.
fn with_feeders(plan: &Plan, mut changed: BTreeSet<String>) -> Vec<String> {
    let order = plan.upstream_first();
    for pipeline in order.iter().rev() {
        if pipeline.feeds().any(|fed| changed.contains(fed)) {
            changed.insert(pipeline.name.clone());
        }
    }
    order
        .iter()
        .map(|pipeline| pipeline.name.clone())
        .filter(|name| changed.contains(name))
        .collect()
}

/// The name of each action's pipeline, with its kind, its state machine and its shared state.
fn holdings(plan: &Plan) -> Vec<(&str, &str, Option<&str>, Vec<&str>)> {
    let actions = plan.actions();
    actions
        .map(|it| {
            (it.name.as_str(), it.intake.kind.as_str(), it.machine(), plan.states_of(it).collect())
        })
        .collect()
}

fn uses_state(plan: &Plan, pipeline: &str, name: &str) -> bool {
    match plan.pipeline(pipeline) {
        Some(pipeline) => pipeline.stages.get(name).is_ok_and(|entry| entry.state.is_none()),
        None => {
            let mut entries = plan.pipelines.iter().flat_map(|pipeline| pipeline.stages.iter());
            pipeline.is_empty() && entries.any(|(_, entry)| entry.state.as_deref() == Some(name))
        }
    }
}
