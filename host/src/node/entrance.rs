//! How a session reaches its pipeline, and where its results come from if the config does not say.

use std::collections::BTreeSet;
use std::sync::{Arc, atomic::Ordering::Relaxed};

use async_trait::async_trait;
use smol_str::SmolStr;

use super::{Door, Shared};
use crate::config::{PipelinePlan, Plan};
use crate::connectors::http::server::{Entrance, SESSION, Standing};
use crate::connectors::{Address, Source, Target};
use crate::message::Message;
use crate::pipeline::{Context, Failure, Item, Outcome, Stage, Verdict};

/// The name of the destination that `implies_caller` adds.
pub(super) const IMPLIED: &str = "@caller";

/// It finds the door afresh each time, so a session outlasts a reload.
pub(super) struct Gate {
    pub shared: Arc<Shared>,
    pub pipeline: SmolStr,
}

impl Gate {
    fn door(&self) -> Option<Arc<Door>> {
        self.shared.doors.get(&self.pipeline)
    }
}

#[async_trait]
impl Entrance for Gate {
    fn pipeline(&self) -> SmolStr {
        self.pipeline.clone()
    }

    fn standing(&self) -> Option<Standing> {
        let door = self.door().filter(|door| door.takes_http())?;
        let inbox = &door.running.inbox;
        let paused = inbox.is_paused().then(|| inbox.why_paused());
        Some(Standing { public: door.is_public(), paused })
    }

    async fn room(&self) {
        if let Some(door) = self.door() {
            door.running.inbox.room().await;
        }
    }

    fn push(&self, items: Vec<Item>) {
        if let Some(door) = self.door().filter(|door| !door.closed.load(Relaxed)) {
            let _ = door.running.inbox.push(items);
        }
    }

    fn turn_away(&self, message: Message, failure: Failure) -> Option<Outcome> {
        Some(self.door()?.turn_away(message, failure))
    }
}

/// Whether it has sessions, and no pipeline that they can reach names `"caller"`.
pub(super) fn implies_caller(plan: &Plan, entry: &PipelinePlan) -> bool {
    let (mut seen, mut left) = (BTreeSet::new(), vec![entry]);
    while let Some(pipeline) = left.pop() {
        if pipeline.targets().any(|(_, to)| to.address == Address::Caller) {
            return false;
        }
        let fed = pipeline.feeds().filter(|name| seen.insert(*name));
        left.extend(fed.filter_map(|name| plan.pipeline(name)));
    }
    entry.from.iter().any(|source| matches!(source, Source::Http { .. }))
}

pub(super) fn implied() -> Target {
    let mut target = Target::from(Address::Caller);
    target.name = Some(IMPLIED.into());
    target
}

/// Has `notify` also send a session's messages to `lane`.
pub(super) fn answering(mut notify: Option<Box<dyn Stage>>, lane: usize) -> Box<dyn Stage> {
    Box::new(move |cx: &mut Context<'_>| {
        let verdict = notify.as_mut().map_or(Verdict::Continue, |notify| notify.process(cx));
        if verdict == Verdict::Continue && cx.meta(SESSION).is_some() {
            cx.send(lane);
        }
        verdict
    })
}
