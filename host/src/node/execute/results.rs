//! Brings outcomes to the execution that they come from. Its messages carry its tag, and their
//! children and copies inherit that.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::closing::Closer;
use crate::config::Plan;
use crate::connectors::Address;
use crate::node::assemble::Assembly;
use crate::node::{Error, Shared};
use crate::pipeline::{Context, Control, Failure, Form, Observer, Outcome, Slot, Stage, Verdict};

/// The metadata that holds the tag.
pub(super) const TAG: &str = "host.execution";
/// The bytes of unread results at which pipelines wait. A larger result waits alone.
const UNREAD: usize = 1 << 20;

/// A result, and the room that it takes until it is read.
pub(super) type Told = (Outcome, OwnedSemaphorePermit);

#[derive(Default)]
pub(in crate::node) struct Executions {
    /// While there are none, no message takes the lock.
    any: AtomicBool,
    /// The oldest first.
    listeners: Mutex<Vec<Arc<Listener>>>,
    pub closer: Arc<Closer>,
}

pub(super) struct Listener {
    pub tag: String,
    /// The pipeline that it feeds.
    first: String,
    node: Weak<Shared>,
    control: Arc<Control>,
    results: UnboundedSender<Told>,
    room: Arc<Semaphore>,
}

/// A place among the listeners, which is given up when this is dropped.
pub(super) struct Open {
    executions: Arc<Executions>,
    pub listener: Arc<Listener>,
}

impl Open {
    pub fn new(
        node: &Arc<Shared>,
        first: &str,
        results: UnboundedSender<Told>,
    ) -> Result<Self, Error> {
        node.doors.find(first, &Form::Made)?;
        let executions = node.executions.clone();
        executions.closer.unless_ending(|| ()).ok_or(Error::Stopped)?;
        let listener = Arc::new(Listener {
            // Not counted up, since a message of an earlier run may yet come out of the ledger.
            tag: fastrand::u64(..).to_string(),
            first: first.into(),
            node: Arc::downgrade(node),
            control: node.control.clone(),
            results,
            room: Semaphore::new(UNREAD).into(),
        });
        executions.change(|listeners| listeners.push(listener.clone()));
        Ok(Self { executions, listener })
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.listener.room.close();
        self.executions.change(|listeners| listeners.retain(|it| it.tag != self.listener.tag));
    }
}

impl Listener {
    /// Waits for room, unless nobody listens any more or the node halts.
    pub async fn tell(&self, mut outcome: Outcome) {
        outcome.message.set_meta(TAG, None);
        let weight = outcome.message.weight().min(UNREAD) as u32;
        tokio::select! {
            biased;
            room = self.room.clone().acquire_many_owned(weight) => {
                let _ = room.map(|room| self.results.send((outcome, room)).is_ok());
            }
            () = self.control.halted() => {}
        }
    }

    fn plan(&self) -> Option<Arc<Plan>> {
        Some(self.node.upgrade()?.plan())
    }
}

impl Executions {
    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Listener>>)) {
        let mut listeners = self.listeners.lock();
        change(&mut listeners);
        self.any.store(!listeners.is_empty(), SeqCst);
    }

    /// A tick has no input to inherit a tag from, so its stage is made to ask for one.
    pub fn watch_ticks(self: &Arc<Self>, assemblies: &mut [Assembly]) {
        for Assembly { course, .. } in assemblies {
            let slots = std::mem::take(&mut course.slots).into_iter();
            let watched = slots.map(|Slot { seat, stage }| match seat.sends {
                true => Slot { seat, stage },
                false => Slot { seat, stage: Box::new(Watched(stage, self.clone())) },
            });
            course.slots = watched.collect();
        }
    }

    fn oldest_to_reach(&self, pipeline: &str) -> Option<Arc<Listener>> {
        let listeners = self.listeners.lock().clone();
        let plan = listeners.first()?.plan()?;
        let reaches = |first: &str| plan.reached_from(|it| it.name == first).contains(&pipeline);
        listeners.into_iter().find(|listener| reaches(&listener.first))
    }

    fn pass_on(&self, outcome: &Outcome) -> Option<()> {
        let tag = outcome.message().meta(TAG)?;
        let listener = self.listeners.lock().iter().find(|it| it.tag == tag)?.clone();
        let plan = listener.plan()?;
        is_result(outcome, &plan).then(|| pollster::block_on(listener.tell(outcome.clone())))
    }
}

fn is_result(outcome: &Outcome, plan: &Plan) -> bool {
    let mut targets = plan.pipeline(outcome.pipeline()).into_iter().flat_map(|it| it.targets());
    match outcome.verdict() {
        Verdict::Continue => !targets.any(|(_, to)| {
            matches!(to.address, Address::Pipeline(_))
                && to.when.as_ref().is_none_or(|when| when.holds(outcome.message()))
        }),
        Verdict::Drop(_) => false,
        Verdict::Fail(_) => true,
    }
}

impl Observer for Executions {
    fn ended(&self, outcomes: &[&Outcome]) {
        if self.any.load(SeqCst) {
            for outcome in outcomes {
                self.pass_on(outcome);
            }
        }
    }
}

struct Watched(Box<dyn Stage>, Arc<Executions>);

impl Stage for Watched {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.0.process(cx)
    }

    fn tick(&mut self, cx: &mut Context<'_>, closing: bool) -> Result<(), Failure> {
        let Some(listener) = self.1.oldest_to_reach(&cx.env().pipeline) else {
            return self.0.tick(cx, closing);
        };
        cx.trusted().0.set_meta(TAG, Some(&listener.tag));
        let ticked = self.0.tick(cx, closing);
        // A tick has no outcome, and without this the results would seem whole.
        if let Some(failure) = cx.check().err().or(ticked.clone().err()) {
            let (pipeline, stage) = (cx.env().pipeline.clone(), cx.stage_name().into());
            let outcome = Outcome::failed(pipeline, stage, (**cx).clone(), failure, false);
            cx.before_waiting();
            pollster::block_on(listener.tell(outcome));
        }
        ticked
    }

    fn interval(&self) -> Option<Duration> {
        self.0.interval()
    }
}
