use std::io;
use std::num::NonZeroU64;
use std::{process::ExitCode, time::Duration};

use clap::{ArgGroup, Args};
use tokio::io::{Interest, unix::AsyncFd};

use super::listing::{Closed, Listing, counted};
use super::running::{Running, unanswered};
use super::{Common, escaped, logging, tell};
use crate::Error;
use crate::message::Pointer;
use crate::node::socket::{Tapped, Tapping};
use crate::node::tap::{Filters, Place, Side, Sight, Wish};
use crate::observe::text::escaped_json;
use crate::settings::Period;

const PATIENCE: Duration = Duration::from_secs(10);

/// Stream the running node's messages: their outcomes, or as they stand before or after a stage
#[derive(Args)]
#[command(group = ArgGroup::new("place"), after_help = "\
In a PATTERN, `*` stands for any text. A message must fit all the filters, and one of the patterns \
if a filter is repeated.

Examples:
  stagehost tap readings --after too-cold --where /device=pump-7
  stagehost tap --drops --failures --for 1m")]
pub(super) struct Tap {
    /// Only this pipeline
    pipeline: Option<String>,
    /// Show messages as they come to this stage
    #[arg(long, value_name = "STAGE", group = "place")]
    before: Option<String>,
    /// Show messages as they go on from this stage, and its children
    #[arg(long, value_name = "STAGE", group = "place")]
    after: Option<String>,
    /// Show only what this stage drops or fails
    #[arg(long, group = "place")]
    stage: Option<String>,
    /// Show only drops
    #[arg(long)]
    drops: bool,
    /// Show only failures, also those of delivery
    #[arg(long)]
    failures: bool,
    /// Show only messages that are put aside, for a destination or for another try
    #[arg(long)]
    waiting: bool,
    /// End after this many
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// End after this time, such as 30s
    #[arg(long = "for", value_name = "TIME")]
    time: Option<Period>,
    /// Show whole payloads, and not only their first 1024 bytes
    #[arg(long)]
    full: bool,
    #[command(flatten)]
    node: Running,
    /// Only this kind
    #[arg(long, value_name = "PATTERN", help_heading = "Filters")]
    kind: Vec<String>,
    /// Only this id, or those that start so
    #[arg(long, value_parser = id, help_heading = "Filters")]
    id: Vec<String>,
    /// Only those that are dropped or fail with this reason
    #[arg(long, value_name = "PATTERN", help_heading = "Filters")]
    reason: Vec<String>,
    /// Only those that this node has sent
    #[arg(long, value_name = "PATTERN", help_heading = "Filters")]
    from: Vec<String>,
    /// Only those with this metadata
    #[arg(long, value_name = "NAME=PATTERN", value_parser = pair, help_heading = "Filters")]
    meta: Vec<(String, String)>,
    /// Only those with this header
    #[arg(long, value_name = "NAME=PATTERN", value_parser = pair, help_heading = "Filters")]
    header: Vec<(String, String)>,
    /// Only JSON payloads with this value
    #[arg(long = "where", value_name = "/POINTER=PATTERN", value_parser = pointer, help_heading = "Filters")]
    pointers: Vec<(String, String)>,
    /// Only payloads that hold this text; if it is repeated, all of them
    #[arg(long, value_name = "TEXT", help_heading = "Filters")]
    contains: Vec<String>,
    /// Only every Nth of those that fit
    #[arg(long, value_name = "N", help_heading = "Filters")]
    sample: Option<NonZeroU64>,
}

impl Tap {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let (wish, data) = (self.wish()?, self.node.data(common)?);
        let listening = format!("listening {}", described(&wish));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async {
            let node = Tapping::open(&data, wish, PATIENCE).await;
            let node = node.map_err(|error| unanswered(error, &data))?;
            tell(escaped(&listening));
            let time = self.time.map_or(Duration::MAX, |time| time.0);
            tokio::select! {
                biased;
                () = tokio::time::sleep(time) => Ok(()),
                shown = self.show(node, common.json) => shown,
                () = output_closed() => Err(Closed.into()),
            }
        })?;
        Ok(ExitCode::SUCCESS)
    }

    fn wish(&self) -> Result<Wish, Error> {
        let Self { drops, failures, waiting, .. } = *self;
        let beside = self.before.clone().map(|stage| (Side::Before, stage));
        let place = match beside.or(self.after.clone().map(|stage| (Side::After, stage))) {
            Some((_, stage)) if drops || failures || waiting => {
                Place::End { stage: Some(stage), drops, failures, waiting }
            }
            Some((_, stage)) if !self.reason.is_empty() => {
                return Err(Error::Usage(format!(
                    "a message that goes on has no reason; did you mean `--stage {stage}`?"
                )));
            }
            Some((side, stage)) => Place::Beside(side, stage),
            None => Place::End { stage: self.stage.clone(), drops, failures, waiting },
        };
        let filters = Filters {
            kinds: self.kind.clone(),
            ids: self.id.clone(),
            reasons: self.reason.clone(),
            senders: self.from.clone(),
            meta: self.meta.clone(),
            headers: self.header.clone(),
            pointers: self.pointers.clone(),
            texts: self.contains.clone(),
            sample: self.sample.map_or(1, NonZeroU64::get),
        };
        Ok(Wish { pipeline: self.pipeline.clone(), place, filters, full: self.full })
    }

    async fn show(&self, mut node: Tapping, json: bool) -> anyhow::Result<()> {
        let (mut left, mut out) = (self.count.map_or(u64::MAX, NonZeroU64::get), Listing::new());
        while left > 0 {
            if !node.has_more() {
                std::mem::replace(&mut out, Listing::new()).finish()?;
            }
            match node.next().await? {
                Some(Tapped::Seen(sight)) => {
                    left -= 1;
                    match json {
                        true => out.line(escaped_json(&serde_json::to_string(&sight)?))?,
                        false => out.line(escaped(&line(&sight)))?,
                    }
                }
                Some(Tapped::Lost(count)) => logging::warn(format_args!(
                    "lost {} so far, which came faster than they were read",
                    counted(count, "event")
                )),
                Some(Tapped::Lack(Some(why))) => {
                    logging::warn(format_args!("since a reload, there is {}", escaped(&why)));
                }
                Some(Tapped::Lack(None)) => tell("listening again"),
                Some(Tapped::Ended) => {
                    out.finish()?;
                    tell("the node has ended");
                    return Ok(());
                }
                None => {
                    logging::warn("the node has gone, and its last events may be lost");
                    break;
                }
            }
        }
        out.finish()
    }
}

/// So that `| head` ends a tap that has nothing more to write.
async fn output_closed() {
    // SAFETY: nothing in this program closes or replaces standard output.
    let watched = unsafe { AsyncFd::register_with_interest(io::stdout(), Interest::ERROR) };
    // A file cannot be watched, and has no reader to lose.
    if let Ok(output) = watched
        && output.ready(Interest::ERROR).await.is_ok()
    {
        return;
    }
    std::future::pending().await
}

fn described(wish: &Wish) -> String {
    let place = match &wish.place {
        Place::Beside(Side::Before, stage) => format!("before `{stage}`"),
        Place::Beside(Side::After, stage) => format!("after `{stage}`"),
        Place::End { stage, drops, failures, waiting } => {
            let all = [(drops, "drops"), (failures, "failures"), (waiting, "messages that wait")];
            let chosen: Vec<_> = all.iter().filter(|it| *it.0).map(|it| it.1).collect();
            let what = if chosen.is_empty() { "outcomes".into() } else { chosen.join(" and ") };
            let at = stage.as_ref().map(|stage| format!(" at `{stage}`")).unwrap_or_default();
            format!("for {what}{at}")
        }
    };
    match &wish.pipeline {
        Some(pipeline) => format!("{place} in `{pipeline}`"),
        None => format!("{place} in all pipelines"),
    }
}

/// It has yet to be escaped.
fn line(sight: &Sight) -> String {
    let Sight { time, pipeline, at, stage, outcome, reason, detail, message, .. } = sight;
    let mut what = match (outcome, stage) {
        (Some(outcome), Some(stage)) => format!("{outcome} at {stage}"),
        (Some(outcome), None) => outcome.clone(),
        (None, stage) => format!("{at} {}", stage.as_deref().unwrap_or_default()),
    };
    what.extend([reason, detail].into_iter().flatten().map(|text| format!(": {text}")));
    let clock = time.get(11..23).unwrap_or(time);
    format!("{clock}  {pipeline}  {what}  {}  {}  {}", message.id, message.kind, message.text())
}

fn id(text: &str) -> Result<String, &'static str> {
    let fits = (1..=32).contains(&text.len()) && text.bytes().all(|it| it.is_ascii_hexdigit());
    fits.then(|| text.to_lowercase()).ok_or("expected the 32 hex digits of an id, or their start")
}

fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some(("", _)) => Err("expected a name before the `=`".into()),
        Some((name, pattern)) => Ok((name.into(), pattern.into())),
        None => Err(format!("expected `=` and a pattern; `{text}=*` takes any value")),
    }
}

fn pointer(text: &str) -> Result<(String, String), String> {
    let (pointer, pattern) = pair(text)?;
    Pointer::try_from(pointer.clone()).map(|_| (pointer, pattern))
}
