use std::process::ExitCode;

use clap::Args;
use clap::builder::PossibleValuesParser;
use serde_json::json;

use super::Common;
use super::listing::Listing;
use super::running::Running;
use super::selection::{Accounts, time};
use crate::ledger::{Browser, Heading};
use crate::observe::prov;
use crate::pipeline::invocation::{Detail, Status, Ulid};

/// Print a line of JSON for each invocation, with its policy evidence, events, provenance and
/// cost, whether or not the node runs
#[derive(Args)]
#[command(after_help = "Example: stagehost invocations --status blocked_by_policy --since 2h")]
pub(super) struct Invocations {
    /// Only this one
    id: Option<Ulid>,
    /// Only those with this status
    #[arg(long, value_parser = PossibleValuesParser::new(Status::ALL.map(Status::as_str)))]
    status: Option<String>,
    #[command(flatten)]
    accounts: Accounts,
    /// Only those with this correlation id
    #[arg(long, value_name = "ID")]
    correlation_id: Option<String>,
    /// Only those from this time on: RFC 3339, a date in UTC, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<i128>,
    /// Only those from before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<i128>,
    /// Stop after this many
    #[arg(long, value_name = "COUNT")]
    limit: Option<u64>,
    /// Start with the newest, and not the oldest
    #[arg(long)]
    newest_first: bool,
    #[command(flatten)]
    node: Running,
}

impl Invocations {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let (browser, mut out) = (Browser::open(&self.node.data(common)?)?, Listing::new());
        let ((mut first, mut last), mut printed) = (self.stamps(&browser)?, 0);
        let is_wanted = |printed| self.limit.is_none_or(|limit| printed < limit);
        while first <= last && is_wanted(printed) {
            let correlated = self.correlation_id.is_some();
            let headings = browser.headings(first..=last, self.newest_first, correlated)?;
            match headings.last().map(|end| column(end.id.stamp().into())) {
                Some(end) if self.newest_first => last = end - 1,
                Some(end) if end < last => first = end + 1,
                _ => last = -1,
            }
            for heading in headings.iter().filter(|heading| self.fits(heading)) {
                if is_wanted(printed)
                    && let Some(line) = self.line(&browser, heading)?
                {
                    out.json(&line)?;
                    printed += 1;
                }
            }
        }
        out.finish()?;
        match self.id {
            Some(id) if printed == 0 && is_wanted(0) => anyhow::bail!("no invocation matches {id}"),
            _ => Ok(ExitCode::SUCCESS),
        }
    }

    /// The first and last that can fit. Those that come while it prints are left out.
    fn stamps(&self, browser: &Browser) -> anyhow::Result<(i64, i64)> {
        let own = self.id.map(|id| i128::from(id.stamp()));
        let first = [self.since, own].into_iter().flatten().fold(0, i128::max);
        let last = [self.until.map(|until| until - 1), own].into_iter().flatten();
        Ok((column(first), column(last.fold(browser.last_invocation()?.into(), i128::min))))
    }

    fn fits(&self, heading: &Heading) -> bool {
        self.id.is_none_or(|id| id == heading.id)
            && self.has_status(&heading.status)
            && self.accounts.fits(&heading.account)
            && self.correlation_id == heading.correlation_id
    }

    fn has_status(&self, status: &str) -> bool {
        self.status.as_ref().is_none_or(|wanted| wanted == status)
    }

    /// `None` if it has expired, or no longer fits, since its heading was read.
    fn line(&self, browser: &Browser, heading: &Heading) -> anyhow::Result<Option<String>> {
        Ok(browser.invocation(heading.id)?.and_then(|found| match found {
            Ok(it) if !self.has_status(it.status.as_str()) => None,
            Ok(it) => Some(it.to_json(Detail::Operator, prov::graph(&it).as_ref())),
            Err(why) => {
                let Heading { id, status, account, .. } = heading;
                let line =
                    json!({ "id": id, "status": status, "action": account.action, "damaged": why });
                Some(line.to_string())
            }
        }))
    }
}

/// A time as the ledger holds it. -1 is before every row.
fn column(time: i128) -> i64 {
    time.clamp(-1, i64::MAX.into()) as i64
}
