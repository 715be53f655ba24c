use std::io::{self, BufWriter, Seek, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::{Args, ValueEnum};
use serde_json::json;

use super::test::{bench, diff};
use super::{Common, answer, escaped};
use crate::node::cases::Bench;
use crate::node::cases::replay::{self, Change, Finding, Save, Summary};
use crate::observe::text::escaped_json;

/// Run a recording through a config, with no outside effects, and show which outcomes differ
#[derive(Args)]
#[command(after_help = "Examples:
  stagehost replay recording.jsonl
  stagehost replay recording.jsonl --stage too-cold=next.wasm --save cases.toml
  stagehost replay recording.jsonl -c new.toml --against old.toml")]
pub(super) struct Replay {
    /// A file that a `capture` stage has written
    recording: PathBuf,
    /// Compare with a fresh run of this config, and not with what is recorded
    #[arg(long, value_name = "OLD_CONFIG")]
    against: Option<PathBuf>,
    /// Run this file in place of the stage's own
    #[arg(long, value_name = "NAME=FILE", value_parser = swap)]
    stage: Vec<(String, PathBuf)>,
    /// The pipeline to run, in place of the one that is recorded
    #[arg(long, value_name = "NAME")]
    pipeline: Option<String>,
    /// The stage at which messages enter, in place of the one after their capture
    #[arg(long, value_name = "STAGE")]
    at: Option<String>,
    /// How many differences to show; --json gives all
    #[arg(long, value_name = "N", default_value_t = 5)]
    examples: usize,
    /// Write the messages that differ as cases for `stagehost test`
    #[arg(long, value_name = "CASES")]
    save: Option<PathBuf>,
    /// Save every message
    #[arg(long, requires = "save")]
    all: bool,
    /// What the saved cases expect
    #[arg(long, value_enum, default_value = "new", requires = "save")]
    expect: Expect,
    /// Overwrite the file of --save
    #[arg(long, requires = "save")]
    force: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Expect {
    /// The outcome in this replay
    New,
    /// The one that it is compared with
    Recorded,
}

fn swap(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (name, file) =
        text.split_once('=').ok_or("expected NAME=FILE, such as too-cold=next.wasm")?;
    Ok((name.into(), file.into()))
}

impl Replay {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let config = common.load()?;
        let old = self.against.as_deref().map(crate::node::load).transpose()?;
        let replay = replay::Replay {
            recording: &self.recording,
            plan: &config.plan,
            against: old.as_ref().map(|old| &old.plan),
            swaps: self.stage.iter().cloned().collect(),
            pipeline: self.pipeline.as_deref(),
            at: self.at.as_deref(),
            save: self.save.as_deref().map(|file| Save {
                file,
                config: &common.config,
                all: self.all,
                expects_baseline: self.expect == Expect::Recorded,
                overwrite: self.force,
            }),
        };
        let summary = match common.json {
            true => as_json(&replay, &mut bench())?,
            false => self.as_text(&replay, &mut bench())?,
        };
        Ok(if summary.kinds.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn as_text(&self, replay: &replay::Replay<'_>, bench: &mut Bench) -> anyhow::Result<Summary> {
        let (say, mut found) = (|line: String| answer(escaped(&line)), 0);
        let summary = replay.run(bench, |finding| {
            found += 1;
            if found <= self.examples {
                describe(&finding).into_iter().for_each(say);
            }
        })?;
        if found > self.examples {
            say(format!("{} not shown; see `--examples N` or `--json`", found - self.examples));
        }
        let Summary { messages, same, different, uncompared, kinds, saved, notes } = &summary;
        let baseline =
            self.against.as_ref().map_or("the recording".into(), |it| it.display().to_string());
        say(format!(
            "{messages} replayed against {baseline}: {same} the same, {different} different"
        ));
        let mut kinds = Vec::from_iter(kinds);
        kinds.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
        kinds.iter().for_each(|(kind, count)| say(format!("{count:>8}  {kind}")));
        if *uncompared > 0 {
            say(format!(
                "{uncompared:>8}  not compared, as no outcome is recorded; see `--against`"
            ));
        }
        match saved.zip(self.save.as_ref()) {
            Some((0, file)) => {
                say(format!("nothing to save, so {} is not written", file.display()))
            }
            Some((count, file)) => say(format!("{count} saved in {}", file.display())),
            None => {}
        }
        notes.iter().for_each(|note| say(format!("note: {note}")));
        Ok(summary)
    }
}

fn describe(Finding { line, pipeline, kind, payload, changes, .. }: &Finding) -> Vec<String> {
    let place = match (line, payload) {
        (Some(line), Some(_)) => format!("line {line}"),
        (Some(line), None) => format!("before line {line}"),
        (None, _) => "at the end".into(),
    };
    let mut lines = vec![format!("{place} ({pipeline}): {kind}")];
    lines.extend(payload.iter().map(|payload| format!("  given {payload}")));
    for Change { key, before, after } in changes {
        lines.push(format!("  {key} (- before, + after)"));
        lines.extend(diff(before, after).iter().map(|line| format!("    {line}")));
    }
    lines.push(String::new());
    lines
}

/// The differences wait in a file, so that memory is bounded and an error leaves no half answer.
fn as_json(replay: &replay::Replay<'_>, bench: &mut Bench) -> anyhow::Result<Summary> {
    let unkept = "cannot keep the differences in a temporary file";
    let mut spool = BufWriter::new(tempfile::tempfile().context(unkept)?);
    let (mut kept, mut comma) = (Ok(()), "");
    let summary = replay.run(bench, |finding| {
        if kept.is_ok() {
            kept = write!(spool, "{comma}{}", escaped_json(&json!(finding).to_string()));
        }
        comma = ",";
    })?;
    kept.and_then(|()| spool.rewind()).context(unkept)?;
    let (counts, mut out) = (serde_json::to_string(&summary)?, io::stdout().lock());
    // A reader who has gone is no error.
    let _ = write!(out, r#"{},"differences":["#, &counts[..counts.len() - 1])
        .and_then(|()| io::copy(spool.get_mut(), &mut out))
        .and_then(|_| writeln!(out, "]}}"));
    Ok(summary)
}
