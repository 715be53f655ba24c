//! A checked config: all that a node needs to come to life.

use std::{collections::BTreeMap, fmt, path::PathBuf, sync::Arc};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::flow::Flow;
use super::lineage::Lineage;
use super::problem::Origin;
use super::stored::Location;
use crate::connectors::http::{Peer, server};
use crate::connectors::mqtt::BrokerSettings;
use crate::connectors::{Address, Source, Target, nats};
use crate::message::Kinds;
use crate::observe::traces;
use crate::pipeline::{ErrorPolicy, Intake, MAX_MESSAGE, Order, Shared};
use crate::settings::{KeyText, List, Name, Period, ShortOr, Size, Within};
use crate::stages::{Builtin, Governance, Peers, WasmSettings, gossip, verify};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Plan {
    /// What paths are relative to.
    pub folder: PathBuf,
    pub node: NodeSettings,
    /// The brokers, by protocol.
    pub mqtt: BTreeMap<String, BrokerSettings>,
    pub nats: BTreeMap<String, nats::Settings>,
    pub http: Option<server::Settings>,
    pub clients: BTreeMap<String, server::ClientSettings>,
    pub governance: Governance,
    pub peers: Peers,
    /// The peers that this node can send to.
    pub mesh: BTreeMap<String, Peer>,
    pub gossip: gossip::Rounds,
    pub traces: Option<traces::Settings>,
    pub pipelines: Vec<PipelinePlan>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
#[schemars(rename = "Node")]
pub(crate) struct NodeSettings {
    /// The name that this node signs with, and that its peers know it by.
    pub name: Name,
    /// The folder for its key and its ledger.
    pub data: PathBuf,
    /// The largest payload, up to 128MiB.
    pub max_message: Size,
    /// The size at which the ledger prunes lineage and stored messages, and then pauses inputs.
    pub max_ledger: Size,
    /// How long a node that is told to stop may take to finish what it has begun.
    pub drain: Period,
    /// How many pipelines may run their stages at once.
    pub concurrency: Within<1, 1_000_000>,
    /// The `lineage` of the pipelines that do not set it.
    pub lineage: Option<Lineage>,
    /// Whether `run` reloads when the config or a stage file changes.
    pub watch: bool,
    /// If there are any, only stages signed by one of these keys load.
    pub publishers: List<KeyText>,
    /// Traits from 0 to 100, such as `chill`, for `filter` and for stages to read.
    pub personality: BTreeMap<String, Within<0, 100>>,
}

impl NodeSettings {
    /// An envelope can be six times its payload, and SQLite takes a billion bytes in a row.
    pub const LARGEST_MESSAGE: Size = Size::mib(128);
}

/// A personality, as stages read it.
pub(crate) fn traits<'t>(
    personality: impl IntoIterator<Item = (&'t String, &'t Within<0, 100>)>,
) -> Arc<BTreeMap<String, u8>> {
    Arc::new(personality.into_iter().map(|(name, level)| (name.clone(), level.0 as u8)).collect())
}

impl Default for NodeSettings {
    fn default() -> Self {
        Self {
            name: Name(String::new()),
            data: "data".into(),
            max_message: MAX_MESSAGE,
            max_ledger: Size::mib(4096),
            drain: Period::secs(10),
            concurrency: Within(30),
            lineage: None,
            watch: true,
            publishers: List::default(),
            personality: BTreeMap::new(),
        }
    }
}

/// The stages that a pipeline starts from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Base {
    /// notify.
    #[default]
    Plain,
    /// id, content-key, sign, store, gossip, transport, notify.
    Emit,
    /// verify, dedupe, rate-limit, filter, store, gossip, notify.
    Receive,
    /// auth, rate-limit, permit, record, validate, policy, transition, invoke, events, adapters,
    /// provenance, cost, observe, notify.
    Invoke,
}

impl Base {
    /// To implement `JsonSchema` would tie the library's users to one version of schemars.
    pub(super) fn schema(_: &mut SchemaGenerator) -> Schema {
        let choice =
            |base: Self| json_schema!({ "const": base, "description": base.stages().join(", ") });
        let choices = [Self::Plain, Self::Emit, Self::Receive, Self::Invoke].map(choice);
        json_schema!({ "type": "string", "oneOf": choices })
    }

    pub(crate) fn stages(self) -> &'static [&'static str] {
        match self {
            Self::Plain => &["notify"],
            Self::Emit => &["id", "content-key", "sign", "store", "gossip", "transport", "notify"],
            Self::Receive => {
                &["verify", "dedupe", "rate-limit", "filter", "store", "gossip", "notify"]
            }
            Self::Invoke => &[
                "auth",
                "rate-limit",
                "permit",
                "record",
                "validate",
                "policy",
                "transition",
                "invoke",
                "events",
                "adapters",
                "provenance",
                "cost",
                "observe",
                "notify",
            ],
        }
    }
}

impl fmt::Display for Base {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PipelinePlan {
    pub name: String,
    pub base: Base,
    pub intake: Intake,
    pub from: Vec<Source>,
    pub stages: Order<Entry>,
    pub policy: ErrorPolicy,
    pub flow: Flow,
    pub description: Option<String>,
    /// Whether its action changes anything, if the config says.
    pub mutates: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub what: What,
    /// The built-in that it is, or that it stands in for.
    pub role: Option<&'static str>,
    pub kinds: Option<Kinds>,
    /// The name of state that it shares.
    pub state: Option<String>,
    pub origin: Origin,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum What {
    Builtin(Builtin),
    Wasm(WasmSettings),
    Native(Shared),
}

impl Entry {
    pub fn new(what: What, origin: Origin) -> Self {
        let role = if let What::Builtin(builtin) = &what { Some(builtin.name()) } else { None };
        let state = match &what {
            What::Builtin(Builtin::Invoke(Some(handler))) => handler.state.clone().map(|it| it.0),
            _ => None,
        };
        Self { what, role, kinds: None, state, origin }
    }

    pub fn builtin(&self) -> Option<&Builtin> {
        if let What::Builtin(builtin) = &self.what { Some(builtin) } else { None }
    }

    pub fn wasm(&self) -> Option<WasmSettings> {
        match &self.what {
            What::Wasm(wasm) => Some(wasm.clone()),
            What::Builtin(Builtin::Filter(Some(filter))) => filter.wasm(),
            What::Builtin(Builtin::Invoke(Some(handler))) => handler.wasm(),
            _ => None,
        }
    }
}

impl PipelinePlan {
    /// Each destination, after the name of the stage that sends to it.
    pub fn targets(&self) -> impl Iterator<Item = (&str, &Target)> {
        let builtins =
            self.stages.iter().filter_map(|(name, entry)| Some((name, entry.builtin()?)));
        builtins.flat_map(|(name, builtin)| builtin.targets().iter().map(move |to| (name, to)))
    }

    /// The pipelines that it sends copies or failures to.
    pub fn feeds(&self) -> impl Iterator<Item = &str> {
        let copies = self.targets().filter_map(|(_, to)| match &to.address {
            Address::Pipeline(name) => Some(name.as_str()),
            _ => None,
        });
        copies.chain(self.flow.errors_to.as_deref())
    }

    /// The built-in of this name, unless it is removed or replaced.
    pub fn builtin(&self, role: &str) -> Option<&Builtin> {
        self.stages.iter().filter_map(|(_, entry)| entry.builtin()).find(|it| it.name() == role)
    }

    /// Its Wasm stages and those of its policies.
    pub fn wasm(&self, plan: &Plan) -> Vec<WasmSettings> {
        let wasm = self.stages.iter().filter_map(|(_, entry)| entry.wasm());
        wasm.chain(plan.policies_of(self).filter_map(|(_, policy)| policy.wasm())).collect()
    }

    /// Where those and their shadows come from.
    pub fn files(&self, plan: &Plan) -> Vec<Location> {
        let stages = self.wasm(plan);
        stages.iter().flat_map(|it| it.files().map(move |file| plan.locate(it, file))).collect()
    }

    /// Whether it takes envelopes and checks no signature.
    pub fn is_unverified(&self) -> bool {
        let off = Builtin::Verify(Some(ShortOr::Short(verify::Mode::None)));
        self.base == Base::Receive
            && self.stages.iter().any(|(_, entry)| entry.builtin() == Some(&off))
    }
}

impl Plan {
    pub fn publishers(&self) -> Vec<crate::PublicKey> {
        self.node.publishers.0.iter().map(|key| key.0).collect()
    }

    pub fn data(&self) -> PathBuf {
        self.folder.join(&self.node.data)
    }

    /// The input files that are not there, as written.
    pub fn missing_inputs(&self) -> impl Iterator<Item = &PathBuf> {
        self.pipelines.iter().flat_map(|pipeline| &pipeline.from).filter_map(
            |source| match source {
                Source::File(path, _) if !self.folder.join(path).exists() => Some(path),
                _ => None,
            },
        )
    }

    /// The pipelines, each after all that feed it.
    pub fn upstream_first(&self) -> Vec<&PipelinePlan> {
        let (mut left, mut order): (Vec<_>, _) = (self.pipelines.iter().collect(), Vec::new());
        while !left.is_empty() {
            let fed: Vec<_> = left.iter().flat_map(|pipeline| pipeline.feeds()).collect();
            order.extend(left.extract_if(.., |pipeline| !fed.contains(&pipeline.name.as_str())));
        }
        order
    }

    pub fn feeders(&self, name: &str) -> impl Iterator<Item = &PipelinePlan> {
        self.pipelines.iter().filter(move |other| other.feeds().any(|fed| fed == name))
    }

    pub fn pipeline(&self, name: &str) -> Option<&PipelinePlan> {
        self.pipelines.iter().find(|pipeline| pipeline.name == name)
    }
}
