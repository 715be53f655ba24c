//! Writes replayed messages as cases.
//!
//! A case starts with empty state. So a message gets one of its own only if it comes to the same
//! alone. The others are steps of one case, together with all that came before them.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use base64::{Engine, prelude::BASE64_STANDARD};
use tempfile::NamedTempFile;
use toml::{Table, Value};

use super::{Lane, Replay, Seen, contrast};
use crate::config::literal;
use crate::node::Error;
use crate::node::cases::Bench;
use crate::observe::recording::Captured;
use crate::pipeline::Outcome;

/// A little under the largest file that `test` reads.
const MAX_TEXT: usize = 15 << 20;
const MAX_CHILDREN: u64 = 100_000;
const PLAIN_FIELDS: [&str; 4] = ["kind", "to-id", "content-key", "in-reply-to"];

pub(crate) struct Save<'s> {
    pub file: &'s Path,
    /// The config that the cases are to name.
    pub config: &'s Path,
    /// Also the messages that do not differ.
    pub all: bool,
    /// The cases expect the baseline, and not the new outcome.
    pub expects_baseline: bool,
    pub overwrite: bool,
}

/// The messages of one capture so far, as steps.
#[derive(Default)]
pub(super) struct History {
    steps: String,
    /// The bytes of `steps` that are to be saved.
    needed: usize,
    is_cut: bool,
}

pub(super) struct Saver<'s> {
    save: &'s Save<'s>,
    replay: &'s Replay<'s>,
    folder: PathBuf,
    draft: NamedTempFile,
    /// A file of cases is for one pipeline.
    pipeline: Option<String>,
    cases: String,
    /// The bytes of all cases, and of all histories.
    size: usize,
    remembered: usize,
    saved: u64,
    no_room: u64,
    elsewhere: u64,
}

impl<'s> Saver<'s> {
    pub fn new(save: &'s Save<'s>, replay: &'s Replay<'s>) -> Result<Self, Error> {
        if !save.overwrite && save.file.symlink_metadata().is_ok() {
            let file = save.file.display();
            return Err(Error::Usage(format!("{file} exists; add `--force` to overwrite it")));
        }
        let is_input = |path: &Path| {
            save.file
                .canonicalize()
                .is_ok_and(|it| path.canonicalize().is_ok_and(|path| path == it))
        };
        if is_input(save.config) || is_input(replay.recording) {
            return Err(Error::Usage("`--save` names the config or the recording".into()));
        }
        let folder = Path::new(".").join(save.file.parent().unwrap_or(Path::new("")));
        let folder = folder.canonicalize().map_err(|error| save.unwritable(error))?;
        let draft = NamedTempFile::new_in(&folder).map_err(|error| save.unwritable(error))?;
        let (pipeline, cases) = (None, String::new());
        Ok(Self {
            save,
            replay,
            folder,
            draft,
            pipeline,
            cases,
            size: 0,
            remembered: 0,
            saved: 0,
            no_room: 0,
            elsewhere: 0,
        })
    }

    /// `kind` is that of its difference, if it has one.
    pub fn add(
        &mut self,
        bench: &mut Bench,
        lane: &mut Lane,
        (line, captured): (u64, &Captured),
        kind: Option<&str>,
        (before, after): (Option<&Seen>, &Seen),
    ) -> Result<(), Error> {
        let expected = match before {
            Some(before) if self.save.expects_baseline => expect(before, Some(after)),
            _ => expect(after, before),
        };
        let mut step = entry("captured", captured.text());
        step.extend(self.replay.at.map(|at| entry("at", at)));
        step.extend(expected.into_iter().map(|(key, it)| entry(&format!("expect.{key}"), it)));
        let history = &mut lane.history;
        history.is_cut |= self.remembered + step.len() > MAX_TEXT;
        if !history.is_cut {
            history.steps += &format!("\n[[case.step]] # line {line}\n{step}");
            self.remembered += step.len();
        }
        if kind.is_none() && !self.save.all {
            return Ok(());
        }
        if *self.pipeline.get_or_insert_with(|| lane.pipeline.clone()) != lane.pipeline {
            self.elsewhere += 1;
            return Ok(());
        }
        let name = entry("name", format!("line {line}: {}", kind.unwrap_or(after.ending.verdict)));
        let case = format!("\n[[case]]\n{name}{step}");
        let more = history.steps.len() - history.needed;
        if self.size + case.len() > MAX_TEXT {
            self.no_room += 1;
        } else if !lane.new.has_memory()
            || contrast(&lane.new.alone(bench, captured)?, after).is_none()
        {
            self.cases += &case;
            (self.size, self.saved) = (self.size + case.len(), self.saved + 1);
        } else if history.is_cut || self.size + more > MAX_TEXT {
            self.no_room += 1;
        } else {
            history.needed += more;
            (self.size, self.saved) = (self.size + more, self.saved + 1);
        }
        Ok(())
    }

    /// Gives the number of messages saved. With none, it writes no file.
    pub fn finish<'l>(
        mut self,
        lanes: impl Iterator<Item = &'l Lane>,
        notes: &mut BTreeSet<String>,
    ) -> Result<u64, Error> {
        let left_out = [
            (self.no_room, "a file of cases has no room for more"),
            (self.elsewhere, "a file of cases is for one pipeline"),
        ];
        for (count, why) in left_out.into_iter().filter(|(count, _)| *count > 0) {
            notes.insert(format!("{count} not saved, as {why}"));
        }
        let Some(pipeline) = self.pipeline.take().filter(|_| self.saved > 0) else { return Ok(0) };
        let mut text =
            self.head(&pipeline).map_err(|error| self.save.unwritable(error))? + &self.cases;
        for Lane { capture, history, .. } in lanes.filter(|lane| lane.history.needed > 0) {
            let name = entry("name", format!("from `{capture}`, in order"));
            text += &format!("\n[[case]]\n{name}{}", &history.steps[..history.needed]);
        }
        let Self { save, mut draft, saved, .. } = self;
        draft.write_all(text.as_bytes()).map_err(|error| save.unwritable(error))?;
        let kept = if save.overwrite {
            draft.persist(save.file)
        } else {
            draft.persist_noclobber(save.file)
        };
        kept.map(|_| saved).map_err(|failed| save.unwritable(failed.error))
    }

    fn head(&self, name: &str) -> io::Result<String> {
        let mut head =
            entry("pipeline", name) + &entry("config-file", self.relative(self.save.config)?);
        let mut swaps = Table::new();
        for (stage, path) in &self.replay.swaps {
            if super::check_swap(self.replay.plan.pipeline(name), stage).is_ok() {
                swaps.insert(stage.clone(), self.relative(path)?.into());
            }
        }
        head.extend((!swaps.is_empty()).then(|| entry("stages", swaps)));
        Ok(head)
    }

    /// `file` as seen from the folder of the cases. It may itself be a link, and stays one.
    fn relative(&self, file: &Path) -> io::Result<String> {
        let folder = Path::new(".").join(file.parent().unwrap_or(Path::new(""))).canonicalize()?;
        let shared = folder.iter().zip(&self.folder).take_while(|(a, b)| a == b).count();
        let up = self.folder.iter().skip(shared).map(|_| "..".as_ref());
        let path = PathBuf::from_iter(up.chain(folder.iter().skip(shared)).chain(file.file_name()));
        Ok(path.to_string_lossy().into())
    }
}

impl Save<'_> {
    fn unwritable(&self, error: io::Error) -> Error {
        Error::Failed(format!("cannot write {}: {error}", self.file.display()))
    }
}

/// The `expect` that `seen` meets, and that the `other` outcome does not if it differs.
fn expect(seen: &Seen, other: Option<&Seen>) -> Table {
    let (ending, mut table) = (&seen.ending, Table::new());
    table.insert("verdict".into(), ending.verdict.into());
    for (key, value) in [("reason", &ending.reason), ("stage", &ending.stage)] {
        table.extend(value.clone().map(|value| (key.into(), value.into())));
    }
    if ending.continues() {
        table.extend([payload(&ending.payload)]);
        for name in ending.fields.keys().chain(other.iter().flat_map(|it| it.ending.fields.keys()))
        {
            let value = ending.fields.get(name).map(String::as_str);
            if let Some((group @ ("headers" | "meta"), name)) = name.split_once('.') {
                if let Value::Table(group) = table.entry(group).or_insert(Table::new().into()) {
                    group.insert(name.into(), value.map_or(false.into(), Value::from));
                }
            } else if name == "version" {
                table.extend(
                    value.and_then(|it| it.parse::<u32>().ok()).map(|it| (name.clone(), it.into())),
                );
            } else if PLAIN_FIELDS.contains(&name.as_str()) {
                table.insert(name.clone(), value.unwrap_or_default().into());
            }
        }
    }
    let children = match &seen.children {
        Some(children) => children.iter().map(child).collect(),
        None => vec![Table::new(); ending.children.min(MAX_CHILDREN) as usize],
    };
    table.insert("children".into(), children.into());
    if let Some(hash) = ending.children_sha256.as_deref().filter(|_| seen.children.is_none()) {
        table.insert("children-sha256".into(), hash.into());
    }
    if let Some(sent) = seen.sent.as_ref().filter(|_| other.is_some_and(|it| it.sent.is_some())) {
        let copies = sent.iter().map(|to| Table::from_iter([("to".into(), to.as_str().into())]));
        table.insert("sent".into(), Vec::from_iter(copies).into());
    }
    table
}

fn child(Outcome { message, verdict, .. }: &Outcome) -> Table {
    let texts = [
        ("kind", Some(message.kind())),
        ("verdict", Some(verdict.as_str())),
        ("reason", verdict.reason()),
    ];
    let texts = texts.into_iter().filter_map(|(key, text)| Some((key.into(), text?.into())));
    [payload(message.payload())].into_iter().chain(texts).collect()
}

fn payload(bytes: &[u8]) -> (String, Value) {
    match str::from_utf8(bytes) {
        Ok(text) => ("payload".into(), text.into()),
        Err(_) => ("payload-base64".into(), BASE64_STANDARD.encode(bytes).into()),
    }
}

/// A line of TOML, in which no text of a message can read the environment.
fn entry(key: &str, value: impl Into<Value>) -> String {
    format!("{key} = {}\n", literal(value.into()))
}
