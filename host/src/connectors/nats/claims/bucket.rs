//! The key-value bucket: it is made if it is missing, and opened afresh after any failure.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE;
use async_nats::jetstream::context::{GetStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::stream::{self, LastRawMessageErrorKind, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use bytes::Bytes;
use smol_str::SmolStr;

use super::Terms;
use super::entry::{Entry, number};
use crate::connectors::nats::Link;
use crate::message::Clock;
use crate::pipeline::Env;

/// A request that a dying server has swallowed is repeated after this long.
const TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(200);
/// The key that tells from when on the bucket has every id. It is for all stages that use it.
const HORIZON: &str = "horizon";

pub(super) struct Bucket {
    pub link: Link,
    pub terms: Terms,
    pub pipeline: SmolStr,
    clock: Arc<Clock>,
    /// Whoever opens it holds the lock, so an outage is probed by one task.
    open: tokio::sync::Mutex<Option<Arc<Open>>>,
    is_away: AtomicBool,
    horizon: AtomicU64,
}

/// The bucket as its stream. The client's `Store` reads from any replica, where a stale
/// heartbeat could pass for a death, and this reads from the leader.
pub(super) struct Open {
    jetstream: Context,
    stream: Stream,
    /// What the subject of each key starts with.
    base: String,
    has_failed: AtomicBool,
}

impl Bucket {
    pub fn new(link: Link, terms: Terms, env: &Env) -> Self {
        Self {
            link,
            terms,
            pipeline: env.pipeline.clone(),
            clock: env.clock.clone(),
            open: Default::default(),
            is_away: false.into(),
            horizon: 0.into(),
        }
    }

    pub fn horizon(&self) -> u64 {
        self.horizon.load(SeqCst)
    }

    /// Waits for as long as it takes.
    pub async fn open(&self) -> Arc<Open> {
        let mut known = self.open.lock().await;
        loop {
            if let Some(open) = known.as_ref().filter(|open| !open.has_failed.load(SeqCst)) {
                return open.clone();
            }
            match self.try_open().await {
                Ok(open) => *known = Some(open.into()),
                Err(why) => self.pause(&why).await,
            }
        }
    }

    pub fn note_answer(&self) {
        if self.is_away.swap(false, SeqCst) {
            let (pipeline, bucket) = (&self.pipeline, &self.terms.bucket);
            tracing::info!(%pipeline, %bucket, "the bucket of shared dedupe answers again");
        }
    }

    pub async fn note_failure(&self, open: &Open, why: &str) {
        // Requests that were lost together time out one by one, some after it is back.
        if open.has_failed.swap(true, SeqCst) {
            tokio::time::sleep(PAUSE).await;
        } else {
            self.pause(why).await;
        }
    }

    /// Writes a key with one try, and without waiting for the bucket to be opened.
    pub async fn put_once(&self, key: &str, value: Bytes) -> Option<()> {
        let subject = format!("{}{key}", self.base());
        let jetstream = self.link.jetstream().await.ok()?;
        jetstream.publish(subject, value).await.ok()?.await.ok().map(drop)
    }

    async fn pause(&self, why: &str) {
        if !self.is_away.swap(true, SeqCst) {
            let (pipeline, broker, bucket) =
                (&self.pipeline, self.link.broker(), &self.terms.bucket);
            tracing::warn!(%pipeline, broker, %bucket, "cannot use the bucket of shared dedupe, so messages wait: {why}");
        }
        tokio::time::sleep(PAUSE).await;
    }

    fn stream_name(&self) -> String {
        format!("KV_{}", self.terms.bucket)
    }

    fn base(&self) -> String {
        format!("$KV.{}.", self.terms.bucket)
    }

    async fn try_open(&self) -> Result<Open, String> {
        let mut jetstream = self.link.jetstream().await?;
        jetstream.set_timeout(TIMEOUT);
        let stream = match jetstream.get_stream(self.stream_name()).await {
            Ok(stream) => stream,
            Err(error) => match error.kind() {
                GetStreamErrorKind::JetStream(it) if it.kind() == ErrorCode::STREAM_NOT_FOUND => {
                    self.create(&jetstream).await?
                }
                _ => return Err(error.to_string()),
            },
        };
        let open = Open { jetstream, stream, base: self.base(), has_failed: false.into() };
        let (revision, horizon) = open.get(HORIZON).await?;
        self.horizon.fetch_max(number(&horizon).unwrap_or(0), SeqCst);
        self.lengthen(&open, revision).await?;
        Ok(open)
    }

    /// As a stream with a bucket's settings. The client's `create_key_value` first asks about the
    /// account, and cannot read what a 2.9 server answers.
    async fn create(&self, jetstream: &Context) -> Result<Stream, String> {
        let config = stream::Config {
            name: self.stream_name(),
            description: Some("Shared dedupe of stagehost".into()),
            subjects: vec![self.base() + ">"],
            max_messages_per_subject: 1,
            max_age: self.terms.keep,
            num_replicas: self.link.replicas().await,
            discard: stream::DiscardPolicy::New,
            allow_rollup: true,
            allow_direct: true,
            deny_delete: true,
            ..Default::default()
        };
        let made = jetstream.create_stream(config).await;
        made.map_err(|error| format!("it is missing, and cannot be made: {error}"))
    }

    /// Raises the bucket's TTL to what this stage needs. Others may need more, so none lowers it.
    async fn lengthen(&self, open: &Open, revision: u64) -> Result<(), String> {
        let info = open.stream.cached_info();
        let (ttl, keep) = (info.config.max_age, self.terms.keep);
        if ttl.is_zero() || ttl >= keep {
            return Ok(());
        }
        let (now, ttl) = (self.clock.now(), ttl.as_nanos() as u64);
        if info.created.unix_timestamp_nanos() < i128::from(now.saturating_sub(ttl)) {
            // It has forgotten ids, which may have been dated up to half of its TTL ahead.
            let horizon = self.horizon().max(now.saturating_sub(ttl / 2));
            let written = open.put(HORIZON, horizon.to_string().into(), Some(revision)).await?;
            written.ok_or("another node is raising its TTL")?;
            self.horizon.fetch_max(horizon, SeqCst);
        }
        let mut config = info.config.clone();
        config.max_age = keep;
        let raised = open.jetstream.update_stream(config).await;
        raised.map(drop).map_err(|error| {
            let keep = humantime::format_duration(keep);
            format!("its TTL must be at least {keep}, and cannot be raised: {error}")
        })
    }
}

impl Open {
    /// The key's revision and value. One that was never written has the revision 0.
    pub async fn get(&self, key: &str) -> Result<(u64, Bytes), String> {
        match self.stream.get_last_raw_message_by_subject(&format!("{}{key}", self.base)).await {
            Ok(message) => Ok((message.sequence, message.payload)),
            Err(error) if matches!(error.kind(), LastRawMessageErrorKind::NoMessageFound) => {
                Ok((0, Bytes::new()))
            }
            Err(error) => Err(error.to_string()),
        }
    }

    /// The new revision, or `None` if the key's is not the one that this `replaces`.
    pub async fn put(
        &self,
        key: &str,
        value: Bytes,
        replaces: Option<u64>,
    ) -> Result<Option<u64>, String> {
        self.write(key, HeaderMap::new(), value, replaces).await
    }

    pub async fn delete(&self, key: &str, revision: u64) -> Result<(), String> {
        let mut headers = HeaderMap::new();
        headers.insert("KV-Operation", "DEL");
        self.write(key, headers, Entry::Free.to_bytes(), Some(revision)).await.map(drop)
    }

    async fn write(
        &self,
        key: &str,
        mut headers: HeaderMap,
        value: Bytes,
        replaces: Option<u64>,
    ) -> Result<Option<u64>, String> {
        if let Some(revision) = replaces {
            headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, revision.to_string());
        }
        let subject = format!("{}{key}", self.base);
        let sent = self.jetstream.publish_with_headers(subject, headers, value).await;
        match sent.map_err(|error| error.to_string())?.await {
            Ok(ack) => Ok(Some(ack.sequence)),
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
            Err(error) if is_contended(&error) => Ok(None),
            Err(error) => Err(error.to_string()),
        }
    }
}

/// What newer servers answer while another write of the same key is being replicated.
fn is_contended(error: &dyn std::error::Error) -> bool {
    let cause = error.source().and_then(|it| it.downcast_ref::<async_nats::jetstream::Error>());
    cause.is_some_and(|it| it.kind() == ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT)
}
