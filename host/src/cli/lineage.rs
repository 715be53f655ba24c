mod report;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;
use clap::Args;

use super::Common;
use super::listing::Listing;
use super::running::Running;
use crate::ledger::{Browser, Tree, Visit};
use crate::message::Id;
use crate::node::socket::{self, AskError, Request};
use report::{Summary, Trip};

/// A node that takes longer to answer is there all the same.
const PATIENCE: Duration = Duration::from_secs(1);

/// Show all that came of a message, and whether that work is complete
#[derive(Args)]
#[command(after_help = "Example: stagehost lineage f177637a6b9eb34dd534d58d8f2bdbab")]
pub(super) struct Lineage {
    /// The id of any message in the tree, at any stage
    #[arg(value_parser = id)]
    id: Id,
    /// Say only how the work stands, and leave out the messages
    #[arg(long)]
    summary: bool,
    #[command(flatten)]
    node: Running,
}

fn id(text: &str) -> Result<Id, &'static str> {
    Id::parse(&text.to_ascii_lowercase()).ok_or("an id is 32 hex digits")
}

/// The trips below one parent that are yet to be shown.
struct Level {
    /// Its trip, and its number in the listing.
    parent: Option<(i64, u64)>,
    batch: std::vec::IntoIter<Visit>,
    after: i64,
}

impl Level {
    fn below(parent: Option<(i64, u64)>) -> Self {
        Self { parent, batch: Vec::new().into_iter(), after: i64::MIN }
    }

    fn next(&mut self, browser: &Browser, tree: &Tree) -> anyhow::Result<Option<Visit>> {
        if self.batch.as_slice().is_empty() {
            let parent = self.parent.map(|(trip, _)| trip);
            self.batch = browser.visits(tree, parent, self.after)?.into_iter();
        }
        Ok(self.batch.next().inspect(|visit| self.after = visit.trip))
    }
}

impl Lineage {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let data = self.node.data(common)?;
        let (browser, mut out) = (Browser::open(&data)?, Listing::new());
        // Asked first, or what a node finishes just before it ends would seem cut off.
        let alive =
            !matches!(socket::ask(&data, &Request::Status, PATIENCE), Err(AskError::NoNode));
        let mut last = None;
        while let Some(tree) = browser.tree_with(self.id, last.unwrap_or(i64::MIN))? {
            if last.replace(tree.number).is_some() && !common.json && !self.summary {
                out.line("")?;
            }
            Summary::of(&tree, alive).print(&mut out, common.json)?;
            let mut levels = Vec::from_iter((!self.summary).then(|| Level::below(None)));
            let mut number = 0;
            while let Some(level) = levels.last_mut() {
                let Some(visit) = level.next(&browser, &tree)? else {
                    levels.pop();
                    continue;
                };
                number += 1;
                let (trip, parent) = (visit.trip, level.parent.map(|(_, number)| number));
                let shown = Trip::read(&browser, &tree, visit, alive, (number, parent))?;
                shown.print(&mut out, levels.len() - 1, common.json)?;
                levels.push(Level::below(Some((trip, number))));
            }
        }
        if last.is_none() {
            bail!(
                "the ledger has no lineage of {}: it has met no pipeline with `lineage = true`, \
                 is still queued, or has been pruned",
                self.id
            );
        }
        out.finish().map(|()| ExitCode::SUCCESS)
    }
}
