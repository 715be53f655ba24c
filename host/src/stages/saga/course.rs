//! What a saga does next, by its record.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use crate::message::Message;
use crate::pipeline::invocation::{
    Action, Actor, Credential, Fault, Invocation, Run, Step, StepStatus, Stopped, Ulid, Undo, Work,
};
use crate::pipeline::{Failure, Reason, Retry};
use crate::settings::{Json, Period};
use crate::stages::shape::{Done, Scope, Shape, as_json, object};

pub(super) struct Course<'r> {
    record: &'r mut Invocation,
    id: Ulid,
    actor: Arc<Actor>,
    /// The largest payload.
    limit: usize,
}

pub(super) enum Next {
    Child(Box<Action>, Duration),
    /// With the result.
    Completed(String),
    Failed(Stopped),
}

impl<'r> Course<'r> {
    pub fn new(record: &'r mut Invocation, limit: usize) -> Result<Self, Failure> {
        let known = record.id.zip(record.facts.actor.clone());
        let (id, actor) = known.ok_or_else(|| Failure::stage_error("the saga is not recorded"))?;
        Ok(Self { record, id, actor, limit })
    }

    /// `child` is the one that was last asked for. After a restart there is none, and it is asked
    /// for again: its idempotency key then finds it, if it has begun.
    pub fn advance(mut self, child: Option<Invocation>) -> Next {
        let mut delay = child.map_or(Duration::ZERO, |child| self.hear(&child));
        loop {
            let failure = self.steps().iter().find_map(|step| step.work.as_ref()?.failure.clone());
            let asked = match failure {
                None => match self.steps().iter().position(is_to_run) {
                    Some(at) => self.run(at),
                    None => {
                        let results = self.results(usize::MAX);
                        return self.end(Next::Completed(results));
                    }
                },
                Some(failure) => match self.steps().iter().rposition(is_to_undo) {
                    Some(at) => self.undo(at),
                    None => return self.end(Next::Failed(failure)),
                },
            };
            match asked {
                Some(action) => return Next::Child(action.into(), delay),
                None => delay = Duration::ZERO,
            }
        }
    }

    /// Notes how a child has ended, and gives the wait before the next.
    fn hear(&mut self, child: &Invocation) -> Duration {
        let is_pending = |run: &Run| run.status == StepStatus::Pending;
        let is_out = |step: &Step| is_pending(step.undo.as_ref().map_or(&step.run, |it| &it.run));
        let Some(at) = self.steps().iter().position(is_out) else { return Duration::ZERO };
        if self.steps()[at].undo.is_some() {
            return self.hear_undo(at, child);
        }
        note(&mut self.step(at).run, child);
        if let Some(why) = &child.facts.stopped {
            self.fail(at, why);
        } else {
            // A stage of the child may have withheld it.
            self.work(at).result = Some(child.result().map_or("null".into(), as_json).into());
            if self.results(usize::MAX).len() > self.limit {
                let why = "with its result, the saga's would be over `max-message`";
                self.fail(at, &Stopped::new(Fault::Broken, Reason::TooLarge.as_str(), why));
            }
        }
        Duration::ZERO
    }

    fn hear_undo(&mut self, at: usize, child: &Invocation) -> Duration {
        let backoff = self.work(at).undo_backoff.map(|nanos| Period(Duration::from_nanos(nanos)));
        let (retry, step) = (Retry::starting_at(backoff), self.step(at));
        let Some(undo) = &mut step.undo else { return Duration::ZERO };
        note(&mut undo.run, child);
        match &child.facts.stopped {
            None => step.run.status = StepStatus::Undone,
            Some(_) if u64::from(undo.attempts) < retry.attempts.0 => {
                return retry.wait(undo.attempts);
            }
            Some(why) => self.give_up_undo(at, why),
        }
        Duration::ZERO
    }

    /// The child of a step, or none if the step has failed for want of parameters.
    fn run(&mut self, at: usize) -> Option<Action> {
        self.step(at).run.status = StepStatus::Pending;
        let shape = self.work(at).parameters.clone();
        match self.parameters(shape, at) {
            Ok(parameters) => Some(self.child(&self.steps()[at].run, parameters, &at.to_string())),
            Err(why) => {
                note_stop(&mut self.step(at).run, &why);
                self.fail(at, &why);
                None
            }
        }
    }

    /// The same for its undo.
    fn undo(&mut self, at: usize) -> Option<Action> {
        let Work { undo_action, undo_parameters, parameters, .. } = self.work(at).clone();
        let parameters = match undo_parameters {
            Some(shape) => self.parameters(Some(shape), at + 1),
            None => self.parameters(parameters, at),
        };
        let run = Run::new(undo_action.unwrap_or_default(), StepStatus::Pending);
        // One that is pending is asked for again, under the same key.
        let attempts = self.steps()[at]
            .undo
            .as_ref()
            .map_or(1, |last| last.attempts + u32::from(last.run.status != StepStatus::Pending));
        let mut undo = Undo { run, attempts };
        let child = match parameters {
            Ok(parameters) => {
                Some(self.child(&undo.run, parameters, &format!("{at}/undo/{attempts}")))
            }
            Err(why) => {
                undo.attempts -= 1;
                note_stop(&mut undo.run, &why);
                self.give_up_undo(at, &why);
                None
            }
        };
        self.step(at).undo = Some(undo);
        child
    }

    /// They may read the results of the first `seen` steps.
    fn parameters(&self, shape: Option<Value>, seen: usize) -> Result<Vec<u8>, Stopped> {
        let Some(shape) = shape else { return Ok(self.record.parameters.to_vec()) };
        let scope = Scope::new(self.record, Done::Steps, &self.results(seen));
        let filled = Shape::try_from(Json(shape)).and_then(|shape| shape.fill(&scope, self.limit));
        let filled = filled.and_then(|json| json.ok_or_else(|| "a pointer finds nothing".into()));
        filled.map(String::into_bytes).map_err(|why| {
            Stopped::new(
                Fault::Refused,
                Reason::BadTemplate.as_str(),
                format_args!("its `parameters`: {why}"),
            )
        })
    }

    fn child(&self, run: &Run, parameters: Vec<u8>, key: &str) -> Action {
        let (facts, parent, actor) = (&self.record.facts, self.id, self.actor.clone());
        let action = Action::of(Message::new(&run.action, parameters))
            .with_idempotency_key(&format!("{parent}/{key}"))
            .with_correlation_id(&facts.correlation_id);
        Action {
            credential: Credential::Saga { parent, actor, trace_id: facts.trace_id.clone() },
            ..action
        }
    }

    /// Those of the first `seen` steps, as an object.
    fn results(&self, seen: usize) -> String {
        let steps = self.steps().iter().take(seen);
        object(steps.filter_map(|step| Some((&*step.name, step.work.as_ref()?.result.as_deref()?))))
    }

    fn fail(&mut self, at: usize, why: &Stopped) {
        let detail = format!("step `{}` failed {}", self.steps()[at].name, why.account());
        let failure = Stopped::new(why.fault, "step_failed", detail);
        self.work(at).failure = Some(Stopped { retry_after: why.retry_after, ..failure });
    }

    fn give_up_undo(&mut self, at: usize, why: &Stopped) {
        let step = self.step(at);
        step.run.status = StepStatus::UndoFailed;
        let warning =
            format!("step `{}` is not undone, as its undo failed {}", step.name, why.account());
        // The detail is a stage's own text.
        tracing::error!("saga {} of `{}`: {}", self.id, self.record.action, warning.escape_debug());
        self.record.facts.warnings.push(warning);
    }

    /// Leaves in the record only what is shown.
    fn end(self, next: Next) -> Next {
        self.record.facts.steps = self.steps().iter().filter_map(Step::shown).collect();
        next
    }

    fn steps(&self) -> &[Step] {
        &self.record.facts.steps
    }

    fn step(&mut self, at: usize) -> &mut Step {
        &mut self.record.facts.steps[at]
    }

    fn work(&mut self, at: usize) -> &mut Work {
        self.step(at).work.get_or_insert_default()
    }
}

fn is_to_run(step: &Step) -> bool {
    matches!(step.run.status, StepStatus::Planned | StepStatus::Pending)
}

fn is_to_undo(step: &Step) -> bool {
    step.run.status == StepStatus::Completed
        && step.work.as_ref().is_some_and(|it| it.undo_action.is_some())
}

fn note(run: &mut Run, child: &Invocation) {
    (run.id, run.status) = (child.id, StepStatus::Completed);
    child.facts.stopped.iter().for_each(|why| note_stop(run, why));
}

fn note_stop(run: &mut Run, why: &Stopped) {
    run.status = StepStatus::Failed;
    run.reason = Some(why.reason.clone());
    run.detail = Some(why.detail.clone()).filter(|detail| !detail.is_empty());
}
