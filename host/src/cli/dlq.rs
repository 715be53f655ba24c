mod change;

use std::process::ExitCode;

use clap::{Args, Subcommand};
use serde_json::{Map, Value, json};

use super::listing::{Listing, outline};
use super::running::Running;
use super::selection::Selection;
use super::values::shown;
use super::{Common, escaped};
use crate::ledger::{Browser, Entry, Head, Shelf};
use change::Change;

/// List, show, replay or delete dead letters, whether or not the node runs
#[derive(Args)]
#[command(after_help = "Example: stagehost dlq replay --stage enrich --since 2h")]
pub(super) struct Dlq {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Print a line of JSON for each dead letter, oldest first
    #[command(after_help = "Example: stagehost dlq list --reason trap --since 2h")]
    List(Letters),
    /// Print dead letters with their messages
    #[command(after_help = "Example: stagehost dlq show 7")]
    Show(Letters),
    /// Resume dead letters at the stage or destination that failed
    #[command(after_help = "Example: stagehost dlq replay --all")]
    Replay {
        #[command(flatten)]
        change: Change,
        /// Resume each whole message at this stage instead
        #[arg(long, value_name = "STAGE")]
        at: Option<String>,
    },
    /// Delete dead letters for good
    #[command(after_help = "Example: stagehost dlq delete --until 30d")]
    Delete(Change),
}

#[derive(Args)]
struct Letters {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    cause: Cause,
    #[command(flatten)]
    node: Running,
}

#[derive(Args, Default, PartialEq)]
struct Cause {
    /// Only those that failed at this stage
    #[arg(long, value_name = "NAME")]
    stage: Option<String>,
    /// Only the copies for this destination, as the list names it
    #[arg(long, value_name = "NAME")]
    destination: Option<String>,
    /// Only those with this reason, such as trap
    #[arg(long)]
    reason: Option<String>,
}

impl Dlq {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        match &self.action {
            Action::List(letters) => {
                letters.print(common, |out, it| out.json(&describe(it, false).to_string()))
            }
            Action::Show(letters) if common.json => {
                letters.print(common, |out, it| out.json(&describe(it, true).to_string()))
            }
            Action::Show(letters) => letters.print(common, show),
            Action::Replay { change, at } => change.replay(common, at.as_deref()),
            Action::Delete(change) => change.delete(common),
        }
    }
}

impl Letters {
    fn print(
        &self,
        common: &Common,
        print: impl Fn(&mut Listing, &Entry) -> anyhow::Result<()>,
    ) -> anyhow::Result<ExitCode> {
        let (browser, mut out) = (Browser::open(&self.node.data(common)?)?, Listing::new());
        let fits = |head: &Head| self.cause.fits(head);
        let missing = self
            .selection
            .entries(&browser, Shelf::DeadLetters, fits, |it| print(&mut out, &it))?;
        out.finish()?;
        missing.check().map(|()| ExitCode::SUCCESS)
    }
}

impl Cause {
    fn fits(&self, head: &Head) -> bool {
        self.stage.as_ref().is_none_or(|stage| *stage == head.stage)
            && self.reason.as_ref().is_none_or(|reason| *reason == head.reason)
            && (self.destination.is_none() || self.destination == head.destination)
    }
}

fn describe(entry: &Entry, whole: bool) -> Value {
    let (head, mut letter) = (&entry.head, outline(&entry.head));
    letter["stage"] = json!(head.stage);
    letter["destination"] = json!(head.destination);
    letter["reason"] = json!(head.reason);
    letter["detail"] = json!(entry.detail);
    match entry.message() {
        Ok(message) if whole => {
            let metadata = message.metadata().map(|(name, value)| (name.into(), value.into()));
            letter["verified"] = json!(message.verified());
            letter["metadata"] = Map::from_iter(metadata).into();
            letter["envelope"] = serde_json::from_slice(&message.to_envelope()).unwrap_or_default();
        }
        Ok(_) => {}
        Err(why) => {
            letter["damaged"] = json!(why);
            if let Some(stored) = entry.stored.as_ref().ok().filter(|_| whole) {
                letter["remains"] = json!(String::from_utf8_lossy(&stored.envelope));
            }
        }
    }
    letter
}

/// A line for each field, with those of the envelope among the letter's own.
fn show(out: &mut Listing, entry: &Entry) -> anyhow::Result<()> {
    let mut letter = describe(entry, true);
    let envelope = letter["envelope"].take();
    let own = letter.as_object().into_iter().flatten();
    let more = envelope.as_object().into_iter().flatten();
    for (name, value) in own.chain(more.filter(|(name, _)| letter.get(name).is_none())) {
        match value {
            Value::Null => {}
            Value::Object(pairs) => {
                for (key, value) in pairs {
                    out.line(format_args!("{name}.{}: {}", escaped(key), shown(value)))?;
                }
            }
            // A trap's detail has a line for each frame.
            Value::String(detail) if name == "detail" => {
                let lines: Vec<_> = detail.lines().map(escaped).collect();
                out.line(format_args!("{name}: {}", lines.join("\n    ")))?;
            }
            _ => out.line(format_args!("{name}: {}", shown(value)))?,
        }
    }
    out.line("")
}
