//! Tells whether a reload has changed a pipeline.

use std::collections::BTreeMap;

use super::entrance::implies_caller;
use super::programs::Programs;
use crate::config::{PipelinePlan, Plan};
use crate::connectors::http::{Peer, server::ClientSettings};
use crate::connectors::mqtt::BrokerSettings;
use crate::connectors::{Address, Source, nats};
use crate::message::PublicKey;
use crate::settings::{Sha256Hex, Within};
use crate::stages::{Governance, Peers};

/// Everything that a pipeline is built from.
#[derive(Clone, PartialEq)]
pub(super) struct Fingerprint {
    pipeline: PipelinePlan,
    files: Vec<Option<Sha256Hex>>,
    publishers: Option<Vec<PublicKey>>,
    peers: Option<Peers>,
    mesh: Option<BTreeMap<String, Peer>>,
    brokers: Vec<BrokerSettings>,
    nats: Vec<nats::Settings>,
    personality: BTreeMap<String, Within<0, 100>>,
    governance: Option<(Governance, BTreeMap<String, ClientSettings>)>,
    /// Another pipeline has state or a state machine of the same name.
    pub shares_state: bool,
    implies_caller: bool,
}

impl Fingerprint {
    pub fn of(plan: &Plan, pipeline: &PipelinePlan, programs: &mut Programs) -> Self {
        let hash = |at| programs.file(&at).ok().map(|file| file.sha256);
        let files: Vec<_> = pipeline.files(plan).into_iter().map(hash).collect();
        let verifies = pipeline.stages.iter().any(|(_, entry)| entry.role == Some("verify"));
        let inputs = pipeline.from.iter().filter_map(|source| match source {
            Source::Mqtt { broker, .. } => broker.as_ref(),
            _ => None,
        });
        let outputs = pipeline.targets().filter_map(|(_, target)| match &target.address {
            Address::Mqtt { broker, .. } => broker.as_ref(),
            _ => None,
        });
        let streams = pipeline.from.iter().filter_map(|source| match source {
            Source::Nats { broker, .. } => broker.as_ref(),
            _ => None,
        });
        let streams =
            streams.chain(pipeline.targets().filter_map(|(_, target)| match &target.address {
                Address::Nats { broker, .. } => broker.as_ref(),
                _ => None,
            }));
        let meshed = pipeline.targets().any(|(_, target)| target.address == Address::Mesh);
        let mut others = plan.pipelines.iter().filter(|other| other.name != pipeline.name);
        Self {
            pipeline: pipeline.clone(),
            publishers: (!files.is_empty()).then(|| plan.publishers()),
            files,
            peers: verifies.then(|| plan.peers.clone()),
            mesh: meshed.then(|| plan.mesh.clone()),
            brokers: inputs.chain(outputs).map(|name| plan.mqtt[name].clone()).collect(),
            nats: streams
                .chain(pipeline.dedupe_brokers())
                .map(|name| plan.nats[name].clone())
                .collect(),
            personality: plan.node.personality.clone(),
            implies_caller: implies_caller(plan, pipeline),
            governance: pipeline
                .is_action()
                .then(|| (plan.governance.clone(), plan.clients.clone())),
            shares_state: others.any(|other| {
                plan.states_of(other).any(|name| plan.states_of(pipeline).any(|own| own == name))
                    || other.machine().is_some_and(|name| pipeline.machine() == Some(name))
            }),
        }
    }
}
