use std::process::ExitCode;

use clap::{Args, ValueEnum};
use serde_json::json;

use super::listing::{Closed, Listing, outline};
use super::running::Running;
use super::selection::Selection;
use super::{COULD_NOT_RUN, Common, escaped, logging, tell};
use crate::ledger::{Browser, Entry, Shelf};
use crate::message::{Message, Verifier};
use crate::stages::Peers;

/// List or export stored messages, or check their signatures, whether or not the node runs
#[derive(Args)]
#[command(after_help = "Examples:
  stagehost ledger list --pipeline readings
  stagehost ledger export --since 2h > recent.jsonl
  stagehost ledger verify")]
pub(super) struct Ledger {
    /// What to do with the chosen messages
    #[arg(value_enum, default_value = "list")]
    action: Action,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    node: Running,
}

#[derive(Clone, Copy, ValueEnum)]
enum Action {
    /// Print a line of JSON about each, oldest first
    List,
    /// Print each as an envelope, which a receive pipeline takes
    Export,
    /// Check each signature again; exit 1 if one is invalid
    Verify,
}

#[derive(Clone, Copy, PartialEq)]
enum Finding {
    Valid,
    Invalid,
    Unsigned,
    UnknownSender,
    Damaged,
}

impl Finding {
    const ALL: [Self; 5] =
        [Self::Valid, Self::Invalid, Self::Unsigned, Self::UnknownSender, Self::Damaged];

    fn word(self) -> &'static str {
        match self {
            Self::Valid => "valid",
            Self::Invalid => "invalid",
            Self::Unsigned => "unsigned",
            Self::UnknownSender => "unknown_sender",
            Self::Damaged => "damaged",
        }
    }
}

impl Ledger {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let mut sound = true;
        match self.print(common, &mut sound) {
            // A reader who goes away does not undo what has been found.
            Err(error) if !error.is::<Closed>() => Err(error),
            _ => Ok(if sound { ExitCode::SUCCESS } else { COULD_NOT_RUN.into() }),
        }
    }

    fn print(&self, common: &Common, sound: &mut bool) -> anyhow::Result<()> {
        let (browser, mut out) = (Browser::open(&self.node.data(common)?)?, Listing::new());
        let mut audit = match self.action {
            Action::Verify => Some(Audit::new(common, &browser)?),
            Action::List | Action::Export => None,
        };
        let missing = self.selection.entries(
            &browser,
            Shelf::Messages,
            |_| true,
            |entry| {
                *sound &= match (&mut audit, self.action) {
                    (Some(audit), _) => audit.check(&mut out, &entry)?,
                    (None, Action::Export) => export(&mut out, &entry)?,
                    (None, _) => list(&mut out, &entry).map(|()| true)?,
                };
                Ok(())
            },
        )?;
        if let Some(audit) = audit.filter(|_| !common.json) {
            let count = |it: Finding| format!("{} {}", audit.counts[it as usize], it.word());
            out.line(Finding::ALL.map(count).join(", "))?;
        }
        out.finish()?;
        if browser.last(Shelf::Messages)? == 0 && browser.last_invocation()? > 0 {
            tell("the ledger has no stored messages; see `stagehost invocations` for its actions");
        }
        missing.check()
    }
}

fn list(out: &mut Listing, entry: &Entry) -> anyhow::Result<()> {
    let mut line = outline(&entry.head);
    line["priority"] = json!(entry.head.priority);
    match entry.message() {
        Ok(message) => {
            line["from_id"] = json!(message.from_id());
            line["content_key"] = json!(message.content_key());
            line["bytes"] = json!(message.payload().len());
        }
        Err(why) => line["damaged"] = json!(why),
    }
    out.json(&line.to_string())
}

/// False if the message is left out.
fn export(out: &mut Listing, entry: &Entry) -> anyhow::Result<bool> {
    let message = entry.envelope();
    match &message {
        Ok(message) => out.json(&String::from_utf8_lossy(&message.to_envelope()))?,
        Err(why) => {
            let number = entry.head.number;
            logging::error(format_args!("stored message {number} is damaged: {}", escaped(why)));
        }
    }
    Ok(message.is_ok())
}

struct Audit<'a> {
    browser: &'a Browser,
    peers: Peers,
    verifier: Verifier,
    json: bool,
    counts: [u64; Finding::ALL.len()],
}

impl<'a> Audit<'a> {
    fn new(common: &Common, browser: &'a Browser) -> anyhow::Result<Self> {
        let plan = common.load()?.plan;
        let mut peers = plan.peers;
        if let Some(key) = browser.folder().existing_key()? {
            peers.entry(plan.node.name.0).or_default().push(key.public());
        }
        Ok(Self {
            browser,
            peers,
            verifier: Verifier::default(),
            json: common.json,
            counts: Default::default(),
        })
    }

    /// False if the message is not what its sender wrote.
    fn check(&mut self, out: &mut Listing, entry: &Entry) -> anyhow::Result<bool> {
        let (head, message) = (&entry.head, entry.envelope().ok());
        let finding = match &message {
            Some(message) => self.judge(&head.pipeline, message)?,
            None => Finding::Damaged,
        };
        self.counts[finding as usize] += 1;
        let sender = message.as_ref().map(Message::from_id);
        if self.json {
            let mut line = outline(head);
            line["from_id"] = json!(sender);
            line["result"] = json!(finding.word());
            out.json(&line.to_string())?;
        } else if !matches!(finding, Finding::Valid | Finding::Unsigned) {
            let from = sender.map(|name| format!(", from {name}")).unwrap_or_default();
            let (number, id, pipeline) = (head.number, &head.id, escaped(&head.pipeline));
            out.line(format_args!("{number}: {} ({id} in {pipeline}{from})", finding.word()))?;
        }
        Ok(!matches!(finding, Finding::Invalid | Finding::Damaged))
    }

    /// As in `verify`, a pinned key counts only for a sender that the config does not know.
    fn judge(&mut self, pipeline: &str, message: &Message) -> anyhow::Result<Finding> {
        if !message.id_matches_content() {
            return Ok(Finding::Invalid);
        }
        if message.signature().is_none() {
            return Ok(Finding::Unsigned);
        }
        let signed = match self.peers.get(message.from_id()) {
            Some(keys) => self.verifier.accepts(message, keys),
            None => match self.browser.pinned(pipeline, message.from_id())? {
                Some(key) => self.verifier.accepts(message, &[key]),
                None => return Ok(Finding::UnknownSender),
            },
        };
        Ok(if signed { Finding::Valid } else { Finding::Invalid })
    }
}
