//! `dedupe`: drops what this pipeline has already taken.

use std::time::Duration;

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::{Build, Built, Site, built};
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
        Self { by: By::Id, window: DEFAULT_WINDOW }
    }
}

impl Build for Settings {
    fn unconfigured() -> Option<Self> {
        Some(Self::Long(Dedupe::default()))
    }

    fn build(&self, site: &mut dyn Site) -> Built {
        let Self::Long(settings) = self else { return Ok(None) };
        let marks = Marks::open(settings, site.ledger(), &site.env().pipeline, site.stage());
        built(marks.map_err(|error| error.to_string())?)
    }
}

struct Marks {
    ids: IdMarks,
    id_window: Period,
    keys: Option<(Space, Period)>,
}

impl Marks {
    fn open(
        settings: &Dedupe,
        ledger: &Ledger,
        pipeline: &str,
        stage: &str,
    ) -> StorageResult<Self> {
        let (id_window, keys) = match settings.by {
            By::Id => (settings.window, None),
            By::ContentKey => (
                DEFAULT_WINDOW,
                Some((ledger.content_key_space(pipeline, stage)?, settings.window)),
            ),
        };
        Ok(Self { ids: ledger.id_marks(pipeline, stage, id_window.0)?, id_window, keys })
    }

    fn check_id(&self, cx: &mut Context<'_>, now: u64) -> Verdict {
        let time = cx.timestamp();
        let mut key = Key::from_slice(&time.to_be_bytes());
        key.extend_from_slice(&cx.id().0);
        let known = cx.read(self.ids.space, &key).is_some();
        // After the read, so that a prune in between cannot pass for a new id.
        let horizon = self.ids.horizon(now);
        let untimely = |reason, why: String| {
            Failure::new(reason, format_args!("it is dated {}, {why}", format_timestamp(time)))
                .into()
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
        if known {
            return Verdict::drop("duplicate_id");
        }
        cx.write(Write { space: self.ids.space, key, value: Some(Bytes::new()), expires: None });
        Verdict::Continue
    }
}

impl Stage for Marks {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        let now = cx.now();
        // Raw input that has met no `id` stage cannot have been seen under its id.
        let verdict = if cx.has_id() { self.check_id(cx, now) } else { Verdict::Continue };
        let (Verdict::Continue, Some((space, window)), Some(key)) =
            (&verdict, self.keys, cx.content_key())
        else {
            return verdict;
        };
        let key = match key.len() {
            ..=LONGEST_KEY => Key::from(key.as_bytes()),
            // No UTF-8 holds this byte, so a hash never equals a short key.
            _ => [0xff].into_iter().chain(Sha256::digest(key)).collect(),
        };
        if cx.read(space, &key).is_some() {
            return Verdict::drop("duplicate_content");
        }
        let expires = Some(now.saturating_add(window.nanos()));
        cx.write(Write { space, key, value: Some(Bytes::new()), expires });
        Verdict::Continue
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
            Marks::open(&Dedupe { by, window: Period::secs(3600) }, &ledger, "p", "dedupe")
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
