//! One object of a JetStream object store.
//!
//! It is read message by message from the stream's leader. The client's own `get` asks any
//! replica, which may bring an old version back, and follows links without end.

use std::{fmt, time::Duration};

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::object_store::{self, ObjectInfo, ObjectMetadata};
use async_nats::jetstream::stream::{RawMessageError, RawMessageErrorKind, Stream};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::Link;
use crate::settings::{Name, Period, Sha256Hex, Size};

const DEFAULT_BUCKET: &str = "stagehost";
const REQUEST_TIME: Period = Period::secs(5);
const TRANSFER_TIME: Period = Period::secs(120);
const CHUNK: usize = 128 << 10;

/// Where an object is, on its broker.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ObjectName {
    pub bucket: String,
    pub name: String,
}

impl ObjectName {
    pub const PREFIX: &str = "nats:";

    /// Reads `NAME` or `BUCKET/NAME`.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.starts_with("//") {
            return Err("a stored stage is `nats:NAME` or `nats:BUCKET/NAME`; \
                        the server's URL goes under `[brokers]`"
                .into());
        }
        let (bucket, name) = text.split_once('/').unwrap_or((DEFAULT_BUCKET, text));
        if bucket.contains('.') || Name::try_from(bucket.to_owned()).is_err() {
            return Err(format!("`{bucket}` cannot be a bucket: use 1 to 64 of A-Z a-z 0-9 _ -"));
        }
        Ok(Self { bucket: bucket.into(), name: Name::try_from(name.to_owned())?.0 })
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bucket.as_str() {
            DEFAULT_BUCKET => write!(f, "{}{}", Self::PREFIX, self.name),
            bucket => write!(f, "{}{bucket}/{}", Self::PREFIX, self.name),
        }
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct Store {
    pub link: Link,
    pub object: ObjectName,
}

/// What the store says of one version.
#[derive(Clone, PartialEq)]
pub(crate) struct Listing {
    pub sha256: Sha256Hex,
    size: usize,
    chunk_subject: String,
}

/// Why the store gives no bytes. Each reads on from the object's name and a colon.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Absence {
    #[error("{0}")]
    Away(String),
    #[error("{0} has no such object; put it there with `stagehost publish FILE`")]
    Missing(String),
    /// To ask again for the same version would not help.
    #[error("{0}; publish it again")]
    Unfit(String),
}

impl Store {
    /// The version that is published now, unless it is over `limit`.
    pub async fn listing(&self, limit: Size) -> Result<Listing, Absence> {
        let (stream, subject) = (self.stream().await?, self.listing_subject());
        let asked = self.request(stream.get_last_raw_message_by_subject(&subject));
        let missing = || Absence::Missing(self.link.to_string());
        let info: ObjectInfo =
            serde_json::from_slice(&asked.await?.ok_or_else(missing)?.payload)
                .map_err(|_| Absence::Unfit("the store's record of it is damaged".into()))?;
        if info.deleted {
            return Err(missing());
        }
        if info.size > limit.bytes() {
            return Err(Absence::Unfit(format!(
                "it is over {limit}, the most that a stage may be"
            )));
        }
        let digest = info.digest.as_deref().and_then(|it| it.strip_prefix("SHA-256="));
        let digest = digest.and_then(|it| URL_SAFE.decode(it).ok()?.try_into().ok());
        let undigested =
            || Absence::Unfit("it has no SHA-256 in the store, as a link has none".into());
        Ok(Listing {
            sha256: Sha256Hex(digest.ok_or_else(undigested)?),
            size: info.size,
            chunk_subject: format!("$O.{}.C.{}", self.object.bucket, info.nuid),
        })
    }

    /// No more than the listed size. The caller, who hashes them anyway, compares the digest.
    pub async fn download(&self, listing: &Listing) -> Result<Vec<u8>, Absence> {
        let chunks = async {
            let (stream, mut bytes, mut next) = (self.stream().await?, Vec::new(), 1);
            while bytes.len() < listing.size {
                let asked = stream.get_first_raw_message_by_subject(&listing.chunk_subject, next);
                let chunk = self.request(asked).await?;
                let chunk = chunk.filter(|it| it.payload.len() <= listing.size - bytes.len());
                let chunk = chunk.ok_or_else(|| {
                    Absence::Unfit("its parts in the store do not add up to its size".into())
                })?;
                bytes.extend_from_slice(&chunk.payload);
                next = chunk.sequence.saturating_add(1);
            }
            Ok(bytes)
        };
        let late = |_| self.away(format_args!("did not send all of it in {TRANSFER_TIME}"));
        timeout(TRANSFER_TIME.0, chunks).await.map_err(late)?
    }

    /// Rings whenever the object may have changed, which can be just before the store has it.
    /// A plain subscription leaves nothing on the server, and needs no bucket yet.
    pub async fn listen(&self, bell: &Notify) {
        let (mut standing, mut notices) = (self.link.watch(), None);
        loop {
            if notices.is_none()
                && let Ok(jetstream) = self.link.jetstream().await
            {
                notices = jetstream.client().subscribe(self.listing_subject()).await.ok();
                bell.notify_one();
            }
            let notice = async {
                match &mut notices {
                    Some(notices) => notices.next().await.is_some(),
                    None => std::future::pending().await,
                }
            };
            let ended = tokio::select! {
                noticed = notice => !noticed,
                _ = standing.changed() => false,
            };
            if ended {
                notices = None;
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            bell.notify_one();
        }
    }

    /// Makes the bucket if there is none. Readers see the new version only once it is whole.
    pub async fn put(&self, mut bytes: &[u8]) -> Result<(), String> {
        let ObjectName { bucket, name } = &self.object;
        let (jetstream, link) = (self.link.jetstream().await?, &self.link);
        let store = match jetstream.get_object_store(bucket).await {
            Ok(store) => store,
            Err(_) => {
                let config = object_store::Config {
                    bucket: bucket.clone(),
                    num_replicas: link.replicas().await,
                    ..Default::default()
                };
                let made = jetstream.create_object_store(config).await;
                made.map_err(|why| {
                    format!("{link} cannot open or make the bucket `{bucket}`: {why}")
                })?
            }
        };
        let chunk_size = Some(CHUNK.min(jetstream.client().max_payload()).max(1));
        let object = ObjectMetadata { name: name.clone(), chunk_size, ..Default::default() };
        match timeout(TRANSFER_TIME.0, store.put(object, &mut bytes)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(why)) => Err(format!("{link} did not take it: {why}")),
            Err(_) => Err(format!("{link} did not take it in {TRANSFER_TIME}")),
        }
    }

    fn listing_subject(&self) -> String {
        format!("$O.{}.M.{}", self.object.bucket, URL_SAFE.encode(&self.object.name))
    }

    async fn stream(&self) -> Result<Stream<()>, Absence> {
        let jetstream = self.link.jetstream().await.map_err(Absence::Away)?;
        let stream = jetstream.get_stream_no_info(format!("OBJ_{}", self.object.bucket)).await;
        stream.map_err(|why| Absence::Away(why.to_string()))
    }

    /// `None` if there is no such message, or no such bucket.
    async fn request<T>(
        &self,
        asked: impl Future<Output = Result<T, RawMessageError>>,
    ) -> Result<Option<T>, Absence> {
        let late = |_| self.away(format_args!("did not answer in {REQUEST_TIME}"));
        let error = match timeout(REQUEST_TIME.0, asked).await.map_err(late)? {
            Ok(answer) => return Ok(Some(answer)),
            Err(error) => error,
        };
        match error.kind() {
            RawMessageErrorKind::NoMessageFound => Ok(None),
            RawMessageErrorKind::JetStream(why)
                if why.error_code() == ErrorCode::STREAM_NOT_FOUND =>
            {
                Ok(None)
            }
            RawMessageErrorKind::InvalidSubject => {
                Err(Absence::Unfit("the store's record of it is damaged".into()))
            }
            _ => {
                let cause = std::error::Error::source(&error).unwrap_or(&error);
                Err(self.away(format_args!("cannot read its store: {cause}")))
            }
        }
    }

    fn away(&self, why: fmt::Arguments<'_>) -> Absence {
        Absence::Away(format!("{} {why}", self.link))
    }
}
