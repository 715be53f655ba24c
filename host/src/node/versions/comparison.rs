//! How a candidate has fared beside the live stage.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};

use crate::message::Message;
use crate::pipeline::{Account, Verdict};
use crate::settings::Sha256Hex;

const MAX_SAMPLES: usize = 5;
const MAX_EXCERPT: usize = 200;

/// One stage's part in a call.
pub(super) struct Side {
    pub account: Account,
    pub fuel: u64,
}

pub(super) struct Comparison {
    candidate: Sha256Hex,
    /// Outside the lock, so that the live stage never waits for a thread of low priority.
    skipped: AtomicU64,
    score: Mutex<Score>,
}

#[derive(Clone, Default)]
struct Score {
    compared: u64,
    disagreed: u64,
    /// Of the live stage, and of the candidate.
    fuel: [u128; 2],
    /// The latest disagreements.
    samples: VecDeque<Sample>,
}

#[derive(Clone, Serialize)]
struct Sample {
    /// A tick has neither this nor a payload.
    id: Option<String>,
    payload: Option<String>,
    differs: Vec<&'static str>,
    live: Deed,
    shadow: Deed,
}

#[derive(Clone, Serialize)]
struct Deed {
    outcome: &'static str,
    reason: Option<String>,
    detail: Option<String>,
    /// What it passed on.
    payload: Option<String>,
    children: usize,
}

impl Comparison {
    pub fn new(candidate: Sha256Hex) -> Self {
        Self { candidate, skipped: 0.into(), score: Mutex::default() }
    }

    pub fn skip(&self) {
        self.skipped.fetch_add(1, Relaxed);
    }

    /// `message` is what both were given, unless the call was a tick.
    pub fn add(&self, message: Option<&Message>, live: &Side, shadow: &Side) {
        let differs = differences(&live.account, &shadow.account, message.is_some());
        let sample = (!differs.is_empty()).then(|| Sample {
            id: message.map(|message| message.id().to_string()),
            payload: message.map(|message| excerpt(message.payload())),
            differs,
            live: Deed::of(&live.account),
            shadow: Deed::of(&shadow.account),
        });
        let mut score = self.score.lock();
        score.compared += 1;
        score.fuel[0] += u128::from(live.fuel);
        score.fuel[1] += u128::from(shadow.fuel);
        if let Some(sample) = sample {
            score.disagreed += 1;
            if score.samples.len() == MAX_SAMPLES {
                score.samples.pop_front();
            }
            score.samples.push_back(sample);
        }
    }

    pub fn status(&self) -> Value {
        let score = self.score.lock().clone();
        let [live, shadow] = score.mean_fuel();
        json!({
            "sha256": self.candidate.to_string(),
            "compared": score.compared,
            "skipped": self.skipped.load(Relaxed),
            "disagreed": score.disagreed,
            "fuel": { "live": live, "shadow": shadow },
            "samples": score.samples,
        })
    }

    pub fn describe(&self) -> Vec<String> {
        let score = self.score.lock().clone();
        let (Score { compared, disagreed, .. }, skipped) = (&score, self.skipped.load(Relaxed));
        let mut lines = vec![format!(
            "shadow {:.12}: {compared} compared, {disagreed} disagreed, {skipped} skipped",
            self.candidate.to_string()
        )];
        if let [Some(live), Some(shadow)] = score.mean_fuel() {
            lines.push(format!("mean fuel: live {live}, shadow {shadow}"));
        }
        lines.extend(score.samples.iter().map(Sample::to_string));
        lines
    }
}

impl Score {
    fn mean_fuel(&self) -> [Option<u64>; 2] {
        self.fuel.map(|fuel| fuel.checked_div(self.compared.into()).map(|mean| mean as u64))
    }
}

fn differences(live: &Account, shadow: &Account, has_message: bool) -> Vec<&'static str> {
    let (one, other) = (&live.verdict, &shadow.verdict);
    let mut differs = Vec::new();
    if one.as_str() != other.as_str() {
        differs.push("outcome");
    } else if one.reason() != other.reason() {
        differs.push("reason");
    } else if *one == Verdict::Continue && has_message && !live.message.is(&shadow.message) {
        differs.extend(fields_apart(&live.message, &shadow.message));
        if live.message.content_key() != shadow.message.content_key() {
            differs.push("content-key");
        }
    }
    let mut pairs = live.children.iter().zip(&shadow.children);
    if live.child_count != shadow.child_count
        || !shadow.whole
        || pairs.any(|(one, other)| fields_apart(one, other).next().is_some())
    {
        differs.push("children");
    }
    differs
}

/// The content key is left out, as a child's may be derived from its id.
fn fields_apart(one: &Message, other: &Message) -> impl Iterator<Item = &'static str> {
    let fields = [
        ("payload", one.payload() == other.payload()),
        ("kind", one.kind() == other.kind()),
        ("version", one.version() == other.version()),
        ("to-id", one.to_id() == other.to_id()),
        ("in-reply-to", one.in_reply_to() == other.in_reply_to()),
        ("headers", one.headers().eq(other.headers())),
        ("metadata", one.metadata().eq(other.metadata())),
    ];
    fields.into_iter().filter_map(|(name, same)| (!same).then_some(name))
}

fn excerpt(bytes: impl AsRef<[u8]>) -> String {
    let bytes = bytes.as_ref();
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_EXCERPT)]);
    if bytes.len() > MAX_EXCERPT { format!("{start}...") } else { start.into() }
}

impl Deed {
    fn of(Account { verdict, message, child_count, .. }: &Account) -> Self {
        Self {
            outcome: verdict.as_str(),
            reason: verdict.reason().map(excerpt),
            detail: verdict.failure().map(|failure| excerpt(failure.detail())),
            payload: (*verdict == Verdict::Continue).then(|| excerpt(message.payload())),
            children: *child_count,
        }
    }
}

/// Text from a stage or a sender is quoted, so that it cannot steer a terminal.
impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.id.as_ref().zip(self.payload.as_ref()) {
            Some((id, payload)) => write!(f, "{id} {payload:?}")?,
            None => f.write_str("a tick")?,
        }
        write!(f, " differs in {}", self.differs.join(", "))?;
        for (side, deed) in [("live", &self.live), ("shadow", &self.shadow)] {
            write!(f, "; {side}: {}", deed.outcome)?;
            let payload = deed.payload.as_ref().filter(|_| self.differs.contains(&"payload"));
            for text in deed.reason.iter().chain(&deed.detail).chain(payload) {
                write!(f, " {text:?}")?;
            }
            if self.differs.contains(&"children") {
                write!(f, ", {} emitted", deed.children)?;
            }
        }
        Ok(())
    }
}
