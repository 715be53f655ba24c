mod frame;
mod screen;
mod table;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Context;
use clap::Args;

use super::listing::Listing;
use super::running::{Running, unanswered};
use super::{Common, escaped, tell};
use crate::node::socket::{self, AskError, Request};
use crate::observe::snapshot::Snapshot;
use frame::Frame;
use screen::{Cue, Screen};

const PATIENCE: Duration = Duration::from_secs(10);
const SHORTEST: Duration = Duration::from_millis(50);

/// Watch the running node's pipelines and stages: their rates, times, queues and drop reasons
#[derive(Args)]
#[command(after_help = "Example: stagehost top --interval 2s")]
pub(super) struct Top {
    /// The time between frames, over which rates are measured
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Print one frame, after one interval
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    node: Running,
}

fn interval(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).map_err(|why| why.to_string())?;
    if time < SHORTEST { Err(format!("it must be at least {SHORTEST:?}")) } else { Ok(time) }
}

impl Top {
    pub fn run(&self, common: &Common) -> anyhow::Result<ExitCode> {
        let data = self.node.data(common)?;
        let last = look(&data).map_err(|error| unanswered(error, &data))?;
        let watch = Watch { data, interval: self.interval, last };
        let dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        if self.once || common.json || dumb || !io::stdout().is_terminal() {
            self.print(watch, common.json)?;
        } else {
            show(watch).context("cannot draw on the terminal")?;
        }
        Ok(ExitCode::SUCCESS)
    }

    fn print(&self, mut watch: Watch, json: bool) -> anyhow::Result<()> {
        let mut lost = false;
        loop {
            let frame = match watch.next_frame() {
                Ok(frame) => frame,
                Err(error) if self.once => return Err(unanswered(error, &watch.data)),
                Err(error) => {
                    if !std::mem::replace(&mut lost, true) {
                        tell(waiting(&error));
                    }
                    continue;
                }
            };
            lost = false;
            let mut out = Listing::new();
            if json {
                out.json(&serde_json::to_string(&frame)?)?;
            } else {
                let width = screen::size().map_or(usize::MAX, |(width, _)| width);
                let lines = table::lay_out(&frame, width, usize::MAX);
                lines.iter().try_for_each(|line| out.line(&line.text))?;
                if !self.once {
                    out.line("")?;
                }
            }
            out.finish()?;
            if self.once {
                return Ok(());
            }
        }
    }
}

/// The node is asked on another thread, so that one that hangs cannot keep the terminal.
fn show(mut watch: Watch) -> io::Result<()> {
    let (mut frame, mut trouble) = (Frame::between(None, &watch.last), None);
    let (cues, cued) = mpsc::sync_channel(1);
    let mut screen = Screen::take(&cues)?;
    std::thread::Builder::new().name("watch".into()).spawn(move || {
        while cues.send(Cue::News(watch.next_frame().map_err(|it| waiting(&it)))).is_ok() {}
    })?;
    loop {
        let (width, height) = screen::size().unwrap_or((80, 24));
        let mut lines = table::lay_out(&frame, width, height);
        trouble.iter().for_each(|why: &String| table::mark_stale(&mut lines, why, width));
        screen.draw(&lines)?;
        match cued.recv() {
            Ok(Cue::News(Ok(new))) => (frame, trouble) = (new, None),
            Ok(Cue::News(Err(why))) => trouble = Some(why),
            Ok(Cue::Resized) => {}
            Ok(Cue::Suspend) => screen.suspend()?,
            Ok(Cue::Quit) | Err(_) => return Ok(()),
        }
    }
}

struct Watch {
    data: PathBuf,
    interval: Duration,
    last: Snapshot,
}

impl Watch {
    fn next_frame(&mut self) -> Result<Frame, AskError> {
        std::thread::sleep(self.interval);
        let before = std::mem::replace(&mut self.last, look(&self.data)?);
        Ok(Frame::between(Some(&before), &self.last))
    }
}

fn look(data: &Path) -> Result<Snapshot, AskError> {
    serde_json::from_value(socket::ask(data, &Request::Status, PATIENCE)?).map_err(|why| {
        AskError::Failed(format!("the node runs another version of stagehost: {why}"))
    })
}

fn waiting(error: &AskError) -> String {
    escaped(&format!("waiting for the node: {error}"))
}
