//! Chooses rows of the ledger, for the commands that list them.

use std::collections::BTreeSet;
use std::{fmt, str::FromStr};

use anyhow::bail;
use clap::Args;
use jiff::{Timestamp, civil::DateTime, tz::Offset};

use crate::ledger::{Account, Browser, Entry, Head, Shelf};
use crate::message::{Clock, Id, Kinds};
use crate::settings::Period;

#[derive(Args, Default, PartialEq)]
pub(super) struct Selection {
    /// Only these, each by its number in the list or by its message's id
    #[arg(value_name = "NUMBER|ID")]
    chosen: Vec<Choice>,
    /// Only those of this pipeline
    #[arg(long, value_name = "NAME")]
    pipeline: Option<String>,
    /// Only those of this kind, in which `*` stands for any text
    #[arg(long)]
    kind: Option<String>,
    /// Only those from this time on: RFC 3339, a date in UTC, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<i128>,
    /// Only those from before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<i128>,
}

#[derive(Args)]
pub(super) struct Accounts {
    /// Only those of this action, in which `*` stands for any text
    #[arg(long, value_name = "KIND")]
    action: Option<String>,
    /// Only those of this tenant
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Only those of this client
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Choice {
    Number(i64),
    Id(String),
}

/// What was asked for by number or id, and not found.
#[must_use]
pub(super) struct Missing(Shelf, BTreeSet<Choice>);

impl Selection {
    /// Visits the chosen rows that `also` takes, oldest first. Rows that are added meanwhile
    /// are left out, so a replay never meets the letters that it has caused.
    pub fn heads(
        &self,
        browser: &Browser,
        shelf: Shelf,
        also: impl Fn(&Head) -> bool,
        mut visit: impl FnMut(Head) -> anyhow::Result<()>,
    ) -> anyhow::Result<Missing> {
        let chosen: BTreeSet<_> = self.chosen.iter().cloned().collect();
        let mut missing = chosen.clone();
        let (mut next, last) = match (chosen.first(), chosen.last(), browser.last(shelf)?) {
            (Some(&Choice::Number(low)), Some(&Choice::Number(high)), last) => {
                (low, last.min(high))
            }
            (.., last) => (0, last),
        };
        let kinds = self.kind.clone().map(|kind| Kinds(vec![kind]));
        let fits = |head: &Head| {
            self.pipeline.as_ref().is_none_or(|name| *name == head.pipeline)
                && kinds.as_ref().is_none_or(|kinds| kinds.matches(&head.kind))
                && self.since.is_none_or(|since| since <= head.time.into())
                && self.until.is_none_or(|until| until > head.time.into())
                && also(head)
        };
        loop {
            let heads = browser.heads(shelf, next..=last)?;
            let after = heads.last().and_then(|head| head.number.checked_add(1));
            for head in heads.into_iter().filter(fits) {
                let names = [Choice::Number(head.number), Choice::Id(head.id.clone())];
                if chosen.is_empty() || names.iter().any(|name| chosen.contains(name)) {
                    names.iter().for_each(|name| _ = missing.remove(name));
                    visit(head)?;
                }
            }
            match after {
                Some(after) if after > next => next = after,
                _ => return Ok(Missing(shelf, missing)),
            }
        }
    }

    /// The same, with their messages.
    pub fn entries(
        &self,
        browser: &Browser,
        shelf: Shelf,
        also: impl Fn(&Head) -> bool,
        mut visit: impl FnMut(Entry) -> anyhow::Result<()>,
    ) -> anyhow::Result<Missing> {
        self.heads(browser, shelf, also, |head| {
            browser.entry(shelf, head)?.map_or(Ok(()), &mut visit)
        })
    }
}

impl Accounts {
    pub fn fits(&self, account: &Account) -> bool {
        self.tenant.as_ref().is_none_or(|tenant| *tenant == account.tenant)
            && self.client.as_ref().is_none_or(|client| *client == account.client)
            && self.action.clone().is_none_or(|kind| Kinds(vec![kind]).matches(&account.action))
    }
}

impl Missing {
    pub fn check(self) -> anyhow::Result<()> {
        let names: Vec<_> = self.1.iter().map(Choice::to_string).collect();
        let noun = match self.0 {
            _ if names.is_empty() => return Ok(()),
            Shelf::DeadLetters => "dead letter",
            Shelf::Messages => "stored message",
        };
        bail!("no {noun} matches {}", names.join(", "))
    }
}

impl FromStr for Choice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let id = Id::parse(&text.to_lowercase()).map(|id| Self::Id(id.to_string()));
        id.or_else(|| text.parse().ok().map(Self::Number))
            .ok_or("expected a number from the list, or a message id of 32 hex digits")
    }
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Id(id) => id.fmt(f),
        }
    }
}

pub(super) fn time(text: &str) -> Result<i128, &'static str> {
    time_at(text, Clock::default().now())
        .ok_or("expected a time such as 2026-12-21T08:00:00Z, a date, or an age such as 2h")
}

/// In nanoseconds since the Unix epoch.
fn time_at(text: &str, now: u64) -> Option<i128> {
    let in_utc = || Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let age = || Some(i128::from(now) - i128::from(text.parse::<Period>().ok()?.nanos()));
    text.parse().ok().or_else(in_utc).map(Timestamp::as_nanosecond).or_else(age)
}

#[cfg(test)]
mod tests {
    use super::time_at;

    #[test]
    fn a_time_is_an_instant_a_date_or_an_age() {
        const HOUR: i128 = 3_600_000_000_000;
        for (text, time) in [
            ("1970-01-01T03:00:00.000000001Z", Some(3 * HOUR + 1)),
            ("1970-01-01T03:00:00+02:00", Some(HOUR)),
            ("1970-01-01 03:00", Some(3 * HOUR)),
            ("1970-01-02", Some(24 * HOUR)),
            ("2h", Some(8 * HOUR)),
            ("1d", Some(-14 * HOUR)),
            ("1970-02-30", None),
            ("2", None),
            ("", None),
        ] {
            assert_eq!(time_at(text, 10 * HOUR as u64), time, "{text}");
        }
    }
}
