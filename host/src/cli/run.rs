mod signals;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{process::ExitCode, sync::Arc};

use clap::Args;
use serde_json::json;

use super::{Common, DEAD_LETTERS, explain, logging, tell};
use crate::connectors::{Address, Source};
use crate::pipeline::Halt;
use crate::{Config, Error, Node, ledger};

/// Run the node until its inputs end, or until SIGINT or SIGTERM
#[derive(Args)]
#[command(after_help = "Example: stagehost run --outcomes outcomes.jsonl < sample.jsonl")]
pub(super) struct Run {
    /// Empty FILE, and write a line of JSON to it for each final outcome
    #[arg(long, value_name = "FILE")]
    outcomes: Option<PathBuf>,
    /// Load changed files only on SIGHUP or `stagehost reload`
    #[arg(long)]
    no_watch: bool,
    /// Print each message's way through the stages, with what each changed, to standard error
    #[arg(long)]
    explain: bool,
}

impl Run {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        signals::survive_a_file_size_limit()?;
        let to_hangups = signals::reload_on_hangup()?;
        let config = common.load()?;
        if let Some(path) = &self.outcomes {
            refuse_a_file_in_use(path, &config)?;
        }
        let sends_elsewhere = addresses(&config).any(Address::is_outside);
        let mut builder = Node::builder(config);
        builder.outcome_file = self.outcomes.clone();
        builder.watch(!self.no_watch);
        if self.explain {
            builder.bus.attach(Arc::new(explain::explainer(common.json || logging::is_json())));
        }
        let control = builder.control.clone();
        let loading = signals::drain_or_halt(control.clone())?;
        let node = match builder.start() {
            Err(_) if control.cause() == Some(Halt::Cancelled) => return Ok(ExitCode::SUCCESS),
            node => node?,
        };
        drop(loading);
        let _ = to_hangups.send(node.remote());
        // Not only once every input is open: a broker's outage is no reason to fail the start.
        super::systemd::announce_start();
        let end = match self.explain || logging::is_json() {
            true => node.finish().wait(),
            false => super::progress::during(&node.remote(), || node.finish().wait()),
        };
        if control.cause() == Some(Halt::OutputClosed) {
            if sends_elsewhere {
                tracing::warn!("standard output is closed, so the other destinations get no more");
            }
            return Ok(ExitCode::SUCCESS);
        }
        show_counts(&node, common.json);
        let summary = end?;
        if summary.timed_out {
            tracing::warn!(
                "stopped before all was done: the rest is in the ledger, or unacknowledged"
            );
        }
        let left_dead_letters = summary.counts.dead_letters > 0 && !control.is_draining();
        Ok(if left_dead_letters { DEAD_LETTERS.into() } else { ExitCode::SUCCESS })
    }
}

fn addresses(config: &Config) -> impl Iterator<Item = &Address> {
    let targets = config.plan.pipelines.iter().flat_map(|pipeline| pipeline.targets());
    targets.map(|(_, target)| &target.address)
}

/// `--outcomes` empties its file, and is easily taken for a switch.
fn refuse_a_file_in_use(outcomes: &Path, config: &Config) -> Result<(), Error> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()));
    let plan = &config.plan;
    let inputs = plan.pipelines.iter().flat_map(|it| &it.from).filter_map(|source| match source {
        Source::File(path, _) => Some(("an input", plan.folder.join(path))),
        Source::Stdin(_) => Some(("standard input", "/dev/stdin".into())),
        _ => None,
    });
    let outputs = addresses(config).filter_map(|address| match address {
        Address::File(path) => Some(("a destination", plan.folder.join(path.fixed()?))),
        _ => None,
    });
    let own = [
        ("the config", config.file.clone().unwrap_or_default()),
        ("the node's key", plan.data().join(ledger::KEY)),
        ("the ledger", plan.data().join(ledger::FILE)),
    ];
    let Some(emptied) = identity(outcomes) else { return Ok(()) };
    match inputs.chain(outputs).chain(own).find(|(_, path)| identity(path) == Some(emptied)) {
        None => Ok(()),
        Some((what, _)) => Err(Error::Usage(format!(
            "`--outcomes` would empty {}, which is {what}; give it a file of its own",
            outcomes.display()
        ))),
    }
}

/// On standard error, as standard output carries the messages.
fn show_counts(node: &Node, json: bool) {
    let (total, sheets) = (node.counts(), node.sheets());
    if json || logging::is_json() {
        let mut line = if logging::is_json() {
            logging::entry(tracing::Level::INFO, "ended")
        } else {
            json!({})
        };
        (line["total"], line["pipelines"]) = (json!(total), json!(sheets));
        return logging::json_line(&line);
    }
    sheets.iter().for_each(|(name, sheet)| tell(format_args!("{name}: {sheet}")));
    if total.dead_letters > 0 {
        let kept = total.dead_letters;
        tell(format_args!("dead letters made by this run: {kept}; see `stagehost dlq list`"));
    }
}
