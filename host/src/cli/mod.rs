//! The command line, one subcommand to a file.

mod build;
mod check;
mod completions;
mod costs;
mod dlq;
mod explain;
mod graph;
mod init;
mod invocations;
mod invoke;
mod key;
mod ledger;
mod lineage;
mod listing;
mod logging;
mod new;
mod progress;
mod publish;
mod reload;
mod replay;
mod run;
mod running;
mod schema;
mod selection;
mod sign;
mod status;
mod systemd;
mod tap;
mod test;
#[cfg(test)]
mod tests;
mod top;
mod values;

use std::io::{self, Write};
use std::{fmt, path::PathBuf, process::ExitCode};

use clap::{Args, Parser, Subcommand};
use parking_lot::Mutex;
use serde_json::json;
use tracing::Level;

use crate::node::socket::Refusal;
use crate::observe::text::escaped;
use crate::{Config, Error};

const COULD_NOT_RUN: u8 = 1;
const WRONG_USE: u8 = 2;
const DEAD_LETTERS: u8 = 3;
/// As with dead letters, the node has run and the work is not done.
const NOT_APPLIED: u8 = 3;

/// Runs signed message pipelines with sandboxed WebAssembly stages.
#[derive(Parser)]
#[command(
    name = "stagehost",
    version,
    after_help = "Examples:
  stagehost init my-node
  stagehost run -c my-node/stagehost.toml < my-node/sample.jsonl
  stagehost new my-stage --lang python"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Common {
    /// The config file
    #[arg(short, long, global = true, value_name = "FILE", default_value = "stagehost.toml")]
    config: PathBuf,
    /// Answer in JSON
    #[arg(long, global = true)]
    json: bool,
    /// How to write to standard error [default: $STAGEHOST_LOG_FORMAT, or else text]
    #[arg(long, global = true, value_name = "FORMAT")]
    log_format: Option<logging::LogFormat>,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Run),
    Check(check::Check),
    Status(status::Status),
    Top(top::Top),
    Tap(tap::Tap),
    Reload(reload::Reload),
    Invoke(invoke::Invoke),
    Invocations(invocations::Invocations),
    Costs(costs::Costs),
    Dlq(dlq::Dlq),
    Ledger(ledger::Ledger),
    Lineage(lineage::Lineage),
    Key(key::Key),
    Init(init::Init),
    New(new::New),
    Build(build::Build),
    Test(test::Test),
    Replay(replay::Replay),
    Sign(sign::Sign),
    Publish(publish::Publish),
    Schema(schema::Schema),
    Completions(completions::Completions),
}

/// The `stagehost` program.
pub fn main() -> ExitCode {
    let Cli { command, common } = Cli::parse();
    let is_run = matches!(command, Command::Run(_));
    if let Err(error) = logging::start(common.log_format) {
        return report(&error.into(), common.json, is_run);
    }
    let done = match &command {
        Command::Run(run) => run.run(&common),
        Command::Check(check) => check.run(&common),
        Command::Status(status) => status.run(&common),
        Command::Top(top) => top.run(&common),
        Command::Tap(tap) => tap.run(&common),
        Command::Reload(reload) => reload.run(&common),
        Command::Invoke(invoke) => invoke.run(&common),
        Command::Invocations(invocations) => invocations.run(&common),
        Command::Costs(costs) => costs.run(&common),
        Command::Dlq(dlq) => dlq.run(&common),
        Command::Ledger(ledger) => ledger.run(&common),
        Command::Lineage(lineage) => lineage.run(&common),
        Command::Key(key) => key.run(&common),
        Command::Init(init) => init.run(&common),
        Command::New(new) => new.run(&common),
        Command::Build(build) => build.run(&common),
        Command::Test(test) => test.run(&common),
        Command::Replay(replay) => replay.run(&common),
        Command::Sign(sign) => sign.run(&common),
        Command::Publish(publish) => publish.run(&common),
        Command::Schema(schema) => schema.run(),
        Command::Completions(completions) => completions.run(),
    };
    let unanswered = UNANSWERED.lock().take().map(listing::unwritten);
    done.and_then(|status| unanswered.map_or(Ok(status), Err))
        .unwrap_or_else(|error| report(&error, common.json, is_run))
}

fn report(error: &anyhow::Error, json: bool, is_run: bool) -> ExitCode {
    if error.is::<listing::Closed>() {
        return ExitCode::SUCCESS;
    }
    let (texts, errors, status) = match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Error::Config(error)), _) => {
            let Refusal { texts, problems } = error.into();
            (texts, problems, WRONG_USE)
        }
        (_, Some(Refusal { texts, problems })) => (texts.clone(), problems.clone(), WRONG_USE),
        (other, _) => {
            let status =
                if matches!(other, Some(Error::Usage(_))) { WRONG_USE } else { COULD_NOT_RUN };
            (vec![format!("{error:#}")], json!([{ "message": format!("{error:#}") }]), status)
        }
    };
    for text in texts {
        let text = match is_run {
            _ if logging::is_json() => text,
            true => logging::one_entry(&text),
            false => text.lines().map(escaped).collect::<Vec<_>>().join("\n"),
        };
        logging::say(Level::ERROR, text);
    }
    if json && !is_run {
        answer(json!({ "errors": errors }));
    }
    status.into()
}

impl Common {
    /// Reads the config, and shows its warnings.
    fn load(&self) -> Result<Config, Error> {
        self.require_config()?;
        let config = crate::node::load(&self.config)?;
        config.warnings().iter().for_each(logging::warn);
        Ok(config)
    }

    fn data_folder(&self) -> Result<PathBuf, Error> {
        self.require_config()?;
        Ok(Config::data_folder(&self.config)?)
    }

    fn require_config(&self) -> Result<(), Error> {
        let file = self.config.display();
        match self.config.try_exists() {
            Ok(false) => Err(Error::Usage(format!(
                "there is no {file}; name a config with `-c FILE`, or make one with `stagehost init DIR`"
            ))),
            _ if self.config.is_dir() => Err(Error::Usage(format!(
                "{file} is a folder; did you mean `-c {}`?",
                self.config.join("stagehost.toml").display()
            ))),
            _ => Ok(()),
        }
    }
}

/// The first error in writing an answer. The command does its work all the same.
static UNANSWERED: Mutex<Option<io::Error>> = Mutex::new(None);

/// A line on standard output. A reader who has gone is no error.
fn answer(line: impl fmt::Display) {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            UNANSWERED.lock().get_or_insert(error);
        }
        _ => {}
    }
}

/// A line on standard error.
fn tell(line: impl fmt::Display) {
    logging::say(Level::INFO, line);
}
