use std::ffi::{OsStr, OsString};
use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::{path::Path, process::ExitCode, sync::Arc, time::Duration};

use anyhow::Context;
use clap::Args;

use super::listing::{Closed, Listing};
use super::running::{Running, unanswered, wait_for_ledger};
use super::{COULD_NOT_RUN, Common, NOT_APPLIED, WRONG_USE, escaped, logging};
use crate::config::NodeSettings;
use crate::ledger::{Browser, DataFolder, Ledger, LedgerError};
use crate::node::socket::{self, AskError, Order, Request, Told};
use crate::pipeline::invocation::{Fault, Status};
use crate::settings::Size;
use crate::text::{Content, Utf8};
use crate::{Config, Error, Node};

/// Run an action and print its answer, whether or not the node runs; exit 3 if it is refused
#[derive(Args)]
#[command(
    after_help = r#"Example: stagehost invoke lending.accept_offer '{"offer": "o-1"}' --client ada"#
)]
pub(super) struct Invoke {
    /// The kind of the action
    kind: String,
    /// The parameters, or @FILE, or - for standard input [default: {}]
    parameters: Option<OsString>,
    /// Run it as this client; needed if the config has several
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// A repeat with this key gets the first answer, and does not run
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// Ties it to other work
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
    /// Answer once it is recorded, even if it is pending
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    node: Running,
}

impl Invoke {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let data = self.node.data(common)?;
        let parameters = self.parameters()?;
        let order = Order {
            kind: self.kind.clone(),
            client: self.client.clone(),
            idempotency_key: self.idempotency_key.clone(),
            correlation_id: self.correlation_id.clone(),
            wait: !self.no_wait,
            length: parameters.len() as u64,
            parameters: parameters.into(),
        };
        let Told { answer, status, stopped } = submit(order, &data, common)?;
        let mut out = Listing::new();
        match out.json(&answer).and_then(|()| out.finish()) {
            // The exit status must still say what came of it.
            Err(error) if !error.is::<Closed>() => return Err(error),
            _ => {}
        }
        let (why, exit) = match stopped {
            Some((Fault::BadRequest | Fault::Unknown, why)) => (why, WRONG_USE),
            Some((Fault::Unavailable, why)) => (why, COULD_NOT_RUN),
            Some((_, why)) => (why, NOT_APPLIED),
            None if status == Status::Completed || self.no_wait => return Ok(ExitCode::SUCCESS),
            None => ("it is still pending, and goes on when the node can".into(), COULD_NOT_RUN),
        };
        logging::error(escaped(&why));
        Ok(exit.into())
    }

    fn parameters(&self) -> Result<Vec<u8>, Error> {
        let (name, opened): (_, io::Result<Box<dyn Read>>) =
            match self.parameters.as_deref().unwrap_or_default().as_bytes() {
                b"-" => ("standard input".into(), Ok(Box::new(io::stdin()))),
                [b'@', path @ ..] => {
                    let path = Path::new(OsStr::from_bytes(path));
                    (path.display().to_string(), File::open(path).map(|it| Box::new(it) as _))
                }
                given => return Ok(given.into()),
            };
        let (mut bytes, most) = (Vec::new(), NodeSettings::LARGEST_MESSAGE);
        let opened = opened.map(|source| Utf8::new(source, Content::Unknown));
        match opened.and_then(|source| source.take(most.0 + 1).read_to_end(&mut bytes)) {
            Ok(length) if length <= most.bytes() => Ok(bytes),
            Ok(_) => Err(Error::Usage(format!("{name} is over {most}, which no node takes"))),
            Err(error) => Err(Error::Usage(format!("cannot read {name}: {error}"))),
        }
    }
}

/// With the running node, or else with one of its own.
fn submit(order: Order, data: &Path, common: &Common) -> anyhow::Result<Told> {
    // First, so that a mistake leaves no new ledger behind.
    let is_new = Browser::open(data).is_err();
    let mut config = is_new.then(|| own_config(&order, data, common)).transpose()?;
    let (folder, request) = (DataFolder::open(data)?, Request::Invoke(order.clone()));
    let mut waiting = None;
    loop {
        // These commands take turns, so that none asks a node that is only another's, and is
        // about to stop.
        let turn = File::open(data).with_context(|| format!("cannot open {}", data.display()))?;
        if let Err(TryLockError::WouldBlock) = turn.try_lock() {
            wait_for_ledger(&mut waiting)?;
            continue;
        }
        match Ledger::open(&folder, Size(u64::MAX), Arc::default()).map(drop) {
            Err(LedgerError::InUse { .. }) => drop(turn),
            free => {
                free?;
                let config = config.take().map_or_else(|| own_config(&order, data, common), Ok)?;
                return Ok(alone(order, config)?);
            }
        }
        match socket::ask(data, &request, Duration::MAX) {
            Ok(told) => return Ok(serde_json::from_value(told)?),
            Err(AskError::NoNode) => wait_for_ledger(&mut waiting)?,
            Err(error @ AskError::Gone) => {
                anyhow::bail!("{error}; `stagehost invocations` shows whether it took the action")
            }
            Err(error) => return Err(unanswered(error, data)),
        }
    }
}

/// The config for a node of this command's own. It has no input and no listener, and no file from
/// which a reload could give it one.
fn own_config(order: &Order, data: &Path, common: &Common) -> anyhow::Result<Config> {
    let resolved = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    if common.data_folder().is_ok_and(|own| resolved(&own) != resolved(data)) {
        return Err(unanswered(AskError::NoNode, data));
    }
    let mut config = common.load()?;
    order.check(&config.plan)?;
    (config.file, config.plan.http) = (None, None);
    config.plan.pipelines.iter_mut().for_each(|pipeline| pipeline.from.clear());
    Ok(config)
}

fn alone(order: Order, config: Config) -> Result<Told, Error> {
    let drain = config.plan.node.drain.0;
    let node = Node::builder(config).start()?;
    let told = pollster::block_on(node.remote().invoke(order));
    match (told, node.shutdown(drain).wait()) {
        (Ok(told), Err(error)) => {
            logging::warn(escaped(&error.to_string()));
            Ok(told)
        }
        (told, end) => end.and(told),
    }
}
