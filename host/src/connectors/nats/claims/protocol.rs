//! The steps of a claim. Each is tried until the bucket answers, and is safe to repeat.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Terms;
use super::bucket::{Bucket, Open};
use super::entry::{Entry, number};
use super::watch::{BEATS, Beat, Watch};
use crate::connectors::nats::Link;
use crate::message::Clock;
use crate::pipeline::Env;

/// More at once would only have heartbeats, and the answers to claims, queue behind them.
const MAX_WRITING: usize = 256;
/// How often one attempt at a claim may find that the bucket has changed under it.
const ROUNDS: usize = 16;

#[derive(Clone, Copy)]
pub(super) enum Found {
    /// It is claimed for this run, with this revision.
    Mine(u64),
    /// With the time when the mark expires, if it does.
    Done(Option<u64>),
    Held {
        outranks: bool,
    },
}

pub(super) struct Protocol {
    pub bucket: Bucket,
    /// The node's name, and what tells this run of it from any other.
    run: String,
    clock: Arc<Clock>,
    watch: Mutex<Watch>,
    writing: Semaphore,
}

impl Protocol {
    pub fn new(link: Link, terms: Terms, env: &Env) -> Self {
        let random = getrandom::u64().unwrap_or_else(|_| fastrand::u64(..));
        Self {
            bucket: Bucket::new(link, terms, env),
            run: format!("{}-{random:016x}", env.node.replace('.', "=")),
            clock: env.clock.clone(),
            watch: Mutex::default(),
            writing: Semaphore::new(MAX_WRITING),
        }
    }

    pub fn lease(&self) -> Duration {
        self.bucket.terms.lease
    }

    pub fn beat_interval(&self) -> Duration {
        self.lease() / BEATS
    }

    /// Keeps alive the claims from the serial `oldest` on. One that is lost is not tried again,
    /// as the next is due by then.
    pub async fn beat(&self, oldest: u64) {
        let key = heartbeat_of(&self.run);
        let beat = self.bucket.put_once(&key, oldest.to_string().into());
        let _ = tokio::time::timeout(self.beat_interval(), beat).await;
    }

    /// `exists` spares a write that is bound to fail.
    pub async fn claim(&self, key: &str, serial: u64, exists: bool) -> Found {
        self.insist(|open| async move { self.try_claim(&open, key, serial, exists).await }).await
    }

    /// The message is taken, so this holds whoever has the claim by now.
    pub async fn finish(&self, key: &str, expires: Option<u64>) {
        let _turn = self.writing.acquire().await;
        let done = &Entry::Done(expires).to_bytes();
        self.insist(|open| async move { open.put(key, done.clone(), None).await }).await;
    }

    /// Does nothing if the claim has been taken over.
    pub async fn release(&self, key: &str, revision: u64) {
        let _turn = self.writing.acquire().await;
        self.insist(|open| async move { open.delete(key, revision).await }).await;
    }

    async fn insist<T, F>(&self, step: impl Fn(Arc<Open>) -> F) -> T
    where
        F: Future<Output = Result<T, String>>,
    {
        loop {
            let open = self.bucket.open().await;
            match step(open.clone()).await {
                Ok(answer) => {
                    self.bucket.note_answer();
                    return answer;
                }
                Err(why) => {
                    self.watch.lock().excuse();
                    self.bucket.note_failure(&open, &why).await;
                }
            }
        }
    }

    async fn try_claim(
        &self,
        open: &Open,
        key: &str,
        serial: u64,
        exists: bool,
    ) -> Result<Found, String> {
        let claim = Entry::Claim { run: self.run.clone(), serial, lease: self.lease() }.to_bytes();
        let mut replaces = (!exists).then_some(0);
        // Each further round follows another's write, unless the servers disagree.
        for _ in 0..ROUNDS {
            if replaces.is_some()
                && let Some(revision) = open.put(key, claim.clone(), replaces).await?
            {
                return Ok(Found::Mine(revision));
            }
            let (revision, value) = open.get(key).await?;
            match Entry::parse(&value) {
                None => return Err(format!("its key `{key}` holds neither a claim nor a mark")),
                Some(Entry::Done(expires)) if expires.is_none_or(|it| it > self.clock.now()) => {
                    return Ok(Found::Done(expires));
                }
                // Its answer was lost.
                Some(Entry::Claim { .. }) if value == claim => return Ok(Found::Mine(revision)),
                Some(Entry::Claim { run, serial, lease }) if run != self.run => {
                    if !self.has_lapsed(open, &run, serial, lease).await? {
                        return Ok(Found::Held { outranks: run < self.run });
                    }
                }
                Some(_) => {}
            }
            if revision > 0
                && let Some(held) = self.take_turn(open, key, revision, &claim).await?
            {
                return Ok(held);
            }
            replaces = Some(revision);
        }
        Err(format!("its key `{key}` can be read, but not replaced"))
    }

    /// Wins the right to replace one revision of `key`, or else answers who holds that right.
    ///
    /// A cluster of 2.9 servers compares a revision before it replicates a write, so writers that
    /// come at once all succeed. Only the making of a new key has one winner.
    async fn take_turn(
        &self,
        open: &Open,
        key: &str,
        mut after: u64,
        claim: &Bytes,
    ) -> Result<Option<Found>, String> {
        // Each further round follows a run that died with its turn.
        for _ in 0..ROUNDS {
            let turn = format!("{key}.after.{after}");
            if open.put(&turn, claim.clone(), Some(0)).await?.is_some() {
                return Ok(None);
            }
            let (revision, value) = open.get(&turn).await?;
            let Some(Entry::Claim { run, serial, lease }) = Entry::parse(&value) else { break };
            if run == self.run {
                return Ok(None);
            }
            if !self.has_lapsed(open, &run, serial, lease).await? {
                return Ok(Some(Found::Held { outranks: run < self.run }));
            }
            after = revision;
        }
        Err(format!("nobody can get a turn to replace its key `{key}`"))
    }

    async fn has_lapsed(
        &self,
        open: &Open,
        run: &str,
        serial: u64,
        lease: Duration,
    ) -> Result<bool, String> {
        if !self.watch.lock().is_fresh(run, Instant::now()) {
            let (revision, value) = open.get(&heartbeat_of(run)).await?;
            let beat = Beat { revision, oldest: number(&value).unwrap_or(0) };
            if self.watch.lock().note(run, beat, lease, Instant::now()) {
                let pipeline = &self.bucket.pipeline;
                tracing::warn!(%pipeline, run, "a node has been silent for its lease; its claims are taken over");
            }
        }
        Ok(self.watch.lock().has_lapsed(run, serial))
    }
}

fn heartbeat_of(run: &str) -> String {
    format!("run.{run}")
}
