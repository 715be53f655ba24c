//! From the text of a config to a checked plan, without side effects.

mod actions;
mod brokers;
mod builder;
mod dedupe;
mod document;
mod entries;
mod flow;
mod gossip;
mod lineage;
mod locate;
mod own_files;
mod peers;
mod pipeline;
mod plan;
mod policies;
mod problem;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod reach;
mod rules;
mod sagas;
mod schema;
mod serving;
mod sharing;
mod stored;
mod traces;
mod trials;
mod wiring;

use std::path::{Path, PathBuf};

use serde::Deserialize;

pub use builder::ConfigBuilder;
pub(crate) use builder::literal;
pub(crate) use document::{Document, Spot};
pub(crate) use flow::Flow;
pub(crate) use locate::locate_data;
pub use plan::Base;
pub(crate) use plan::{Entry, NodeSettings, PipelinePlan, Plan, What, traits};
pub(crate) use problem::Origin;
pub use problem::{ConfigError, Problem};
pub(crate) use rules::Place;
pub(crate) use schema::schema;
pub(crate) use stored::{Location, Stored};

use crate::connectors::Tls;
use crate::settings::Name;
use crate::stages::Governance;
use crate::text::read_text;

/// Each takes two threads, and some checks compare every pair.
const MAX_PIPELINES: usize = 1000;

/// A checked config. Stage files are not read until a node starts.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) plan: Plan,
    /// Where it can be read again.
    pub(crate) file: Option<PathBuf>,
    /// The command line runs it, so no program feeds its pipelines.
    pub(crate) standalone: bool,
    warnings: Vec<Problem>,
    unreached: Vec<Problem>,
}

impl Config {
    /// Reads a config file. Paths in it are relative to the file.
    pub fn load(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let (file, name) = (file.as_ref(), file.as_ref().display().to_string());
        let text = read_text(file).map_err(|why| Problem::new(Origin::whole(&name), why))?;
        let config = Self::read(&name, &text, file.parent().unwrap_or(Path::new("")))?;
        Ok(Self { file: Some(file.into()), ..config })
    }

    /// Reads the text of a config, whose paths are relative to `folder`.
    pub fn parse(text: &str, folder: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::read("config", text, folder.as_ref())
    }

    /// Starts a config in code, for a node of this name.
    pub fn builder(name: &str) -> ConfigBuilder {
        ConfigBuilder::new(name)
    }

    /// What is allowed, and may not be what was meant.
    pub fn warnings(&self) -> &[Problem] {
        &self.warnings
    }

    /// Refuses pipelines that no message can ever get to.
    pub(crate) fn check_reach(&self) -> Result<(), ConfigError> {
        match self.standalone && !self.unreached.is_empty() {
            true => Err(ConfigError::new(self.unreached.clone())),
            false => Ok(()),
        }
    }

    /// Only the data folder of a config file, so that commands on the node's data work
    /// while the rest of the file is unfinished.
    pub(crate) fn data_folder(file: &Path) -> Result<PathBuf, ConfigError> {
        let name = file.display().to_string();
        let text = read_text(file).map_err(|why| Problem::new(Origin::whole(&name), why))?;
        let document = Document::parse(&name, &text).map_err(ConfigError::new)?;
        let node = document.root().get("node");
        match node
            .map_or(Some(NodeSettings::default()), |node| node.read().filter(|_| node.is_sound()))
        {
            Some(node) => Ok(file.parent().unwrap_or(Path::new("")).join(node.data)),
            None => Err(ConfigError::new(document.findings().0)),
        }
    }

    fn read(file: &str, text: &str, folder: &Path) -> Result<Self, ConfigError> {
        let document = Document::parse(file, text).map_err(ConfigError::new)?;
        let pipelines = document.root().get("pipelines");
        if pipelines.is_some_and(|all| all.keys().len() > MAX_PIPELINES) {
            let why = format_args!("a node has at most {MAX_PIPELINES} pipelines");
            return Err(Problem::new(Origin::whole(file), why).into());
        }
        let plan = read_plan(&document.root(), folder);
        let untried = trials::of(&document.root());
        let (problems, warnings) = document.findings();
        if problems.is_empty() {
            let unreached = reach::unreached(&plan, &document.root());
            return Ok(Self { plan, file: None, standalone: false, warnings, unreached });
        }
        let mut error = ConfigError::new(problems).with_data_files(&plan);
        error.untried = untried;
        Err(error)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NothingElse {}

fn read_plan(root: &Spot<'_>, folder: &Path) -> Plan {
    root.read_but::<NothingElse>(&[
        "node",
        "brokers",
        "http",
        "clients",
        "tenants",
        "policies",
        "machines",
        "peers",
        "gossip",
        "traces",
        "pipelines",
    ]);
    let peers = named(root, "peers", |_, peer| peers::read(peer, folder));
    let (policies, machines) = policies::read(root, folder);
    let tenants = named(root, "tenants", |_, spot| spot.read()).into_iter().collect();
    let (mqtt, nats) = brokers::read(root, folder);
    let mut plan = Plan {
        governance: Governance { tenants, policies, machines },
        folder: folder.into(),
        node: read_node(root),
        mqtt,
        nats,
        http: root.get("http").and_then(|spot| serving::read_http(&spot, folder)),
        clients: serving::read_clients(root),
        mesh: peers
            .iter()
            .filter_map(|(name, (_, at))| Some((name.clone(), at.clone()?)))
            .collect(),
        peers: peers.into_iter().map(|(name, (keys, _))| (name, keys)).collect(),
        gossip: root.get("gossip").and_then(|spot| spot.read()).unwrap_or_default(),
        traces: None,
        pipelines: named(root, "pipelines", pipeline::read)
            .into_iter()
            .map(|(_, plan)| plan)
            .collect(),
    };
    plan.traces = root.get("traces").and_then(|spot| traces::read(&spot, &plan.node, folder));
    wiring::check(&mut plan, root);
    dedupe::check(&mut plan, root);
    stored::check(root);
    gossip::check(&plan, root);
    serving::check_inputs(&plan, root);
    actions::check(&plan, root);
    policies::check(&mut plan, root);
    sagas::check(&mut plan, root);
    sharing::check(&mut plan, root);
    plan
}

/// Reads the files of the `tls` table that `spot` holds.
fn load_tls(tls: Option<&mut Tls>, spot: &Spot<'_>, folder: &Path) {
    if let Some(Err(why)) = tls.map(|tls| tls.load(folder)) {
        spot.near("tls").error(why);
    }
}

fn read_node(root: &Spot<'_>) -> NodeSettings {
    let spot = root.near("node");
    let node: NodeSettings = root.get("node").and_then(|node| node.read()).unwrap_or_default();
    if node.name.0.is_empty() && spot.is_sound() {
        spot.error("the node needs a name, as in `[node]` and then `name = \"edge\"`");
    }
    if node.max_message.0 > NodeSettings::LARGEST_MESSAGE.0 {
        spot.near("max-message")
            .error(format_args!("`max-message` can be at most {}", NodeSettings::LARGEST_MESSAGE));
    }
    node
}

/// The names in a table such as `[peers]`, even of those that could not be read.
fn names_in<'d>(root: &Spot<'d>, table: &str) -> Vec<&'d str> {
    root.get(table).map(|table| table.keys()).unwrap_or_default()
}

/// Reads each entry of a table such as `[peers]`, whose keys are names.
fn named<'d, T>(
    root: &Spot<'d>,
    table: &str,
    read: impl Fn(&str, &Spot<'d>) -> Option<T>,
) -> Vec<(String, T)> {
    let entries = root.get(table).map(|table| table.entries()).unwrap_or_default();
    let entries = entries.into_iter().filter_map(|(name, spot)| {
        if !spot.is_table() {
            spot.key_error(format_args!(
                "`{table}` holds a table for each name, as in `[{table}.NAME]`"
            ));
            return None;
        }
        if let Err(why) = Name::try_from(name.to_owned()) {
            spot.key_error(why);
        }
        Some((name.to_owned(), read(name, &spot)?))
    });
    entries.collect()
}
