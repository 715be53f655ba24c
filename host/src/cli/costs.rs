use std::process::ExitCode;

use clap::Args;
use serde_json::{Value, json};

use super::listing::Listing;
use super::running::Running;
use super::selection::Accounts;
use super::{Common, escaped};
use crate::ledger::{Account, Browser, Cost};

const COLUMNS: [&str; 7] =
    ["tenant", "client", "action", "invocations", "fuel", "seconds", "price"];
/// The columns before this one are names, and the rest are numbers.
const FIRST_NUMBER: usize = 3;

/// Show what actions have cost, by tenant, client and action, whether or not the node runs
#[derive(Args)]
#[command(after_help = "Example: stagehost costs --tenant acme --json")]
pub(super) struct Costs {
    #[command(flatten)]
    accounts: Accounts,
    #[command(flatten)]
    node: Running,
}

impl Costs {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let mut costs = Browser::open(&self.node.data(common)?)?.costs()?;
        costs.retain(|cost| self.accounts.fits(&cost.account));
        let mut out = Listing::new();
        if common.json {
            costs.iter().try_for_each(|cost| out.json(&as_json(cost).to_string()))?;
        } else {
            table(&costs).iter().try_for_each(|line| out.line(line))?;
        }
        out.finish().map(|()| ExitCode::SUCCESS)
    }
}

fn as_json(cost: &Cost) -> Value {
    let Account { tenant, client, action } = &cost.account;
    json!({
        "tenant": tenant,
        "client": client,
        "action": action,
        "invocations": cost.invocations,
        "fuel": cost.fuel,
        "seconds": cost.nanos as f64 / 1e9,
        "price": cost.price as f64 / 1e6,
    })
}

fn table(costs: &[Cost]) -> Vec<String> {
    let (mut rows, mut total) = (vec![COLUMNS.map(String::from)], [0; 4]);
    for Cost { account: Account { tenant, client, action }, invocations, fuel, nanos, price } in
        costs
    {
        let sums = [invocations, fuel, nanos, price].map(|sum| i128::from(*sum));
        total = std::array::from_fn(|at| total[at] + sums[at]);
        rows.push(row([tenant, client, action], sums));
    }
    rows.push(row(["total", "", ""], total));
    let width = |at: usize| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0);
    let widths: [_; COLUMNS.len()] = std::array::from_fn(width);
    let line = |row: &[String; COLUMNS.len()]| {
        let cells = row.iter().zip(widths).enumerate().map(|(at, (cell, width))| {
            if at < FIRST_NUMBER { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        cells.collect::<Vec<_>>().join("  ")
    };
    rows.iter().map(line).collect()
}

fn row(names: [&str; 3], [invocations, fuel, nanos, price]: [i128; 4]) -> [String; COLUMNS.len()] {
    let [tenant, client, action] = names.map(escaped);
    let seconds = format!("{:.3}", nanos as f64 / 1e9);
    let price = format!("{}.{:06}", price / 1_000_000, price % 1_000_000);
    [tenant, client, action, invocations.to_string(), fuel.to_string(), seconds, price]
}
