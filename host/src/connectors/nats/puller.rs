//! Pulls messages from a consumer into a pipeline, as far as there is room.
//!
//! The client's own stream of messages is not used. That asks for more as messages are read,
//! where this must ask as they are settled.

use std::mem::discriminant;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Client, StatusCode, Subscriber};
use futures_util::{FutureExt, StreamExt};
use serde_json::json;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use super::api::{Api, denial, promptly};
use super::caution::Caution;
use super::consumer::Consumer;
use super::hand::Hand;
use super::item::item;
use super::{Link, Subscription};
use crate::connectors::state::{Backoff, Fault, State};
use crate::pipeline::Inbox;

/// How long a pull lasts. One that is lost with a leader is missed soon after.
const PULL_TIME: Duration = Duration::from_secs(1);
/// The first only shows that the login may pull.
const FIRST_PULL_TIME: Duration = Duration::from_millis(50);
/// How long the end of a pull may be overdue.
const GRACE: Duration = Duration::from_secs(1);
const PULL_BYTES: usize = 16 << 20;
/// A pull that has brought nothing for this long has nothing on its way.
const QUIET: Duration = Duration::from_millis(50);
/// After a message is given back, so that other nodes get it first.
const REST: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
pub(super) const CLOSE_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Report {
    pub state: State,
    pub has_opened: bool,
}

pub(super) struct Puller {
    pub link: Link,
    pub pipeline: String,
    pub wanted: Subscription,
    pub inbox: Arc<Inbox>,
    pub max_bytes: usize,
    pub hand: Arc<Hand>,
    pub paused: watch::Receiver<bool>,
    pub reports: watch::Sender<Report>,
}

/// A request for messages. There is one at a time, as a message does not say which it answers.
struct Pull {
    reply: String,
    left: usize,
    lost_at: Instant,
}

enum End {
    Paused,
    /// The consumer is to be looked for again.
    Lost,
    /// The same, as the connection was lost during a pull.
    Cut,
}

impl Puller {
    pub async fn run(self) {
        let work = async {
            self.pull_until_paused().await;
            let mut paused = self.paused.clone();
            while paused.changed().await.is_ok() {}
        };
        tokio::select! {
            () = work => {}
            () = self.hand.keep(&self.link, self.wanted.ack_wait) => {}
        }
        if timeout(CLOSE_TIME, self.hand.empty(&self.link)).await.is_err() {
            let count = self.hand.count();
            tracing::warn!(
                "{}: {count} messages were not acknowledged, and will come again",
                self.who()
            );
        }
    }

    async fn pull_until_paused(&self) {
        let (mut backoff, mut caution) = (Backoff::new(), Caution::new(self.wanted.ack_wait));
        loop {
            let end = match self.unless_paused(self.attach()).await {
                None => return,
                Some(Err(fault)) => Err(fault),
                Some(Ok((client, consumer))) => self.consume(&client, &consumer, &caution).await,
            };
            match end {
                Ok(End::Paused) => return,
                Ok(End::Cut) if caution.note_loss() => tracing::warn!(
                    "{}: the connection was lost again, so for now messages are pulled one at a time; \
                     if the servers are well, delete from the stream a message whose subject or headers are malformed",
                    self.who()
                ),
                Ok(End::Lost | End::Cut) => {}
                Err(fault) => self.report(fault.into()),
            }
            let due = backoff.next().min(Instant::now() + LONGEST_PAUSE);
            self.unless_paused(sleep_until(due)).await;
        }
    }

    async fn attach(&self) -> Result<(Client, Consumer), Fault> {
        let jetstream = self.link.reach().await?;
        let api = Api { link: &self.link, jetstream: &jetstream };
        let consumer = Consumer::attach(&api, &self.pipeline, &self.wanted).await?;
        if consumer.is_new {
            self.hand.forget();
        }
        Ok((jetstream.client(), consumer))
    }

    async fn consume(
        &self,
        client: &Client,
        consumer: &Consumer,
        caution: &Caution,
    ) -> Result<End, Fault> {
        let next = format!("$JS.API.CONSUMER.MSG.NEXT.{}.{}", consumer.stream, consumer.name);
        let (mut standing, mut denials) = (self.link.watch(), self.link.denials());
        let replies = client.new_inbox();
        let mut deliveries = promptly(client.subscribe(format!("{replies}.*"))).await?;
        let (mut pull, mut pulls, mut is_silent) = (None::<Pull>, 0_u64, false);
        loop {
            let most = self.wanted.max_in_hand;
            let (room, full) = (most.saturating_sub(self.hand.count()), self.inbox.is_full());
            let rest =
                self.hand.turned_away().map(|at| at + REST).filter(|until| *until > Instant::now());
            // To fill each place as it frees would make a request of every message.
            if pull.is_none() && room >= most.div_ceil(2) && !full && rest.is_none() {
                let time = if pulls == 0 { FIRST_PULL_TIME } else { PULL_TIME };
                let bytes = PULL_BYTES.max(client.max_payload().saturating_mul(2));
                let batch = if caution.is_on() { 1 } else { room };
                let body = json!({ "batch": batch, "max_bytes": bytes, "expires": time.as_nanos() as u64 });
                pulls += 1;
                let reply = format!("{replies}.{pulls}");
                promptly(client.publish_with_reply(
                    next.clone(),
                    reply.clone(),
                    body.to_string().into(),
                ))
                .await?;
                pull = Some(Pull { reply, left: batch, lost_at: Instant::now() + time + GRACE });
            } else if pull.is_none() && !self.hand.is_unheard() {
                self.report(State::Connected);
            }
            let lost_at = pull.as_ref().map(|pull| pull.lost_at);
            tokio::select! {
                biased;
                () = self.pause() => {
                    let _ = timeout(PULL_TIME * 2, self.give_back(deliveries, pull)).await;
                    return Ok(End::Paused);
                }
                got = deliveries.next() => {
                    let mut arrived = vec![got.ok_or_else(Fault::closed)?];
                    arrived.extend(std::iter::from_fn(|| deliveries.next().now_or_never().flatten()));
                    if let Some(end) = self.receive(&arrived, &mut pull)? {
                        return Ok(end);
                    }
                    is_silent = false;
                    self.report(State::Connected);
                }
                _ = standing.changed() => return Ok(pull.map_or(End::Lost, |_| End::Cut)),
                fault = denial(&mut denials, &next) => return Err(fault),
                () = until(lost_at.or(rest)) => {
                    // A server may end a pull without a word, so only the second is a sign.
                    if pull.take().is_some() && std::mem::replace(&mut is_silent, true) {
                        return Ok(End::Lost);
                    }
                }
                () = self.hand.freed(), if pull.is_none() => {
                    // With no room to pull, nothing else would show that the consumer is gone.
                    if self.hand.is_unheard() {
                        return Ok(End::Lost);
                    }
                }
                () = self.inbox.room(), if full => {}
            }
        }
    }

    fn receive(
        &self,
        arrived: &[async_nats::Message],
        pull: &mut Option<Pull>,
    ) -> Result<Option<End>, Fault> {
        let (mut items, mut end) = (Vec::new(), Ok(None));
        for got in arrived {
            // A stream's message may have a status among its headers, but a status has no reply.
            if got.reply.is_some() {
                items.extend(item(got, &self.hand, self.max_bytes));
                pull.take_if(|pull| {
                    pull.left -= 1;
                    pull.lost_at = pull.lost_at.max(Instant::now() + GRACE);
                    pull.left == 0
                });
            } else if pull.take_if(|pull| pull.reply == got.subject.as_str()).is_some() {
                end = self.after_status(got);
            }
        }
        // Held across the push, so that none follows the return of `pause`.
        let paused = self.paused.borrow();
        if !*paused && !items.is_empty() && self.inbox.push(items).is_err() {
            return Ok(Some(End::Paused));
        }
        end
    }

    fn after_status(&self, got: &async_nats::Message) -> Result<Option<End>, Fault> {
        let why = got.description.as_deref().unwrap_or_default();
        match got.status {
            Some(StatusCode::TIMEOUT | StatusCode::NOT_FOUND) => Ok(None),
            _ if why.contains("Exceeds MaxBytes") || why.contains("Batch Completed") => Ok(None),
            _ if why.starts_with("Exceeded MaxRequest") => {
                Err(Fault::Refused(format!("a pull, by a limit of the consumer: {why}")))
            }
            _ if why.starts_with("Exceeded") => {
                Err(Fault::Unreachable(format!("its consumer is busy: {why}")))
            }
            _ if why.contains("Deleted") => {
                tracing::warn!("{}: its consumer was deleted, and is made anew", self.who());
                self.hand.forget();
                Ok(Some(End::Lost))
            }
            _ => Ok(Some(End::Lost)),
        }
    }

    /// Takes what the last pull still brings, or that would wait out `ack-wait`.
    async fn give_back(&self, mut deliveries: Subscriber, pull: Option<Pull>) {
        let (mut late, left) = (Vec::new(), pull.map_or(0, |pull| pull.left));
        for _ in 0..left {
            match timeout(QUIET, deliveries.next()).await {
                Ok(Some(got)) if got.reply.is_some() => late.extend(item(&got, &self.hand, 0)),
                _ => break,
            }
        }
        // First, or they would come here again.
        let _ = deliveries.unsubscribe().await;
        drop(late);
    }

    async fn pause(&self) {
        let _ = self.paused.clone().wait_for(|paused| *paused).await;
    }

    async fn unless_paused<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.pause() => None,
            done = work => Some(done),
        }
    }

    fn who(&self) -> String {
        format!("pipeline `{}`, input `{}`: {}", self.pipeline, self.wanted.filter, self.link)
    }

    fn report(&self, state: State) {
        if self.reports.borrow().state == state {
            return;
        }
        self.reports.send_modify(|report| {
            // The link tells of its own outages.
            let is_news = discriminant(&report.state) != discriminant(&state)
                && self.link.watch().borrow().state == State::Connected;
            match state {
                State::Connected => tracing::info!("{}: {state}", self.who()),
                _ if is_news => tracing::warn!("{}: {state}", self.who()),
                _ => {}
            }
            report.has_opened |= state == State::Connected;
            report.state = state;
        });
    }
}

async fn until(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}
