//! The walk's part in meters and events.

use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::bus::{Event, Phase};
use super::trip::Trip;
use super::walk::{Walk, call};
use super::{Context, Descent, Outcome, Seat, Slot, Stage, Verdict};

impl Walk {
    /// Runs a stage on the message in hand.
    #[inline]
    pub fn run_stage(
        &mut self,
        seat: &Seat,
        stage: &mut dyn Stage,
        rest: &mut [Slot],
        trip: &mut Trip,
    ) -> Verdict {
        let is_due = seat.meter.as_ref().is_some_and(|meter| meter.is_due());
        let is_heard = seat.meter.is_some() && self.env.bus.is_heard();
        let start = (is_due || is_heard).then(|| self.start_watch(seat, trip, is_heard));
        let verdict = call(Context::new(self, seat, rest, trip), |cx| stage.process(cx));
        if let Some(start) = start {
            self.stop_watch(seat, trip, &verdict, start, (is_due, is_heard));
        }
        if let Some(meter) = seat.meter.as_ref().filter(|_| !trip.is_suspended_by(&verdict)) {
            meter.count(&verdict);
        }
        verdict
    }

    /// Comes first in each trip that has an outcome. `parent` is the trip that emitted it, or 0.
    #[inline]
    pub fn announce_start(&self, trip: &mut Trip, parent: u64) {
        if self.env.bus.is_heard() {
            self.start_trip(trip, parent);
        }
    }

    #[cold]
    fn start_trip(&self, trip: &mut Trip, parent: u64) {
        trip.number = self.env.bus.next_trip();
        let descent = self.env.bus.sampler.begin(&mut trip.message, self.env.clock.now());
        trip.starts_trace = descent == Some(Descent::Root);
        let event = self.event(Phase::Started, None, trip, Verdict::Continue);
        self.env.bus.announce(&Event { parent, descent, ..event });
    }

    #[cold]
    fn start_watch(&self, seat: &Seat, trip: &mut Trip, is_heard: bool) -> Instant {
        if is_heard {
            self.env.bus.announce(&self.event(Phase::Started, Some(seat), trip, Verdict::Continue));
        }
        (trip.elsewhere, trip.file) = (Some(Duration::ZERO), None);
        Instant::now()
    }

    #[cold]
    fn stop_watch(
        &self,
        seat: &Seat,
        trip: &mut Trip,
        verdict: &Verdict,
        start: Instant,
        (is_due, is_heard): (bool, bool),
    ) {
        let took = start.elapsed().saturating_sub(trip.elsewhere.take().unwrap_or_default());
        if let Some(meter) = seat.meter.as_ref().filter(|_| is_due) {
            meter.time(took);
        }
        if is_heard {
            let event = match trip.is_suspended_by(verdict) {
                true => self.event(Phase::Waiting, Some(seat), trip, Verdict::Continue),
                false => self.event(Phase::of(verdict), Some(seat), trip, verdict.clipped()),
            };
            self.env.bus.announce(&Event { took: Some(took), file: trip.file, ..event });
        }
    }

    fn event(&self, phase: Phase, seat: Option<&Seat>, trip: &Trip, verdict: Verdict) -> Event {
        let outcome = Outcome {
            pipeline: self.env.pipeline.clone(),
            stage: seat.map_or(SmolStr::default(), |seat| seat.name.clone()),
            verdict,
            message: trip.message.clone(),
            warnings: trip.warnings.clone(),
            kept: false,
            passed_on: false,
            trip: trip.number,
        };
        Event { of_stage: seat.is_some(), ..Event::new(phase, outcome, self.env.clock.now()) }
    }
}

impl Trip {
    #[inline]
    fn is_suspended_by(&self, verdict: &Verdict) -> bool {
        matches!(verdict, Verdict::Drop(_))
            && self.underway.as_ref().is_some_and(|it| it.wait.is_some())
    }
}
