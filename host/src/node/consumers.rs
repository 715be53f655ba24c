//! Opens and closes a pipeline's NATS inputs.

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::apply::Grants;
use super::door::largest_input;
use super::supervisor::{Event, Supervisor};
use crate::config::Plan;
use crate::connectors::{Source, nats};

/// A pipeline's share of one consumer.
pub(super) struct Consuming {
    pub terms: Terms,
    pub input: nats::Input,
    /// The task that waits for the consumer.
    waiter: JoinHandle<()>,
}

/// A change to these takes a new input.
#[derive(PartialEq)]
pub(super) struct Terms {
    pub source: Source,
    link: nats::Link,
    limit: usize,
}

impl Consuming {
    /// The consumer stays with the broker, since other nodes may use it.
    pub async fn close(self) {
        self.waiter.abort();
        self.input.close().await;
    }
}

fn wanted<'a>(plan: &'a Plan, name: &str) -> Vec<(Terms, &'a nats::Subscription)> {
    let Some(pipeline) = plan.pipeline(name) else { return Vec::new() };
    let limit = largest_input(pipeline.base, plan.node.max_message.bytes());
    let wanted = pipeline.from.iter().filter_map(|source| match source {
        Source::Nats { broker: Some(broker), subscription } => {
            let link = nats::Link::of(broker, &plan.nats[broker]);
            Some((Terms { source: source.clone(), link, limit }, subscription))
        }
        _ => None,
    });
    wanted.collect()
}

impl Supervisor {
    /// Closes the NATS inputs that the plan no longer has. It comes before any pipeline changes,
    /// since under the new plan their messages might be acknowledged into the outbox.
    pub(super) async fn stop_consuming(&mut self) {
        for (name, live) in &mut self.live {
            let wanted = wanted(&self.plan, name);
            let stays = |it: &Consuming| wanted.iter().any(|(terms, _)| *terms == it.terms);
            let leaving: Vec<_> = live.consumers.extract_if(.., |it| !stays(it)).collect();
            if !leaving.is_empty() {
                leaving.iter().for_each(|old| old.input.pause());
                // What is not finished by then is given back, and comes again.
                let _ = timeout(self.plan.node.drain.0, live.running.sync()).await;
            }
            for old in leaving {
                old.close().await;
            }
        }
    }

    /// Opens the NATS inputs that one pipeline lacks.
    pub(super) fn consume(&mut self, name: &str, grants: &mut Grants) {
        let live = self.live.get_mut(name).expect("started before");
        for (terms, subscription) in wanted(&self.plan, name) {
            if live.consumers.iter().any(|it| it.terms == terms) {
                continue;
            }
            let inbox = live.running.inbox.clone();
            let input = nats::Input::open(
                terms.link.clone(),
                name,
                subscription.clone(),
                inbox,
                terms.limit,
            );
            let what = format!("pipeline `{name}` cannot read `{}`", subscription.filter);
            let (watch, events) = (input.watch().clone(), self.shared.events.clone());
            let (grant, granted) = oneshot::channel();
            grants.push(granted);
            let waiter = tokio::spawn(async move {
                let answer = watch.ready().await.map_err(|why| format!("{what}: {why}"));
                let _ = events.send(Event::Subscribed(answer.clone()));
                let _ = grant.send(answer);
            });
            live.consumers.push(Consuming { terms, input, waiter });
        }
    }
}
