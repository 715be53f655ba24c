//! Runs a recording through a config, as cases are run, and finds the outcomes that differ.

mod contrast;
mod lane;
mod save;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde::Serialize;

pub(crate) use contrast::{Change, Finding};
use contrast::{Seen, contrast};
use lane::Lane;
pub(crate) use save::Save;
use save::Saver;

use super::{Bench, Logs, Swaps, check_swap};
use crate::config::Plan;
use crate::node::Error;
use crate::node::assemble::on_stage_thread;
use crate::observe::recording::{Captured, Read, Reader};

/// Each capture of a recording gets its own stages.
const MAX_CAPTURES: usize = 64;

pub(crate) struct Replay<'r> {
    pub recording: &'r Path,
    pub plan: &'r Plan,
    /// The baseline, in place of what is recorded.
    pub against: Option<&'r Plan>,
    pub swaps: Swaps,
    pub pipeline: Option<&'r str>,
    pub at: Option<&'r str>,
    pub save: Option<Save<'r>>,
}

#[derive(Default, Serialize)]
pub(crate) struct Summary {
    pub messages: u64,
    pub same: u64,
    pub different: u64,
    /// The recording has no outcome for them.
    pub uncompared: u64,
    /// Of the messages that differ, and of ticks.
    pub kinds: BTreeMap<String, u64>,
    pub saved: Option<u64>,
    pub notes: BTreeSet<String>,
}

struct Run<'r, F> {
    replay: &'r Replay<'r>,
    bench: &'r mut Bench,
    lanes: BTreeMap<(String, String), Lane>,
    saver: Option<Saver<'r>>,
    summary: Summary,
    each: F,
}

impl Replay<'_> {
    /// Hands each difference to `each` as it is found.
    pub fn run(
        &self,
        bench: &mut Bench,
        each: impl FnMut(Finding) + Send,
    ) -> Result<Summary, Error> {
        for stage in self.swaps.keys() {
            check_swap(&self.plan.pipelines, stage).map_err(Error::Usage)?;
        }
        let name = self.recording.display();
        let mut reader = Reader::open(self.recording, self.plan.node.max_message.bytes())
            .map_err(|error| Error::Usage(format!("cannot read {name}: {error}")))?;
        on_stage_thread(|| {
            let saver = self.save.as_ref().map(|save| Saver::new(save, self)).transpose()?;
            let (logs, summary) = (Logs::capture(), Summary::default());
            let mut run = Run { replay: self, bench, lanes: BTreeMap::new(), saver, summary, each };
            loop {
                let done = match reader.read() {
                    Ok(Read::Line(captured)) => run.give(reader.line, &captured),
                    Ok(Read::End) => return run.finish(),
                    Ok(Read::Torn) => {
                        let line = reader.line;
                        (run.bench.warn)(format!(
                            "{name}:{line}: the last line is cut short, and is left out"
                        ));
                        return run.finish();
                    }
                    Err(why) => Err(Error::Usage(why)),
                };
                done.map_err(|error| match error {
                    Error::Usage(why) => Error::Usage(format!("{name}:{}: {why}", reader.line)),
                    other => other,
                })?;
                logs.take();
            }
        })?
    }
}

impl<F: FnMut(Finding)> Run<'_, F> {
    fn give(&mut self, line: u64, captured: &Captured) -> Result<(), Error> {
        let Self { replay, bench, lanes, saver, summary, each } = self;
        let key = (captured.pipeline().to_owned(), captured.capture().to_owned());
        if !lanes.contains_key(&key) {
            if lanes.len() == MAX_CAPTURES {
                return Err(Error::Usage(format!(
                    "a recording may be of at most {MAX_CAPTURES} captures"
                )));
            }
            lanes.insert(key.clone(), Lane::new(replay, bench, captured, &mut summary.notes)?);
        }
        let lane = lanes.get_mut(&key).expect("inserted above");
        let (ticks, after) = lane.new.replay(captured);
        let before = match lane.old.as_mut().map(|old| old.replay(captured)) {
            Some((old_ticks, before)) => {
                summary.note_ticks(lane, Some(line), [old_ticks, ticks], each);
                Some(before)
            }
            None => captured.ending.clone().map(Seen::recorded),
        };
        let found = before.as_ref().and_then(|before| contrast(before, &after));
        summary.messages += 1;
        *match (&before, &found) {
            (None, _) => &mut summary.uncompared,
            (_, None) => &mut summary.same,
            (_, Some(_)) => &mut summary.different,
        } += 1;
        if let Some(saver) = saver {
            let kind = found.as_ref().map(|(kind, _)| kind.as_str());
            saver.add(bench, lane, (line, captured), kind, (before.as_ref(), &after))?;
        }
        if let Some((kind, changes)) = found {
            *summary.kinds.entry(kind.clone()).or_default() += 1;
            each(Finding::new(lane, Some(line), kind, changes).of(&captured.message));
        }
        Ok(())
    }

    fn finish(self) -> Result<Summary, Error> {
        let Self { replay, mut lanes, saver, mut summary, mut each, .. } = self;
        for lane in lanes.values_mut() {
            if let Some(old) = &mut lane.old {
                let ticks = [old.close(), lane.new.close()].map(Some);
                summary.note_ticks(lane, None, ticks, &mut each);
            }
        }
        let used =
            Vec::from_iter(lanes.values().filter_map(|it| replay.plan.pipeline(&it.pipeline)));
        for stage in replay.swaps.keys().filter(|it| check_swap(used.clone(), it).is_err()) {
            summary
                .notes
                .insert(format!("no recorded message is for a pipeline that has `{stage}`"));
        }
        if summary.messages == 0 {
            summary.notes.insert("the recording is empty".into());
        }
        if summary.different > 0 && replay.against.is_none() {
            summary.notes.extend(lanes.values().flat_map(|lane| lane.new.doubts(&lane.pipeline)));
        }
        if let Some(saver) = saver {
            summary.saved = Some(saver.finish(lanes.values(), &mut summary.notes)?);
        }
        Ok(summary)
    }
}

impl Summary {
    /// Compares the ticks before `line`, or the closing ones.
    fn note_ticks(
        &mut self,
        lane: &Lane,
        line: Option<u64>,
        ticks: [Option<Seen>; 2],
        each: &mut impl FnMut(Finding),
    ) {
        let [before, after] = ticks.map(Seen::of_ticks);
        if let Some((_, changes)) = contrast(&before, &after) {
            let kind = String::from("other ticks");
            *self.kinds.entry(kind.clone()).or_default() += 1;
            each(Finding::new(lane, line, kind, changes));
        }
    }
}
