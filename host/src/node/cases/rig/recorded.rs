//! Gives a rig the messages of a recording, at their times.

use std::time::Duration;

use super::{Observed, Rig};
use crate::config::PipelinePlan;
use crate::observe::recording::Captured;
use crate::pipeline::Form;
use crate::settings::suggest;

/// Of one stage between two messages. A recording may have a gap of months.
const MAX_TICKS: u64 = 1000;

pub(super) struct Timer {
    slot: usize,
    every: u64,
    due: u64,
}

/// The stage at which a recorded message enters. With none, it is taken in as an input is.
#[derive(Clone)]
pub(crate) struct Entrance(pub Option<String>);

/// That is `at`, or else the capture that recorded it, where nothing runs, if it is still there.
pub(crate) fn entrance(
    pipeline: &PipelinePlan,
    capture: &str,
    at: Option<&str>,
) -> Result<Entrance, String> {
    let (name, stages) = (&pipeline.name, &pipeline.stages);
    let stands = stages.get(capture).is_ok_and(|entry| entry.role == Some("capture"));
    let Some(stage) = at.or(stands.then_some(capture)) else { return Ok(Entrance(None)) };
    if stages.get(stage).is_err() {
        let hint = suggest(stage, stages.names());
        return Err(format!("no stage `{stage}` in pipeline `{name}`{hint}"));
    }
    let mut earlier = stages.iter().take_while(|(other, _)| *other != stage);
    if earlier.any(|(_, entry)| entry.role == Some("invoke")) {
        return Err(format!(
            "the action `{name}` cannot be replayed from `{stage}`, which follows its handler; \
             record it before `invoke`"
        ));
    }
    Ok(Entrance(Some(stage.into())))
}

impl Rig {
    /// Moves the clock to the message's time, and gives it. First comes what the ticks on the way
    /// came to, if there were any.
    pub(in crate::node::cases) fn replay(
        &mut self,
        captured: &Captured,
        Entrance(stage): &Entrance,
    ) -> (Option<Observed>, Observed) {
        let place = self.places.iter().find(|(name, _)| Some(name.as_str()) == stage.as_deref());
        self.first = place.map_or(0, |(_, slot)| *slot);
        let ticks = self.follow(captured.time);
        if let Some((asker, recorded)) = self.asker.as_mut().zip(captured.asker()) {
            *asker = recorded.clone();
        }
        let form = if stage.is_some() { Form::Resumed } else { Form::Copy };
        (ticks, self.admit(captured.message.clone(), form))
    }

    /// Whether an earlier message may have had a bearing on a later one, through state or a tick.
    pub(in crate::node::cases) fn has_memory(&self) -> bool {
        self.harness.has_written() || self.timers.as_ref().is_some_and(|it| !it.is_empty())
    }

    /// Earlier stages get no tick, since what they emitted is in the recording.
    fn follow(&mut self, time: u64) -> Option<Observed> {
        let mut timers = self.timers.take().unwrap_or_else(|| {
            let timer = |(slot, every): (usize, Duration)| {
                let every = u64::try_from(every.as_nanos()).unwrap_or(u64::MAX).max(1);
                Timer { slot, every, due: time.saturating_add(every) }
            };
            self.harness.intervals().filter(|(slot, _)| *slot >= self.first).map(timer).collect()
        });
        for timer in &mut timers {
            let missed = (time.saturating_sub(timer.due) / timer.every).saturating_sub(MAX_TICKS);
            timer.due += missed * timer.every;
        }
        let mut all = None;
        while let Some(timer) = timers.iter_mut().filter(|it| it.due < time).min_by_key(|it| it.due)
        {
            self.advance_to(timer.due);
            timer.due = timer.due.saturating_add(timer.every);
            let all = all.get_or_insert_with(|| self.harness.idle(&self.intake));
            self.harness.tick_one(&self.intake, false, timer.slot, all);
        }
        self.advance_to(time);
        self.timers = Some(timers);
        all.map(|all| self.observe(all))
    }

    /// The clock never goes back.
    fn advance_to(&mut self, time: u64) {
        self.advance(Duration::from_nanos(time.saturating_sub(self.harness.env().clock.now())));
    }
}
