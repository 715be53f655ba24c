//! A node before it starts: where a program adds its own stages and subscribers.

use std::{path::PathBuf, sync::Arc};

use super::assemble::Workshop;
use super::subscription::{Subscribers, Subscription};
use super::{Error, Node, supervisor};
use crate::config::{Config, Entry, Origin, PipelinePlan, Place, What};
use crate::ledger::{DataFolder, Ledger};
use crate::message::Clock;
use crate::observe::OutcomeFile;
use crate::pipeline::{Control, Observer, Outcome, Shared, Stage};

/// A node that has yet to start. See [`Node`] for an example.
#[must_use]
pub struct NodeBuilder {
    pub(super) config: Config,
    subscriptions: Vec<Subscription>,
    observers: Vec<Arc<dyn Observer>>,
    pub(crate) outcome_file: Option<PathBuf>,
    pub(crate) control: Arc<Control>,
}

impl NodeBuilder {
    pub(super) fn new(config: Config) -> Self {
        Self {
            config,
            subscriptions: Vec::new(),
            observers: Vec::new(),
            outcome_file: None,
            control: Arc::default(),
        }
    }

    /// One of the config's pipelines, to place stages in.
    pub fn pipeline(&mut self, name: &str) -> Result<Pipeline<'_>, Error> {
        let pipelines = &mut self.config.plan.pipelines;
        match pipelines.iter().position(|pipeline| pipeline.name == name) {
            Some(at) => Ok(Pipeline(&mut pipelines[at])),
            None => Err(Error::no_pipeline(
                name,
                pipelines.iter().map(|pipeline| pipeline.name.as_str()),
            )),
        }
    }

    /// Adds handlers for a kind.
    pub fn subscribe(&mut self, subscription: Subscription) -> &mut Self {
        self.subscriptions.push(subscription);
        self
    }

    /// Calls `listener` with every final outcome, on the thread of its pipeline.
    pub fn on_outcome(&mut self, listener: impl Fn(&Outcome) + Send + Sync + 'static) -> &mut Self {
        self.observers.push(Arc::new(Listener(listener)));
        self
    }

    /// Opens the data folder, loads the stages and starts the pipelines. Brokers are reached
    /// in the background; see [`Node::ready`].
    pub fn start(mut self) -> Result<Node, Error> {
        let plan = self.config.plan;
        let clock = Arc::<Clock>::default();
        let folder = DataFolder::open(&plan.data()).map_err(Error::failed)?;
        let ledger =
            Ledger::open(&folder, plan.node.max_ledger, clock.clone()).map_err(Error::failed)?;
        let key = folder.key().map_err(Error::failed)?;
        let subscribers = Subscribers(self.subscriptions.into());
        let mut workshop =
            Workshop::new(self.control, clock, key, ledger, subscribers, Some(folder.path()));
        let assemblies = workshop.assemble(&plan)?;
        // Only now, so that a node that cannot start leaves the file of another alone.
        if let Some(path) = &self.outcome_file {
            let unwritable =
                |error| Error::Failed(format!("cannot write {}: {error}", path.display()));
            self.observers.push(Arc::new(OutcomeFile::create(path).map_err(unwritable)?));
        }
        supervisor::start(plan, workshop, assemblies, self.observers)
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
pub struct Pipeline<'b>(&'b mut PipelinePlan);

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
        self.0.remove(name).map_err(Error::Usage)?;
        Ok(self)
    }

    fn place(&mut self, place: Place, name: &str, stage: impl Stage) -> Result<&mut Self, Error> {
        let entry = Entry::new(What::Native(Shared::new(stage)), Origin::default());
        self.0.place(&place, name, entry).map_err(Error::Usage)?;
        Ok(self)
    }
}
