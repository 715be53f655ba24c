use std::time::{Duration, Instant};
use std::{path::PathBuf, process::ExitCode, sync::Arc};

use clap::Args;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use super::{Common, DEAD_LETTERS, explain, logging, tell};
use crate::Node;
use crate::node::Remote;
use crate::pipeline::{Control, Halt};

const ECHO: Duration = Duration::from_millis(20);

/// Run the node until its inputs end, or until SIGINT or SIGTERM
#[derive(Args)]
#[command(after_help = "Example: stagehost run --outcomes outcomes.jsonl < sample.jsonl")]
pub(super) struct Run {
    /// Write a line of JSON for each final outcome to FILE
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
        survive_a_file_size_limit()?;
        let to_hangups = reload_on_hangup()?;
        let mut builder = Node::builder(common.load()?);
        builder.outcome_file = self.outcomes.clone();
        builder.watch(!self.no_watch);
        if self.explain {
            builder.bus.attach(Arc::new(explain::explainer(common.json || logging::is_json())));
        }
        let control = builder.control.clone();
        let started = listen_for_signals(control.clone())?;
        let node = match builder.start() {
            Err(_) if control.cause() == Some(Halt::Cancelled) => return Ok(ExitCode::SUCCESS),
            node => node?,
        };
        drop(started);
        let _ = to_hangups.send(node.remote());
        let end = match self.explain || logging::is_json() {
            true => node.finish().wait(),
            false => super::progress::during(&node.remote(), || node.finish().wait()),
        };
        if control.cause() == Some(Halt::OutputClosed) {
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

/// SIGXFSZ would end the process. With a handler, which Tokio never removes, the write fails as
/// on a full disk.
fn survive_a_file_size_limit() -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let too_large = SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw());
    runtime.block_on(async { signal(too_large).map(drop) })
}

/// The first signal drains, and the second halts. While the answer is held, the node is still
/// loading and has nothing to drain, so the first halts.
fn listen_for_signals(control: Arc<Control>) -> std::io::Result<Arc<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (mut interrupt, mut terminate) = {
        let _in_runtime = runtime.enter();
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?)
    };
    let loading = Arc::new(());
    let is_loading = Arc::downgrade(&loading);
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        runtime.block_on(async {
            let mut last: Option<Instant> = None;
            loop {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                }
                // `timeout` and some supervisors signal both the process and its group.
                if last.replace(Instant::now()).is_some_and(|last| last.elapsed() < ECHO) {
                    continue;
                }
                if control.is_halted() {
                    std::process::exit(super::COULD_NOT_RUN.into());
                } else if control.is_draining() || is_loading.strong_count() > 0 {
                    control.halt(Halt::Cancelled);
                } else {
                    say_draining();
                    control.drain();
                }
            }
        })
    })?;
    Ok(loading)
}

/// Standard error may be stalled, as under `--explain` with a pager, and signals must still work.
fn say_draining() {
    let (said, is_said) = std::sync::mpsc::channel::<()>();
    let _ = std::thread::Builder::new().spawn(move || {
        tracing::info!("draining; a second signal stops at once");
        drop(said);
    });
    let _ = is_said.recv_timeout(std::time::Duration::from_millis(500));
}

/// A SIGHUP that comes before the node is sent here is acted on then, as the files may have
/// changed since they were read.
fn reload_on_hangup() -> std::io::Result<oneshot::Sender<Remote>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let mut hangup = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let (sender, node) = oneshot::channel::<Remote>();
    std::thread::Builder::new().name("hangups".into()).spawn(move || {
        runtime.block_on(async {
            let Ok(node) = node.await else { return };
            while hangup.recv().await.is_some() {
                // The node logs the result.
                let _ = node.reload().await;
            }
        })
    })?;
    Ok(sender)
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
        tell(format_args!("dead letters kept in the ledger: {kept}; see `stagehost dlq list`"));
    }
}
