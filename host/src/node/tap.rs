//! A tap: the events that an operator has asked to see, chosen and made ready to send.

mod filter;
mod point;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Error, Remote};
use crate::config::{PipelinePlan, Plan};
use crate::message::format_timestamp;
use crate::observe::{Events, Portrait};
use crate::pipeline::{ERRORS, Event, INPUT, Phase};
use crate::settings::suggest;
use filter::Filter;
pub(crate) use filter::Filters;
use point::Point;

/// Of a payload, unless all of it is asked for.
const MAX_TEXT: usize = 1024;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wish {
    /// Or else all of them.
    pub pipeline: Option<String>,
    pub place: Place,
    pub filters: Filters,
    pub full: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Place {
    Beside(Side, String),
    /// Final outcomes, if none of the three is set.
    End {
        stage: Option<String>,
        drops: bool,
        failures: bool,
        waiting: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Side {
    Before,
    After,
}

/// A line of `tap --json`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sight {
    pub time: String,
    pub pipeline: String,
    /// `before`, `after` or `end`.
    pub at: String,
    pub stage: Option<String>,
    pub outcome: Option<String>,
    pub reason: Option<String>,
    pub detail: Option<String>,
    pub kept: bool,
    pub warnings: Vec<String>,
    #[serde(flatten)]
    pub message: Portrait,
}

/// It listens until it is dropped.
pub(super) struct Tap {
    pub events: Events,
    wish: Wish,
    filter: Arc<Filter>,
    remote: Remote,
}

impl Tap {
    pub fn open(remote: Remote, wish: Wish) -> Result<Self, Error> {
        wish.check(&remote.0.plan())?;
        let filter = Arc::new(Filter::new(&wish.filters).map_err(Error::Usage)?);
        let is_here: Box<dyn Fn(&Event) -> bool + Send + Sync> = match wish.place.clone() {
            Place::Beside(side, stage) => {
                let point = Point::new(remote.clone(), side, stage);
                Box::new(move |event| point.is_passed_at(event))
            }
            Place::End { stage, drops, failures, waiting } => Box::new(move |event| {
                let all = !(drops || failures || waiting);
                let is_wanted = match event.phase() {
                    Phase::Started => false,
                    Phase::Completed => all,
                    Phase::Dropped => all || drops,
                    Phase::Failed => all || failures,
                    Phase::Waiting => waiting,
                };
                is_wanted
                    && event.stage().is_none()
                    && stage.as_deref().is_none_or(|stage| event.outcome.stage() == Some(stage))
            }),
        };
        let (pipeline, early) = (wish.pipeline.clone(), filter.clone());
        let events = Events::of(&remote.0.bus, move |event| {
            pipeline.as_deref().is_none_or(|name| name == event.pipeline())
                && is_here(event)
                && early.admits_early(event)
        });
        Ok(Self { events, wish, filter, remote })
    }

    /// Why it can show nothing just now, if a reload has taken its place away.
    pub fn lack(&self) -> Option<String> {
        self.wish.check(&self.remote.0.plan()).err().map(|error| error.to_string())
    }

    /// For each of its `events`, on a thread that traffic does not wait for.
    pub fn sight(&self, event: &Event) -> Option<Sight> {
        if !self.filter.admits_late(event) {
            return None;
        }
        let max = if self.wish.full { usize::MAX } else { MAX_TEXT };
        let verdict = event.verdict();
        let (at, stage, outcome) = match &self.wish.place {
            Place::Beside(Side::Before, stage) => ("before", Some(stage.as_str()), None),
            Place::Beside(Side::After, stage) => ("after", Some(stage.as_str()), None),
            Place::End { .. } => {
                let outcome = event.outcome().map_or("waiting", |_| verdict.as_str());
                ("end", event.outcome.stage(), Some(outcome))
            }
        };
        Some(Sight {
            time: format_timestamp(event.time()),
            pipeline: event.pipeline().into(),
            at: at.into(),
            stage: stage.map(String::from),
            outcome: outcome.map(String::from),
            reason: verdict.reason().map(String::from),
            detail: verdict.failure().map(|failure| failure.detail().into()),
            kept: event.outcome.kept || outcome == Some("waiting"),
            warnings: event.outcome.warnings.clone(),
            message: Portrait::of(event.message(), max),
        })
    }
}

impl Wish {
    fn check(&self, plan: &Plan) -> Result<(), Error> {
        let pipelines: Vec<&PipelinePlan> = match &self.pipeline {
            None => plan.pipelines.iter().collect(),
            Some(name) => {
                let known = plan.pipelines.iter().map(|it| it.name.as_str());
                vec![plan.pipeline(name).ok_or_else(|| Error::no_pipeline(name, known))?]
            }
        };
        let (stage, also): (_, &[&str]) = match &self.place {
            Place::Beside(_, stage) => (stage.as_str(), &[]),
            Place::End { stage: Some(stage), .. } => (stage.as_str(), &[INPUT, ERRORS]),
            Place::End { stage: None, .. } => return Ok(()),
        };
        let mut known: Vec<_> = pipelines.iter().flat_map(|it| it.stages.names()).collect();
        if known.contains(&stage) || also.contains(&stage) {
            return Ok(());
        }
        known.sort_unstable();
        known.dedup();
        let within = self.pipeline.as_ref().map(|name| format!("pipeline `{name}`"));
        let within = within.unwrap_or("any pipeline".into());
        Err(Error::Usage(format!("no stage `{stage}` in {within}{}", suggest(stage, known))))
    }
}

impl Remote {
    /// For a pipeline's thread, which must not wait for a scrape or a reload.
    fn plan_if_at_hand(&self) -> Option<Arc<Plan>> {
        self.0.board.try_lock().map(|board| board.plan.clone())
    }
}
