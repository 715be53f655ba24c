//! A node before it starts: where a program adds its own stages and subscribers.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use tokio::sync::watch;

use super::assemble::Workshop;
use super::inputs::check_files;
use super::reloader::Reloader;
use super::subscription::{Subscribers, Subscription};
use super::{Emitter, Error, Node, supervisor};
use crate::config::{Config, Entry, Origin, PipelinePlan, Place, What};
use crate::ledger::{DataFolder, Ledger};
use crate::message::Clock;
use crate::observe::{Events, OutcomeFile};
use crate::pipeline::{Bus, Control, Observer, Outcome, Shared, Stage};
use crate::settings::Name;
use crate::stages::policy::Native;

/// A node that has yet to start. See [`Node`] for an example.
#[must_use]
pub struct NodeBuilder {
    pub(super) config: Config,
    edits: Vec<Edit>,
    watch: bool,
    subscriptions: Vec<Subscription>,
    observers: Vec<Arc<dyn Observer>>,
    started: watch::Sender<Option<Weak<super::Shared>>>,
    pub(crate) outcome_file: Option<PathBuf>,
    pub(crate) control: Arc<Control>,
    pub(crate) bus: Arc<Bus>,
}

impl NodeBuilder {
    pub(super) fn new(config: Config) -> Self {
        Self {
            config,
            edits: Vec::new(),
            watch: false,
            subscriptions: Vec::new(),
            observers: Vec::new(),
            started: watch::Sender::new(None),
            outcome_file: None,
            control: Arc::default(),
            bus: Arc::default(),
        }
    }

    /// One of the config's pipelines, to place stages in.
    pub fn pipeline(&mut self, name: &str) -> Result<Pipeline<'_>, Error> {
        let pipelines = &mut self.config.plan.pipelines;
        match pipelines.iter().position(|pipeline| pipeline.name == name) {
            Some(at) => Ok(Pipeline(&mut pipelines[at], &mut self.edits)),
            None => Err(Error::no_pipeline(
                name,
                pipelines.iter().map(|pipeline| pipeline.name.as_str()),
            )),
        }
    }

    /// Gives the code of a policy, for the actions that name it in their `policy`. If the config
    /// defines Cedar rules with a `trigger` under that name, this is the code that they trigger.
    ///
    /// The stage passes an invocation if it continues, and warns if it has also called
    /// [`warn`](crate::Context::warn). A drop, a failure or a panic blocks. Nothing else that it
    /// does has an effect.
    pub fn policy(
        &mut self,
        name: &str,
        version: impl ToString,
        stage: impl Stage,
    ) -> Result<&mut Self, Error> {
        Name::try_from(name.to_owned()).map_err(Error::Usage)?;
        let native = Native { version: version.to_string(), stage: Shared::new(stage) };
        self.config.plan.add_policy(name, native).map_err(Error::Usage)?;
        Ok(self)
    }

    /// Adds handlers for a kind.
    pub fn subscribe(&mut self, subscription: Subscription) -> &mut Self {
        self.subscriptions.push(subscription);
        self
    }

    /// A way to send messages, for subscribers and stages, which are made before their node is.
    pub fn emitter(&self) -> Emitter {
        Emitter(self.started.subscribe())
    }

    /// Calls `listener` with every final outcome, on the thread of its pipeline.
    pub fn on_outcome(&mut self, listener: impl Fn(&Outcome) + Send + Sync + 'static) -> &mut Self {
        self.observers.push(Arc::new(Listener(listener)));
        self
    }

    /// As [`Node::events`], from the very first message.
    pub fn events(&self) -> Events {
        Events::of(&self.bus, |_| true)
    }

    /// Whether to reload when the config file, or a stage, schema or policy that it names,
    /// changes. It is off by default, and while the config says `watch = false`. Stages from
    /// an object store are followed either way.
    pub fn watch(&mut self, watch: bool) -> &mut Self {
        self.watch = watch;
        self
    }

    /// Opens the data folder, loads the stages and starts the pipelines. Brokers are reached
    /// in the background; see [`Node::ready`].
    pub fn start(self) -> Result<Node, Error> {
        let bus = self.bus.clone();
        crate::observe::EventLog::attach_if_enabled(&bus);
        self.launch().inspect_err(|_| bus.close())
    }

    fn launch(mut self) -> Result<Node, Error> {
        let plan = &self.config.plan;
        let clock = Arc::<Clock>::default();
        let folder = DataFolder::open(&plan.data()).map_err(Error::failed)?;
        let ledger =
            Ledger::open(&folder, plan.node.max_ledger, clock.clone()).map_err(Error::failed)?;
        let key = folder.key().map_err(Error::failed)?;
        let subscribers = Subscribers(self.subscriptions.into());
        let mut workshop =
            Workshop::new(self.control, clock, key, ledger, subscribers, Some(folder.path()));
        workshop.bus = self.bus.clone();
        workshop.joins_fleet = true;
        workshop.programs.mirror.keep_in(folder.path());
        self.observers.push(self.bus);
        let assemblies = workshop.assemble_to_run(&self.config, &Default::default())?;
        check_files(plan, None)?;
        // Only now, so that a node that cannot start leaves the file of another alone.
        if let Some(path) = &self.outcome_file {
            let unwritable =
                |error| Error::Failed(format!("cannot write {}: {error}", path.display()));
            let file = OutcomeFile::create(path, &workshop.control).map_err(unwritable)?;
            self.observers.push(Arc::new(file));
        }
        self.observers
            .extend([workshop.calls.clone() as Arc<dyn Observer>, workshop.executions.clone()]);
        let reloader = Reloader::new(self.config, self.edits, workshop, self.watch);
        let node = supervisor::start(reloader, assemblies, self.observers)?;
        self.started.send_replace(Some(Arc::downgrade(&node.shared)));
        Ok(node)
    }
}

/// A program's change to a pipeline, which is made again in each config that is reloaded.
pub(super) struct Edit {
    pub pipeline: String,
    stage: String,
    /// `None` removes the stage.
    placed: Option<(Place, Entry)>,
}

impl Edit {
    pub fn apply(&self, pipeline: &mut PipelinePlan) -> Result<(), String> {
        match &self.placed {
            Some((place, entry)) => pipeline.place(place, &self.stage, entry.clone()),
            None => pipeline.remove(&self.stage),
        }
    }
}

struct Listener<F>(F);

impl<F: Fn(&Outcome) + Send + Sync> Observer for Listener<F> {
    fn ended(&self, outcomes: &[&Outcome]) {
        outcomes.iter().copied().for_each(&self.0);
    }
}

/// The stages of one pipeline, by name. An unknown or duplicate name, or an unsafe change,
/// is an error that leaves the pipeline as it was.
pub struct Pipeline<'b>(&'b mut PipelinePlan, &'b mut Vec<Edit>);

impl Pipeline<'_> {
    /// The names, in order.
    pub fn stages(&self) -> Vec<&str> {
        self.0.stages.names().collect()
    }

    /// Adds a stage after all others but `notify`.
    pub fn add(&mut self, name: &str, stage: impl Stage) -> Result<&mut Self, Error> {
        self.place(Place::End, name, stage)
    }

    /// Adds a stage just before `anchor`.
    pub fn insert_before(
        &mut self,
        anchor: &str,
        name: &str,
        stage: impl Stage,
    ) -> Result<&mut Self, Error> {
        self.place(Place::Before(anchor.into()), name, stage)
    }

    /// Adds a stage just after `anchor`.
    pub fn insert_after(
        &mut self,
        anchor: &str,
        name: &str,
        stage: impl Stage,
    ) -> Result<&mut Self, Error> {
        self.place(Place::After(anchor.into()), name, stage)
    }

    /// Puts a stage in the place of `old`. It may keep that name.
    pub fn replace(
        &mut self,
        old: &str,
        name: &str,
        stage: impl Stage,
    ) -> Result<&mut Self, Error> {
        self.place(Place::Replace(old.into()), name, stage)
    }

    /// Takes a stage out.
    pub fn remove(&mut self, name: &str) -> Result<&mut Self, Error> {
        self.edit(name, None)
    }

    fn place(&mut self, place: Place, name: &str, stage: impl Stage) -> Result<&mut Self, Error> {
        let entry = Entry::new(What::Native(Shared::new(stage)), Origin::default());
        self.edit(name, Some((place, entry)))
    }

    fn edit(&mut self, stage: &str, placed: Option<(Place, Entry)>) -> Result<&mut Self, Error> {
        let edit = Edit { pipeline: self.0.name.clone(), stage: stage.into(), placed };
        edit.apply(self.0).map_err(Error::Usage)?;
        self.1.push(edit);
        Ok(self)
    }
}
