//! Opens a pipeline's destinations.

use std::collections::BTreeMap;
use std::sync::Arc;

use smol_str::SmolStr;
use tokio::runtime::Handle;

use super::entrance::IMPLIED;
use super::inputs::subscriptions;
use super::subscription::Subscribers;
use crate::config::{Base, PipelinePlan, Plan};
use crate::connectors::http::server::{Caller, Sessions};
use crate::connectors::http::{Peer, Poster, Webhook};
use crate::connectors::mqtt::{BrokerSettings, Filter, Link, Publisher};
use crate::connectors::{Address, Append, Format, Hop, Source, Stdout, Target, nats};
use crate::ledger::Ledger;
use crate::pipeline::{Control, Destination, Inbox, Sink, Turnstile};

/// A destination that a stage has asked for.
#[derive(Clone, PartialEq)]
pub(super) struct Route {
    pub stage: SmolStr,
    /// `None` for the library's subscribers.
    pub target: Option<(Target, Format)>,
}

impl Route {
    pub fn key(&self) -> String {
        match &self.target {
            Some((target, _)) => target.key(&self.stage),
            None if self.stage == "notify" => Subscribers::NAME.into(),
            None => format!("{}:{}", self.stage, Subscribers::NAME),
        }
    }
}

/// What all connections of a node are made with.
pub(super) struct Kit {
    pub control: Arc<Control>,
    pub ledger: Arc<Ledger>,
    pub subscribers: Subscribers,
    pub sessions: Arc<Sessions>,
    pub runtime: Handle,
    pub turnstile: Arc<Turnstile>,
}

/// One pipeline, with what it takes to connect it.
pub(super) struct Wiring<'w> {
    pub plan: &'w Plan,
    pub pipeline: &'w PipelinePlan,
    pub kit: &'w Kit,
}

/// All that a destination is made from. While it stays the same, so does the connection.
#[derive(PartialEq)]
pub(super) struct Blueprint {
    pub route: Route,
    /// Its broker, and the pipeline's own filters there.
    broker: Option<(BrokerSettings, Vec<Filter>)>,
    /// The same, for NATS.
    nats: Option<(nats::Link, Vec<nats::Filter>)>,
    peer: Option<Peer>,
    outbox_first: bool,
}

impl Wiring<'_> {
    pub fn blueprint(&self, route: Route, takes_turns: bool) -> Blueprint {
        let address = route.target.as_ref().map(|(target, _)| &target.address);
        let broker = match address {
            Some(Address::Mqtt { broker: Some(broker), .. }) => {
                let own = subscriptions(self.pipeline).remove(broker.as_str()).unwrap_or_default();
                Some((
                    self.plan.mqtt[broker].clone(),
                    own.into_iter().map(|own| own.filter).collect(),
                ))
            }
            _ => None,
        };
        let nats = match address {
            Some(Address::Nats { broker: same @ Some(name), .. }) => {
                let own = self.pipeline.from.iter().filter_map(|source| match source {
                    Source::Nats { broker, subscription } if broker == same => {
                        Some(subscription.filter.clone())
                    }
                    _ => None,
                });
                Some((nats::Link::of(name, &self.plan.nats[name]), own.collect()))
            }
            _ => None,
        };
        let peer = match address {
            Some(Address::Peer(name)) => self.plan.mesh.get(name).cloned(),
            _ => None,
        };
        let outbox_first = takes_turns
            && !self.sends_after_commit()
            && matches!(address, Some(Address::Pipeline(_)));
        Blueprint { route, broker, nats, peer, outbox_first }
    }

    /// It keeps its connection if it is among the `former` ones.
    pub fn destination(
        &self,
        blueprint: &Blueprint,
        former: &[Blueprint],
        inboxes: &BTreeMap<String, Arc<Inbox>>,
    ) -> Destination {
        Destination {
            name: blueprint.route.key().into(),
            stage: blueprint.route.stage.clone(),
            connect: (!former.contains(blueprint)).then(|| self.connect(blueprint, inboxes)),
            outbox_first: blueprint.outbox_first,
            after_commit: self.sends_after_commit(),
        }
    }

    fn sends_after_commit(&self) -> bool {
        self.pipeline.base == Base::Invoke
    }

    fn connect(
        &self,
        blueprint: &Blueprint,
        inboxes: &BTreeMap<String, Arc<Inbox>>,
    ) -> Box<dyn FnOnce() -> Box<dyn Sink> + Send> {
        fn ready(sink: impl Sink + 'static) -> Box<dyn FnOnce() -> Box<dyn Sink> + Send> {
            Box::new(|| Box::new(sink))
        }
        let Some((target, format)) = blueprint.route.target.clone() else {
            return ready(self.kit.subscribers.clone());
        };
        let post =
            |webhook, who| ready(Poster::new(self.kit.runtime.clone(), webhook, format, who));
        match target.address {
            Address::Url(webhook) => {
                let who = webhook.origin.to_string();
                post(*webhook, who)
            }
            Address::Peer(name) => {
                post(Webhook::of_peer(&self.plan.mesh[&name]), format!("peer `{name}`"))
            }
            Address::Mesh => unreachable!("its stage asks for each peer instead"),
            Address::Nats { subject, .. } => {
                let (link, own) = blueprint.nats.clone().expect("the config names its broker");
                Box::new(move || Box::new(nats::Publisher::new(link, subject, format, own)))
            }
            Address::Stdout => ready(Stdout::new(format, self.kit.control.clone())),
            Address::Caller => ready(Caller {
                sessions: self.kit.sessions.clone(),
                runtime: self.kit.runtime.clone(),
                only: (target.name.as_deref() == Some(IMPLIED))
                    .then(|| self.pipeline.name.as_str().into()),
                format,
            }),
            Address::File(path) => ready(Append::new(self.plan.folder.clone(), path, format)),
            Address::Pipeline(other) => ready(Hop(inboxes[&other].clone())),
            Address::Mqtt { broker, topic, manner } => {
                let (link, name) = (self.link(&broker.unwrap_or_default()), blueprint.route.key());
                let own = blueprint.broker.clone().map(|(_, own)| own).unwrap_or_default();
                Box::new(move || {
                    Box::new(Publisher::new(link, &name, topic, manner, format.encoder(), own))
                })
            }
        }
    }

    pub fn link(&self, broker: &str) -> Link {
        Link {
            runtime: self.kit.runtime.clone(),
            broker_name: broker.into(),
            settings: self.plan.mqtt[broker].clone(),
            node: self.plan.node.name.0.clone(),
            node_id: self.kit.ledger.node_id(),
            pipeline: self.pipeline.name.clone(),
        }
    }
}
