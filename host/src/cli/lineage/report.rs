//! What `lineage` says of a tree and of each of its trips.

use serde::Serialize;

use crate::cli::escaped;
use crate::cli::listing::{Listing, counted};
use crate::ledger::{Browser, Stop, Tree, Visit};
use crate::message::format_timestamp;

#[derive(Serialize)]
pub(super) struct Summary<'t> {
    status: &'static str,
    complete: bool,
    time: String,
    messages: u64,
    running: u64,
    waiting: u64,
    dead_letters: u64,
    without_lineage: &'t [String],
    partial: bool,
}

impl<'t> Summary<'t> {
    /// A later trip that was cut off does not count: it came from the outbox, where its row stays
    /// until another has done its work.
    pub fn of(tree: &'t Tree, alive: bool) -> Self {
        let running = if alive { tree.pending } else { 0 };
        let status = match tree.start.as_deref() {
            Some("refused") => "refused",
            Some("cut_off") => "cut_off",
            Some("pending") if !alive => "cut_off",
            _ if running > 0 => "running",
            _ if tree.waiting > 0 => "waiting",
            Some("completed") => "complete",
            _ => "unknown",
        };
        Self {
            status,
            complete: status == "complete",
            time: format_timestamp(tree.number.cast_unsigned()),
            messages: tree.trips,
            running,
            waiting: tree.waiting,
            dead_letters: tree.dead_letters,
            without_lineage: &tree.untraced,
            partial: tree.partial,
        }
    }

    pub fn print(&self, out: &mut Listing, json: bool) -> anyhow::Result<()> {
        if json {
            return out.json(&serde_json::to_string(self)?);
        }
        let status = match self.status {
            "complete" => "complete",
            "running" => "not complete, still running",
            "waiting" => "not complete, waiting in the outbox",
            "cut_off" => "not complete, cut off before its input was taken",
            "refused" => "not complete, refused back to its sender",
            _ => "not known to be complete, as its start has been pruned",
        };
        let counts = [
            Some(counted(self.messages, "message")),
            (self.running > 0).then(|| format!("{} running", self.running)),
            (self.waiting > 0).then(|| format!("{} waiting", self.waiting)),
            (self.dead_letters > 0).then(|| counted(self.dead_letters, "dead letter")),
            self.partial.then(|| "some rows are missing".into()),
        ];
        let counts = Vec::from_iter(counts.into_iter().flatten()).join(", ");
        out.line(format_args!("{status}: {counts}"))?;
        self.without_lineage.iter().try_for_each(|name| {
            out.line(format_args!("it goes on in `{}`, which keeps no lineage", escaped(name)))
        })
    }
}

#[derive(Serialize)]
pub(super) struct Trip {
    number: u64,
    parent: Option<u64>,
    via: String,
    time: String,
    pipeline: String,
    id: String,
    lineage: bool,
    #[serde(flatten)]
    standing: Standing,
    stages: Vec<Stage>,
    dead_letters: Vec<i64>,
}

#[derive(Default, Serialize)]
struct Stage {
    stage: String,
    #[serde(flatten)]
    standing: Standing,
    input_sha256: Option<String>,
    file_sha256: Option<String>,
    new_id: Option<String>,
    copies: Vec<Copy>,
}

#[derive(Serialize)]
struct Copy {
    destination: String,
    #[serde(flatten)]
    standing: Standing,
}

#[derive(Clone, Default, Serialize)]
struct Standing {
    state: String,
    reason: Option<String>,
    detail: Option<String>,
}

impl Trip {
    pub fn read(
        browser: &Browser,
        tree: &Tree,
        visit: Visit,
        alive: bool,
        (number, parent): (u64, Option<u64>),
    ) -> anyhow::Result<Self> {
        let Visit { trip, pipeline, via, traced, id, state, reason, detail } = visit;
        let state = match state.as_str() {
            "pending" if !alive => "cut_off".into(),
            "completed" => "ended".into(),
            _ => state,
        };
        let mut stages = Vec::new();
        for stop in browser.stops(tree, trip)? {
            add(&mut stages, stop, &state);
        }
        if state == "ended" {
            stages.iter_mut().for_each(Stage::follow_copies);
        }
        Ok(Self {
            number,
            parent,
            via,
            time: format_timestamp(trip.cast_unsigned()),
            pipeline,
            id,
            lineage: traced,
            standing: Standing { state, reason, detail },
            stages,
            dead_letters: match tree.dead_letters {
                0 => Vec::new(),
                _ => browser.dead_letters_of(tree, trip)?,
            },
        })
    }

    pub fn print(&self, out: &mut Listing, depth: usize, json: bool) -> anyhow::Result<()> {
        if json {
            return out.json(&serde_json::to_string(self)?);
        }
        let indent = "    ".repeat(depth);
        let mut line = |text: String| out.line(format_args!("{indent}{}", escaped(&text)));
        let Self { pipeline, id, via, standing, .. } = self;
        let blind = if self.lineage { "" } else { ", no lineage" };
        let how = if standing.state == "ended" { String::new() } else { format!(": {standing}") };
        line(format!("{pipeline} {id} ({via}{blind}){how}"))?;
        for stage in &self.stages {
            let facts = [
                stage.input_sha256.as_ref().map(|hash| format!("  input {hash:.12}")),
                stage.file_sha256.as_ref().map(|hash| format!("  file {hash:.12}")),
                stage.new_id.as_ref().map(|id| format!("  new id {id}")),
            ];
            let facts = String::from_iter(facts.into_iter().flatten());
            line(format!("  {}: {}{facts}", stage.stage, stage.standing))?;
            for Copy { destination, standing } in &stage.copies {
                line(format!("  - to {destination}: {standing}"))?;
            }
        }
        self.dead_letters.iter().try_for_each(|number| line(format!("  dead letter {number}")))
    }
}

/// A row of the outbox makes its stage or its copy pending, and keeps the last error.
fn add(stages: &mut Vec<Stage>, stop: Stop, trip_state: &str) {
    let Stop { stage: name, destination, state, input, file, id, reason, detail } = stop;
    let at = stages.iter().position(|stage| stage.stage == name).unwrap_or(stages.len());
    if at == stages.len() {
        let standing = Standing { state: "pending".into(), ..Standing::default() };
        let (input_sha256, file_sha256, new_id) = (input, file, id);
        let copies = Vec::new();
        stages.push(Stage { stage: name, standing, input_sha256, file_sha256, new_id, copies });
    }
    let Stage { standing, copies, .. } = &mut stages[at];
    let standing = match destination {
        None => standing,
        Some(destination) => match copies.iter().position(|it| it.destination == destination) {
            Some(at) => &mut copies[at].standing,
            None => {
                &mut copies.push_mut(Copy { destination, standing: Standing::default() }).standing
            }
        },
    };
    match state.as_str() {
        "waiting" => standing.state = "pending".into(),
        "pending" if trip_state == "cut_off" => standing.state = trip_state.into(),
        _ => *standing = Standing { state, reason, detail },
    }
}

impl Stage {
    /// Its copies may have gone on since it was written, from the outbox or by a replay.
    fn follow_copies(&mut self) {
        let first = |state| self.copies.iter().find(|copy| copy.standing.state == state);
        if let Some(copy) = first("pending").or(first("failed")).or(self.copies.first()) {
            self.standing = copy.standing.clone();
        }
    }
}

impl std::fmt::Display for Standing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.state.replace('_', " "))?;
        match (&self.reason, &self.detail) {
            (Some(reason), Some(detail)) => write!(f, " ({reason}: {detail})"),
            (Some(reason), None) => write!(f, " ({reason})"),
            (None, _) => Ok(()),
        }
    }
}
