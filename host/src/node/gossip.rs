//! Spreads the ledger's queued envelopes. Each peer is led through the queue once, and a
//! receiver queues only what is new to it, so an envelope crosses each link at most once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep, timeout};

use super::Shared;
use crate::config::Plan;
use crate::connectors::http::{BundlePoster, Peer, Untaken};
use crate::ledger::Ledger;
use crate::pipeline::StorageResult;

const BUNDLE_COUNT: usize = 256;
const BUNDLE_BYTES: usize = 512 << 10;
const LONGEST_REST: Duration = Duration::from_secs(5);
/// How often a node that does not gossip looks whether a reload has changed that.
const IDLE: Duration = Duration::from_secs(1);
/// How long a node that is told to stop goes on gossiping.
const LAST_CALL: Duration = Duration::from_secs(1);

/// A peer, and how far it has come.
struct Listener {
    name: String,
    peer: Peer,
    poster: BundlePoster,
    ledger: Arc<Ledger>,
    /// `None` until it is read from the ledger.
    position: Option<i64>,
    failures: u32,
    due: Instant,
}

/// Runs for as long as the node does.
pub(super) async fn spread(shared: Arc<Shared>, ledger: Arc<Ledger>) {
    // `None` while it is being told.
    let mut listeners = BTreeMap::<String, Option<Listener>>::new();
    let mut telling = JoinSet::<Listener>::new();
    loop {
        let plan = shared.plan();
        let rounds = plan.gossip.clone();
        let end = in_ledger(&ledger, move |ledger| {
            ledger.prune_gossip(rounds.window.0, rounds.max_size)?;
            ledger.gossip_end()
        });
        let end = end.await.unwrap_or_default();
        while let Some(Ok(listener)) = telling.try_join_next() {
            listeners.insert(listener.name.clone(), Some(listener));
        }
        listeners
            .retain(|name, it| it.as_ref().is_none_or(|it| plan.mesh.get(name) == Some(&it.peer)));
        for (name, peer) in plan.mesh.iter().filter(|_| end > 0) {
            listeners
                .entry(name.clone())
                .or_insert_with(|| Some(Listener::new(name, peer, &ledger)));
        }
        let wants = |it: &Listener| it.position < Some(end) && it.due <= Instant::now();
        let mut behind: Vec<_> =
            listeners.values_mut().filter(|it| it.as_ref().is_some_and(wants)).collect();
        fastrand::shuffle(&mut behind);
        for listener in
            behind.into_iter().take(plan.gossip.fanout.0 as usize).flat_map(Option::take)
        {
            telling.spawn(listener.tell(plan.gossip.interval.0));
        }
        let gossips = end > 0 || plan.pipelines.iter().any(|pipeline| pipeline.gossips());
        sleep(if gossips { plan.gossip.interval.0 } else { IDLE }).await;
    }
}

/// At the end of a run, tells every peer that answers what it lacks.
pub(super) async fn last_round(shared: &Shared, plan: &Plan, ledger: &Arc<Ledger>) {
    if in_ledger(ledger, Ledger::gossip_end).await.unwrap_or_default() == 0 {
        return;
    }
    let listeners = plan.mesh.iter().map(|(name, peer)| Listener::new(name, peer, ledger));
    let telling: JoinSet<_> = listeners.map(|it| it.tell(Duration::ZERO)).collect();
    let told_to_stop = async {
        shared.control.draining().await;
        timeout(LAST_CALL, shared.control.halted()).await
    };
    tokio::select! {
        _ = telling.join_all() => {}
        _ = told_to_stop => {}
    }
}

impl Listener {
    fn new(name: &str, peer: &Peer, ledger: &Arc<Ledger>) -> Self {
        Self {
            name: name.into(),
            peer: peer.clone(),
            poster: BundlePoster::new(peer),
            ledger: ledger.clone(),
            position: None,
            failures: 0,
            due: Instant::now(),
        }
    }

    async fn tell(mut self, first_rest: Duration) -> Self {
        match self.catch_up().await {
            Ok(()) if std::mem::take(&mut self.failures) > 0 => {
                tracing::info!(peer = %self.name, "taking gossip again");
            }
            Ok(()) => {}
            Err(why) => {
                if self.failures == 0 {
                    tracing::warn!(peer = %self.name, "gossip waits in the ledger: {why}");
                }
                let rest = first_rest.saturating_mul(1 << self.failures.min(16));
                self.due = Instant::now() + rest.min(LONGEST_REST);
                self.failures = self.failures.saturating_add(1);
            }
        }
        self
    }

    /// Sends what is queued now. What comes meanwhile is for a later round.
    async fn catch_up(&mut self) -> Result<(), String> {
        let note = format!("gossip/{}", self.name);
        let name = note.clone();
        let (saved, end) =
            in_ledger(&self.ledger, move |it| Ok((it.note(&name)?, it.gossip_end()?))).await?;
        let saved = saved.and_then(|position| position.parse().ok());
        let mut position = *self.position.get_or_insert(saved.unwrap_or(0));
        let mut count = BUNDLE_COUNT;
        while position < end {
            let peer = self.name.clone();
            let next = move |it: &Ledger| it.gossip_after(position, &peer, count, BUNDLE_BYTES);
            let Some(bundle) = in_ledger(&self.ledger, next).await? else { break };
            match if bundle.count > 0 {
                self.poster.post(bundle.lines.into()).await
            } else {
                Ok(())
            } {
                Ok(()) => {}
                Err(Untaken::Later(why)) => return Err(why),
                Err(Untaken::TooLarge) if bundle.count > 1 => {
                    count = bundle.count / 2;
                    continue;
                }
                Err(Untaken::TooLarge) => {
                    tracing::warn!(peer = %self.name, "an envelope is too large for this peer, and is not gossiped to it");
                }
            }
            if bundle.start > position && position > 0 {
                tracing::warn!(peer = %self.name, "this peer has missed gossip that was past `window` or `max-size`");
            }
            (position, self.position) = (bundle.end, Some(bundle.end));
            // If this fails, the next run only sends some envelopes again.
            let (note, value) = (note.clone(), position.to_string());
            let _ = in_ledger(&self.ledger, move |it| it.set_note(&note, Some(&value))).await;
        }
        Ok(())
    }
}

async fn in_ledger<T: Send + 'static>(
    ledger: &Arc<Ledger>,
    work: impl FnOnce(&Ledger) -> StorageResult<T> + Send + 'static,
) -> Result<T, String> {
    let ledger = ledger.clone();
    let done = spawn_blocking(move || work(&ledger)).await.map_err(|error| error.to_string())?;
    done.map_err(|error| format!("cannot use the ledger: {error}"))
}
