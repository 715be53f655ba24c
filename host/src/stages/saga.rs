//! A handler that runs other actions in order, and undoes them in reverse if one fails.
//!
//! Its first leg copies the steps into the record, and from then on it goes by the record alone.

mod course;

use schemars::JsonSchema;
use serde::Deserialize;

use course::{Course, Next};

use super::shape::Shape;
use crate::pipeline::invocation::{Invocation, Run, Step, StepStatus, Wait, Work};
use crate::pipeline::{Context, Stage, TraceParent, Verdict};
use crate::settings::{List, Name, Period, ShortOr};

/// The steps of a saga, in order.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "Saga")]
pub(crate) struct Settings(pub List<StepSettings>);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "SagaStep")]
pub(crate) struct StepSettings {
    /// What the result, the record and later steps know it by. The default is its action.
    name: Option<Name>,
    /// The action that it runs.
    pub action: String,
    /// That action's parameters. The default is the saga's own.
    pub parameters: Option<Shape>,
    /// The action that takes it back if a later step fails.
    undo: Option<ShortOr<String, UndoSettings>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "SagaUndo")]
pub(crate) struct UndoSettings {
    /// The action that it runs.
    action: String,
    /// That action's parameters. The default is the step's own.
    pub parameters: Option<Shape>,
    /// The wait after its first failure. Each later one is twice as long. The default is "200ms".
    backoff: Option<Period>,
}

impl Settings {
    pub fn handler(&self) -> Box<dyn Stage> {
        Box::new(Saga(self.0.0.iter().map(StepSettings::planned).collect()))
    }

    /// The actions that it may run, those that undo included.
    pub fn actions(&self) -> impl Iterator<Item = &str> {
        self.0
            .0
            .iter()
            .flat_map(|step| [step.action.as_str()].into_iter().chain(step.undo_action()))
    }
}

impl StepSettings {
    pub fn name(&self) -> &str {
        self.name.as_ref().map_or(&self.action, |name| &name.0)
    }

    pub fn undo_action(&self) -> Option<&str> {
        match self.undo.as_ref()? {
            ShortOr::Short(action) | ShortOr::Long(UndoSettings { action, .. }) => Some(action),
        }
    }

    pub fn undo_table(&self) -> Option<&UndoSettings> {
        if let ShortOr::Long(table) = self.undo.as_ref()? { Some(table) } else { None }
    }

    fn planned(&self) -> Step {
        let source = |shape: &Option<Shape>| shape.as_ref().map(|shape| shape.source().clone());
        let work = Work {
            parameters: source(&self.parameters),
            undo_action: self.undo_action().map(Into::into),
            undo_parameters: self.undo_table().and_then(|undo| source(&undo.parameters)),
            undo_backoff: self.undo_table().and_then(|undo| undo.backoff).map(Period::nanos),
            ..Work::default()
        };
        let run = Run::new(self.action.as_str().into(), StepStatus::Planned);
        Step { name: self.name().into(), run, undo: None, work: Some(work) }
    }
}

struct Saga(Vec<Step>);

impl Stage for Saga {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        match cx.underway() {
            Ok(underway) => underway.record.facts.steps.clone_from(&self.0),
            Err(failure) => return failure.into(),
        }
        go_on(cx)
    }
}

/// Carries on with the saga that is in the record. Each leg after the first starts here.
pub(super) fn go_on(cx: &mut Context<'_>) -> Verdict {
    let limit = cx.env().max_message;
    let next = cx.underway().and_then(|underway| {
        let child = underway.take_answer::<Invocation>();
        Ok(Course::new(&mut underway.record, limit)?.advance(child))
    });
    match next {
        Ok(Next::Child(mut action, delay)) => {
            TraceParent::hand_on(cx, &mut action.message);
            cx.suspend(Wait::Child(action, delay))
        }
        Ok(Next::Failed(why)) => cx.refuse(why),
        Ok(Next::Completed(results)) => {
            cx.set_payload(results);
            Verdict::Continue
        }
        Err(failure) => failure.into(),
    }
}
