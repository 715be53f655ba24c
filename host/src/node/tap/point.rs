//! Tells when a message passes the point before or after a named place.
//!
//! Nothing is announced at a place where nothing runs, or that a message passes by for its kind.
//! So each message is followed from event to event: it has passed all points between the two, and
//! as nothing has run there, it stood at each as it does now.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use smol_str::SmolStr;

use super::Side;
use crate::config::Plan;
use crate::message::Kinds;
use crate::node::Remote;
use crate::pipeline::{Event, Phase, Verdict};

/// Far more than are ever under way. It bounds those whose end is not announced.
const MAX_FOLLOWED: usize = 1 << 18;

pub(super) struct Point {
    remote: Remote,
    side: Side,
    stage: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// What the layouts were made from.
    plan: Option<Arc<Plan>>,
    layouts: BTreeMap<String, Layout>,
    trips: HashMap<u64, Last>,
}

/// Point `n` is just before place `n`.
struct Layout {
    places: Vec<Place>,
    point: usize,
}

struct Place {
    name: SmolStr,
    runs: bool,
    kinds: Option<Kinds>,
}

/// Where a message was last seen. It goes by names, since a reload changes positions.
enum Last {
    /// It is an input, the child of a tick, or back from the ledger.
    Started,
    EmittedBy(SmolStr),
    In(SmolStr),
    Past(SmolStr),
}

impl Point {
    pub fn new(remote: Remote, side: Side, stage: String) -> Self {
        Self { remote, side, stage, state: Mutex::default() }
    }

    /// It must hear every event of a pipeline.
    pub fn is_passed_at(&self, event: &Event) -> bool {
        let state = &mut *self.state.lock();
        let plan = self.remote.plan_if_at_hand().or_else(|| state.plan.clone());
        let plan = plan.unwrap_or_else(|| self.remote.0.plan());
        if !state.plan.as_ref().is_some_and(|known| Arc::ptr_eq(known, &plan)) {
            (state.layouts, state.plan) = (self.layouts(&plan), Some(plan));
        }
        let Some(layout) = state.layouts.get(event.pipeline()) else { return false };
        let last = follow(&mut state.trips, event);
        let reached = match (event.stage(), event.phase()) {
            (Some(stage), Phase::Completed) => {
                return self.side == Side::After && stage == self.stage;
            }
            (Some(stage), Phase::Started) if self.side == Side::Before && stage == self.stage => {
                return !matches!(last, Some(Last::In(_)));
            }
            (Some(stage), Phase::Started) => layout.position(stage),
            (None, Phase::Completed | Phase::Waiting) if *event.verdict() == Verdict::Continue => {
                Some(layout.places.len())
            }
            _ => None,
        };
        let Some(reached) = reached.filter(|reached| layout.point <= *reached) else {
            return false;
        };
        let from = match last {
            Some(Last::Started) => Some(layout.origin(reached, event.message().kind())),
            // It was shown when that stage ended.
            Some(Last::Past(stage)) if stage == self.stage => None,
            Some(Last::Past(stage) | Last::EmittedBy(stage)) => {
                layout.position(&stage).map(|at| at + 1)
            }
            Some(Last::In(_)) | None => None,
        };
        from.is_some_and(|from| from <= layout.point)
    }

    fn layouts(&self, plan: &Plan) -> BTreeMap<String, Layout> {
        let layouts = plan.pipelines.iter().filter_map(|pipeline| {
            let at = pipeline.stages.position(&self.stage).ok()?;
            let places = pipeline.stages.iter().map(|(name, entry)| Place {
                name: name.into(),
                runs: self.remote.0.meters.read(&pipeline.name, name).is_some(),
                kinds: entry.kinds.clone(),
            });
            let point = at + usize::from(self.side == Side::After);
            Some((pipeline.name.clone(), Layout { places: places.collect(), point }))
        });
        layouts.collect()
    }
}

/// Notes where the message now is, and gives where it was.
fn follow(trips: &mut HashMap<u64, Last>, event: &Event) -> Option<Last> {
    let trip = event.trip()?;
    let now = match (event.stage(), event.phase()) {
        (None, Phase::Started) => match event.parent().and_then(|parent| trips.get(&parent)) {
            Some(Last::In(stage)) => Last::EmittedBy(stage.clone()),
            _ => Last::Started,
        },
        (Some(stage), Phase::Started | Phase::Waiting) => Last::In(stage.into()),
        (Some(stage), Phase::Completed) => Last::Past(stage.into()),
        // An action between two legs.
        (None, Phase::Waiting) if matches!(trips.get(&trip), Some(Last::In(_))) => return None,
        _ => return trips.remove(&trip),
    };
    if trips.len() >= MAX_FOLLOWED {
        trips.clear();
    }
    trips.insert(trip, now)
}

impl Layout {
    fn position(&self, stage: &str) -> Option<usize> {
        self.places.iter().position(|place| place.name == stage)
    }

    /// Where a message has started that has met no stage before the point `reached`.
    fn origin(&self, reached: usize, kind: &str) -> usize {
        let takes = |it: &Place| it.runs && it.kinds.as_ref().is_none_or(|it| it.matches(kind));
        self.places[..reached].iter().rposition(takes).map_or(0, |at| at + 1)
    }
}
