use std::{path::PathBuf, process::ExitCode};

use anyhow::anyhow;
use clap::Args;
use serde_json::json;

use super::{Common, answer, logging};
use crate::Error;
use crate::config::{Plan, Stored};
use crate::connectors::nats::{Link, ObjectName, Store};
use crate::settings::suggest;
use crate::wasm::{self, StageFile};

/// Put a stage in a NATS object store, from which every node that names it loads it
#[derive(Args)]
#[command(after_help = "Example: stagehost publish stages/threshold.wasm --name threshold")]
pub(super) struct Publish {
    /// The stage
    file: PathBuf,
    /// What follows `nats:` in the config [default: its only stored stage]
    #[arg(long, value_name = "[BUCKET/]NAME")]
    name: Option<String>,
    /// One of the config's NATS brokers [default: that of the stage, or the only one]
    #[arg(long)]
    broker: Option<String>,
    /// Publish it even if a node with this config would refuse it
    #[arg(long)]
    force: bool,
}

impl Publish {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let (plan, path) = (common.load()?.plan, self.file.display());
        let stored = self.target(&plan).map_err(Error::Usage)?;
        let Stored { broker, object } = &stored;
        let file = wasm::read(&self.file).map(StageFile::new);
        let file = file.map_err(|why| Error::Usage(format!("{path}: {why}")))?;
        if !self.force {
            crate::node::check_release(&plan, &stored, &file)?.map_err(|why| {
                Error::Usage(format!(
                    "{path}: {why}\nnothing was published; `--force` skips this check"
                ))
            })?;
        }
        if !plan.stored().contains(&stored) {
            logging::warn(format_args!("no stage of this config runs {object} from `{broker}`"));
        }
        let store = Store { link: Link::of(broker, &plan.nats[broker]), object: object.clone() };
        let put = store.link.runtime().block_on(store.put(&file.bytes));
        put.map_err(|why| anyhow!("cannot publish {object}: {why}"))?;
        let (sha256, size) = (file.sha256.to_string(), file.bytes.len());
        if common.json {
            let object = object.to_string();
            answer(json!({ "object": object, "broker": broker, "sha256": sha256, "size": size }));
        } else {
            answer(format_args!("{sha256}  {object}"));
        }
        Ok(ExitCode::SUCCESS)
    }

    fn target(&self, plan: &Plan) -> Result<Stored, String> {
        let brokers: Vec<_> = plan.nats.keys().map(String::as_str).collect();
        if brokers.is_empty() {
            return Err("the config has no NATS broker; \
                        add `[brokers.NAME]` with `url = \"nats://HOST:4222\"`"
                .into());
        }
        if let Some(broker) = self.broker.as_deref().filter(|it| !brokers.contains(it)) {
            return Err(format!("no NATS broker `{broker}`{}", suggest(broker, brokers)));
        }
        let name = self.name.as_deref().map(|it| it.strip_prefix(ObjectName::PREFIX).unwrap_or(it));
        let object = name.map(ObjectName::parse).transpose()?;
        let mut fitting = plan.stored();
        fitting.retain(|it| {
            object.as_ref().is_none_or(|object| it.object == *object)
                && self.broker.as_ref().is_none_or(|broker| it.broker == *broker)
        });
        let broker = self.broker.as_deref().or((brokers.len() == 1).then(|| brokers[0]));
        match (&fitting[..], object, broker) {
            ([only], ..) => Ok(only.clone()),
            (_, Some(object), Some(broker)) => Ok(Stored { broker: broker.into(), object }),
            (_, Some(_), None) => Err(format!("say which `--broker`: {}", brokers.join(", "))),
            ([], None, _) => {
                Err("the config has no such `wasm = \"nats:NAME\"`; give a `--name`".into())
            }
            (several, None, _) => {
                let names: Vec<_> = several.iter().map(|it| it.object.to_string()).collect();
                Err(format!("say which `--name`: {}", names.join(", ")))
            }
        }
    }
}
