//! `dedupe`: drops what this pipeline has already taken.

mod fleet;
mod sharing;

use std::time::Duration;

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use fleet::Fleet;
pub(crate) use sharing::Sharing;

use super::{Build, Built, Site, built};
use crate::connectors::nats::Claim;
use crate::ledger::{IdMarks, Ledger};
use crate::message::format_timestamp;
use crate::pipeline::{Context, Failure, Key, Reason, Space, Stage, StorageResult, Verdict, Write};
use crate::settings::{Off, Period, ShortOr};

const DEFAULT_WINDOW: Period = Period::secs(7 * 86_400);
/// A longer content key is marked by its hash.
const LONGEST_KEY: usize = 128;

pub(crate) type Settings = ShortOr<Off, Dedupe>;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Dedupe {
    /// What makes a duplicate.
    by: By,
    /// How long it is remembered. By content key this is the keys' window, and ids have 7 days.
    window: Period,
    /// Whether nodes share their marks, in a key-value bucket of NATS JetStream.
    pub shared: Sharing,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum By {
    /// The id.
    Id,
    /// The content key, or the id.
    ContentKey,
}

impl Default for Dedupe {
    fn default() -> Self {
        Self { by: By::Id, window: DEFAULT_WINDOW, shared: Sharing::default() }
    }
}

impl Dedupe {
    fn id_window(&self) -> Period {
        if self.by == By::Id { self.window } else { DEFAULT_WINDOW }
    }
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::Long(Dedupe::default()))
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let Self::Long(settings) = self else { return Ok(None) };
        let marks = Marks::open(settings, site.ledger(), &site.env().pipeline, site.stage());
        let marks = marks.map_err(|error| error.to_string())?;
        built(Marks { fleet: Fleet::join(settings, site), ..marks })
    }
}

struct Marks {
    ids: IdMarks,
    id_window: Period,
    keys: Option<(Space, Period)>,
    /// Is asked only about what the ledger's marks do not know.
    fleet: Option<Fleet>,
}

/// The error is the verdict that stops the message.
type Checked<T = ()> = Result<T, Verdict>;

impl Marks {
    fn open(
        settings: &Dedupe,
        ledger: &Ledger,
        pipeline: &str,
        stage: &str,
    ) -> StorageResult<Self> {
        let keys = match settings.by {
            By::Id => None,
            By::ContentKey => Some((ledger.content_key_space(pipeline, stage)?, settings.window)),
        };
        let id_window = settings.id_window();
        let ids = ledger.id_marks(pipeline, stage, id_window.0)?;
        Ok(Self { ids, id_window, keys, fleet: None })
    }

    /// Marks the id, and gives the claim on it if marks are shared.
    fn check_id(&self, cx: &mut Context<'_>, now: u64) -> Checked<Option<Claim>> {
        // Raw input that has met no `id` stage cannot have been seen under its id.
        if !cx.has_id() {
            return Ok(None);
        }
        let mut key = Key::from_slice(&cx.timestamp().to_be_bytes());
        key.extend_from_slice(&cx.id().0);
        let known = cx.read(self.ids.space, &key).is_some();
        // After the read, so that a prune in between cannot pass for a new id.
        self.check_date(cx, now, self.ids.horizon(now))?;
        let duplicate = || Verdict::drop("duplicate_id");
        if known {
            return Err(duplicate());
        }
        let mut claim = None;
        if let Some(fleet) = &self.fleet {
            claim = Some(fleet.claim_id(cx)?.ok_or_else(duplicate)?);
            // The bucket may have forgotten it, before the wait or during it.
            let now = cx.now();
            self.check_date(cx, now, self.ids.horizon(now).max(fleet.horizon()))?;
        }
        cx.write(Write { space: self.ids.space, key, value: Some(Bytes::new()), expires: None });
        Ok(claim)
    }

    fn check_date(&self, cx: &Context<'_>, now: u64, horizon: u64) -> Checked {
        let time = cx.timestamp();
        let untimely = |reason, why: String| {
            let detail = format_args!("it is dated {}, {why}", format_timestamp(time));
            Err(Failure::new(reason, detail).into())
        };
        let replayed = || cx.meta("host.replayed").is_some();
        if time < horizon && !replayed() {
            let horizon = format_timestamp(horizon);
            return untimely(Reason::TooOld, format!("and ids are remembered only from {horizon}"));
        }
        if time >= now.saturating_add(self.id_window.nanos()) && !replayed() {
            let ahead = Period(Duration::from_secs((time - now) / 1_000_000_000));
            return untimely(
                Reason::TooNew,
                format!("which is {ahead} ahead of this node's clock"),
            );
        }
        Ok(())
    }

    fn check_content(&self, cx: &mut Context<'_>, mut now: u64) -> Checked {
        let (Some((space, window)), Some(key)) = (self.keys, cx.content_key()) else {
            return Ok(());
        };
        let key = match key.len() {
            ..=LONGEST_KEY => Key::from(key.as_bytes()),
            // No UTF-8 holds this byte, so a hash never equals a short key.
            _ => [0xff].into_iter().chain(Sha256::digest(key)).collect(),
        };
        let duplicate = || Verdict::drop("duplicate_content");
        if cx.read(space, &key).is_some() {
            return Err(duplicate());
        }
        if let Some(fleet) = &self.fleet {
            let mut claim = fleet.claim_content(cx)?.ok_or_else(duplicate)?;
            now = cx.now();
            claim.expires = Some(now.saturating_add(window.nanos()));
            cx.pledge(claim);
        }
        let expires = Some(now.saturating_add(window.nanos()));
        cx.write(Write { space, key, value: Some(Bytes::new()), expires });
        Ok(())
    }
}

impl Stage for Marks {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let now = cx.now();
        let claim = match self.check_id(cx, now) {
            Ok(claim) => claim,
            Err(verdict) => return verdict,
        };
        let verdict = self.check_content(cx, now).err().unwrap_or(Verdict::Continue);
        // A call that fails leaves no mark, and may be tried again.
        if let Some(claim) = claim.filter(|_| verdict.failure().is_none() && cx.check().is_ok()) {
            cx.pledge(claim);
        }
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Clock;
    use crate::{Harness, Message};

    const HOUR: u64 = 3_600_000_000_000;

    fn dedupe(by: By) -> Harness {
        let ledger = Ledger::temporary(Default::default()).unwrap();
        Harness::new(
            Marks::open(
                &Dedupe { by, window: Period::secs(3600), ..Dedupe::default() },
                &ledger,
                "p",
                "dedupe",
            )
            .unwrap(),
        )
    }

    fn judge(stage: &mut Harness, time: u64, key: &str) -> Option<String> {
        let mut message = Message::new("k", "").with_content_key(key);
        message.stamp(&"edge".into(), time);
        stage.process(message).verdict.reason().map(String::from)
    }

    #[test]
    fn an_id_is_known_for_its_window_and_cannot_be_checked_outside_it() {
        let (now, stage) = (Clock::default().now(), &mut dedupe(By::Id));
        assert_eq!(judge(stage, now, "a"), None);
        assert_eq!(judge(stage, now + 1, "a"), None);
        assert_eq!(judge(stage, now, "a").unwrap(), "duplicate_id");
        assert_eq!(judge(stage, now + 2 * HOUR, "").unwrap(), "too_new");
        stage.advance(Duration::from_secs(7200));
        assert_eq!(judge(stage, now, "a").unwrap(), "too_old");
    }

    #[test]
    fn a_duplicate_does_not_extend_the_window_of_its_content_key() {
        for key in ["short".to_owned(), "long".repeat(100)] {
            let (now, stage) = (Clock::default().now(), &mut dedupe(By::ContentKey));
            assert_eq!(judge(stage, now, &key), None);
            stage.advance(Duration::from_secs(3000));
            assert_eq!(judge(stage, now + 1, &key).unwrap(), "duplicate_content");
            stage.advance(Duration::from_secs(700));
            assert_eq!(judge(stage, now, &key).unwrap(), "duplicate_id");
            assert_eq!(judge(stage, now + 2, &key), None);
        }
    }
}
