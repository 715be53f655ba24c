//! Opens a pipeline's inputs and destinations.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;

use tokio::runtime::Handle;

use super::Error;
use super::assemble::{Route, Workshop};
use crate::config::{Base, PipelinePlan, Plan};
use crate::connectors::mqtt::{self, Filter, Link, Publisher, Subscription};
use crate::connectors::{Address, Append, Hop, Source, Stdout, read_lines};
use crate::ledger::Ledger;
use crate::message::envelope_limit;
use crate::pipeline::{Destination, Halt, Inbox, Sink};

/// One pipeline, with what it takes to connect it.
pub(super) struct Connector<'c> {
    pub plan: &'c Plan,
    pub pipeline: &'c PipelinePlan,
    pub workshop: &'c Workshop,
    pub inboxes: &'c BTreeMap<String, Arc<Inbox>>,
    pub runtime: &'c Handle,
}

impl Connector<'_> {
    pub fn destination(&self, route: &Route, takes_turns: bool) -> Destination {
        let name = route.key();
        let mut outbox_first = false;
        let sink: Box<dyn Sink> = match route
            .target
            .clone()
            .map(|(target, format)| (target.address, format))
        {
            None => Box::new(self.workshop.subscribers.clone()),
            Some((Address::Stdout, format)) => {
                Box::new(Stdout::new(format, self.workshop.control.clone()))
            }
            Some((Address::File(path), format)) => {
                Box::new(Append::new(self.plan.folder.clone(), path, format))
            }
            Some((Address::Pipeline(other), _)) => {
                outbox_first = takes_turns;
                Box::new(Hop(self.inboxes[&other].clone()))
            }
            Some((Address::Mqtt { broker, topic }, format)) => {
                let broker = broker.unwrap_or_default();
                let own = self.subscriptions().remove(broker.as_str()).unwrap_or_default();
                let own = own.into_iter().map(|subscription| subscription.filter).collect();
                Box::new(Publisher::new(self.link(&broker), &name, topic, format.encoder(), own))
            }
        };
        Destination { name: name.into(), stage: route.stage.clone(), sink, outbox_first }
    }

    /// The pipeline's subscriptions, by broker.
    pub fn subscriptions(&self) -> BTreeMap<&str, Vec<Subscription>> {
        let mut by_broker = BTreeMap::<_, Vec<_>>::new();
        for source in &self.pipeline.from {
            if let Source::Mqtt { broker: Some(broker), subscription } = source {
                by_broker.entry(broker.as_str()).or_default().push(subscription.clone());
            }
        }
        by_broker
    }

    pub fn subscribe(
        &self,
        broker: &str,
        subscriptions: Vec<Subscription>,
    ) -> Result<Session, Error> {
        let filters = Filters {
            ledger: self.workshop.ledger.clone(),
            note: format!("mqtt-filters/{}/{broker}", self.pipeline.name),
            wanted: subscriptions
                .iter()
                .map(|subscription| subscription.filter.to_string())
                .collect(),
        };
        let stale = filters.widen()?;
        let input =
            mqtt::Input::open(self.link(broker), subscriptions, stale, self.inbox(), self.limit());
        Ok(Session { broker: broker.into(), input, filters })
    }

    /// Reads a file, or else stdin, on a thread of its own, and then calls `ended`.
    pub fn read(
        &self,
        path: Option<PathBuf>,
        ended: impl FnOnce() + Send + 'static,
    ) -> Result<(), Error> {
        let (inbox, control, limit) = (self.inbox(), self.workshop.control.clone(), self.limit());
        let name = path.as_ref().map_or("stdin".into(), |path| path.display().to_string());
        if path.is_none() && io::stdin().is_terminal() {
            tracing::info!(pipeline = %self.pipeline.name, "type a message on each line; Ctrl-D ends the input");
        }
        let thread = std::thread::Builder::new().name(format!("read {}", self.pipeline.name));
        let reader = thread.spawn(move || {
            // Opened here, because opening a named pipe waits for its writer.
            let read = match path {
                Some(path) => {
                    File::open(path).and_then(|file| read_lines(file, limit, &inbox, &control))
                }
                None => read_lines(io::stdin(), limit, &inbox, &control),
            };
            if let Err(error) = read {
                control.halt(Halt::Fault(format!("cannot read {name}: {error}")));
            }
            ended();
        });
        reader.map(drop).map_err(Error::failed)
    }

    fn inbox(&self) -> Arc<Inbox> {
        self.inboxes[&self.pipeline.name].clone()
    }

    fn limit(&self) -> usize {
        let payload = self.plan.node.max_message.bytes();
        if self.pipeline.base == Base::Receive { envelope_limit(payload) } else { payload }
    }

    fn link(&self, broker: &str) -> Link {
        Link {
            runtime: self.runtime.clone(),
            broker_name: broker.into(),
            settings: self.plan.brokers[broker].clone(),
            node: self.plan.node.name.0.clone(),
            node_id: self.workshop.ledger.node_id(),
            pipeline: self.pipeline.name.clone(),
        }
    }
}

/// Refuses a plan whose input files cannot be read, before any input is touched.
pub(super) fn check_files(plan: &Plan) -> Result<(), Error> {
    for pipeline in &plan.pipelines {
        for source in &pipeline.from {
            let Source::File(path) = source else { continue };
            let path = plan.folder.join(path);
            let readable = path.metadata().and_then(|found| match found.is_dir() {
                true => Err(io::ErrorKind::IsADirectory.into()),
                false if found.is_file() => File::open(&path).map(drop),
                false => Ok(()),
            });
            readable.map_err(|error| {
                Error::Failed(format!(
                    "pipeline `{}` cannot read {}: {error}",
                    pipeline.name,
                    path.display()
                ))
            })?;
        }
    }
    Ok(())
}

/// A pipeline's lasting session on one broker.
pub(super) struct Session {
    pub broker: String,
    pub input: mqtt::Input,
    filters: Filters,
}

impl Session {
    pub async fn ready(&self) -> Result<(), String> {
        self.input.ready().await?;
        // If this fails, the next start only unsubscribes again.
        let _ = self.filters.save(&self.filters.wanted);
        Ok(())
    }
}

/// The filters that a session may hold. A broker keeps one until it is told otherwise, so
/// they are noted in the ledger, to be dropped when the config no longer has them.
struct Filters {
    ledger: Arc<Ledger>,
    note: String,
    wanted: Vec<String>,
}

impl Filters {
    /// Notes the wanted ones, and gives those of earlier runs that are no longer wanted.
    fn widen(&self) -> Result<Vec<Filter>, Error> {
        let mut stale = self.saved()?;
        stale.retain(|filter| !self.wanted.contains(filter));
        self.save(&[self.wanted.as_slice(), &stale].concat())?;
        Ok(stale.into_iter().filter_map(|filter| filter.try_into().ok()).collect())
    }

    fn saved(&self) -> Result<Vec<String>, Error> {
        let note = self.ledger.note(&self.note).map_err(Error::failed)?;
        Ok(note.and_then(|note| serde_json::from_str(&note).ok()).unwrap_or_default())
    }

    fn save(&self, filters: &[String]) -> Result<(), Error> {
        if self.saved()? == filters {
            return Ok(());
        }
        let note = serde_json::Value::from(filters).to_string();
        self.ledger.set_note(&self.note, Some(&note)).map_err(Error::failed)
    }
}
