//! `dlq replay` and `dlq delete`. The command chooses the letters, and whoever holds the ledger
//! changes them, a bounded step at a time.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::{Cause, Letters};
use crate::cli::listing::counted;
use crate::cli::running::wait_for_ledger;
use crate::cli::selection::{Missing, Selection};
use crate::cli::{COULD_NOT_RUN, Common, answer, escaped, logging};
use crate::ledger::{Browser, DataFolder, Head, Ledger, LedgerError, Shelf};
use crate::node::dead_letters::{self, Progress};
use crate::node::socket::{self, AskError, Request};
use crate::settings::Size;
use crate::{Config, Error};

/// A step's numbers fit in one request.
const STEP_LETTERS: usize = 1000;
const STEP_BYTES: u64 = 8 << 20;
/// How many letters are named for each reason to stay.
const NAMED: usize = 10;

#[derive(Args)]
pub(super) struct Change {
    #[command(flatten)]
    letters: Letters,
    /// Take every dead letter
    #[arg(long, conflicts_with = "chosen")]
    all: bool,
}

#[derive(Clone, Copy)]
enum Deed<'d> {
    Replay { at: Option<&'d str> },
    Delete,
}

/// The steps so far.
#[derive(Default)]
struct Total {
    done: u64,
    /// For each reason, the count and the first numbers.
    stayed: BTreeMap<String, (u64, Vec<i64>)>,
    running: bool,
}

/// Takes each step to the running node, or else to the ledger.
struct Clerk<'c> {
    common: &'c Common,
    folder: &'c DataFolder,
    deed: Deed<'c>,
    ledger: Option<Arc<Ledger>>,
    config: Option<Config>,
    total: Total,
}

impl Change {
    pub fn replay(&self, common: &Common, at: Option<&str>) -> anyhow::Result<ExitCode> {
        let (Total { done, stayed, running }, missing) = self.apply(common, Deed::Replay { at })?;
        if common.json {
            let stayed = stayed.iter().map(
                |(why, (count, numbers))| json!({ "why": why, "count": count, "numbers": numbers }),
            );
            let stayed: Vec<_> = stayed.collect();
            answer(json!({ "replayed": done, "running": running, "stayed": stayed }));
        } else {
            let when =
                if running || done == 0 { "" } else { ", to go with the next `stagehost run`" };
            answer(format_args!("replayed {}{when}", counted(done, "dead letter")));
        }
        for (why, (count, numbers)) in &stayed {
            let more = if *count > NAMED as u64 { ", ..." } else { "" };
            let numbers = numbers.iter().map(i64::to_string).collect::<Vec<_>>().join(", ");
            let letters = counted(*count, "dead letter");
            logging::error(format_args!(
                "cannot replay {letters} ({numbers}{more}): {}",
                escaped(why)
            ));
        }
        missing.check()?;
        Ok(if stayed.is_empty() { ExitCode::SUCCESS } else { COULD_NOT_RUN.into() })
    }

    pub fn delete(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let (Total { done, .. }, missing) = self.apply(common, Deed::Delete)?;
        if common.json {
            answer(json!({ "deleted": done }));
        } else {
            answer(format_args!("deleted {}", counted(done, "dead letter")));
        }
        missing.check().map(|()| ExitCode::SUCCESS)
    }

    fn apply(&self, common: &Common, deed: Deed<'_>) -> anyhow::Result<(Total, Missing)> {
        let Letters { selection, cause, node } = &self.letters;
        if !self.all && *selection == Selection::default() && *cause == Cause::default() {
            let how = "say which dead letters: by number or id, with a filter such as `--stage`, or `--all`";
            return Err(Error::Usage(how.into()).into());
        }
        let browser = Browser::open(&node.data(common)?)?;
        let (folder, total) = (browser.folder(), Total::default());
        let mut clerk = Clerk { common, folder, deed, ledger: None, config: None, total };
        let (mut numbers, mut bytes) = (Vec::new(), 0);
        let gather = |head: Head| {
            numbers.push(head.number);
            bytes += head.size;
            if numbers.len() < STEP_LETTERS && bytes < STEP_BYTES {
                return Ok(());
            }
            bytes = 0;
            clerk.step(&std::mem::take(&mut numbers))
        };
        let missing = selection.heads(&browser, Shelf::DeadLetters, |it| cause.fits(it), gather);
        match missing.and_then(|missing| clerk.step(&numbers).map(|()| missing)) {
            Ok(missing) => Ok((clerk.total, missing)),
            Err(error) if clerk.total.done == 0 => Err(error),
            Err(error) => Err(error)
                .context(format!("stopped after {}", counted(clerk.total.done, "dead letter"))),
        }
    }
}

impl Clerk<'_> {
    fn step(&mut self, numbers: &[i64]) -> anyhow::Result<()> {
        let Progress { done, stayed, running } = self.take(numbers)?;
        self.total.done += done;
        self.total.running = running;
        for (number, why) in stayed {
            let (count, named) = self.total.stayed.entry(why).or_default();
            *count += 1;
            named.extend((named.len() < NAMED).then_some(number));
        }
        Ok(())
    }

    fn take(&mut self, numbers: &[i64]) -> anyhow::Result<Progress> {
        let request = match self.deed {
            Deed::Replay { at } => {
                Request::Replay { numbers: numbers.into(), at: at.map(String::from) }
            }
            Deed::Delete => Request::Delete { numbers: numbers.into() },
        };
        let mut waiting = None;
        let ledger = loop {
            if let Some(ledger) = &self.ledger {
                break ledger;
            }
            match socket::ask(self.folder.path(), &request, Duration::MAX) {
                Err(AskError::NoNode) => {}
                answer => return Ok(serde_json::from_value(answer?)?),
            }
            match Ledger::open(self.folder, Size(u64::MAX), Arc::default()) {
                Err(LedgerError::InUse { .. }) => wait_for_ledger(&mut waiting)?,
                opened => self.ledger = Some(opened?),
            }
        };
        let Deed::Replay { at } = self.deed else {
            return Ok(dead_letters::delete(ledger, numbers)?);
        };
        let config = match &mut self.config {
            Some(config) => config,
            none => none.insert(self.common.load()?),
        };
        Ok(dead_letters::replay(ledger, &config.plan, numbers, at)?)
    }
}
