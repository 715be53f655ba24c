//! How two outcomes of one message differ.

use std::collections::BTreeSet;

use serde::Serialize;

use super::Lane;
use crate::message::Message;
use crate::node::cases::compare::{NONE, contrasted, listed};
use crate::node::cases::{Observed, shown};
use crate::observe::recording::Ending;
use crate::pipeline::{Brood, Outcome};

/// What a message came to. A recording holds only the ending.
pub(super) struct Seen {
    pub ending: Ending,
    pub children: Option<Vec<Outcome>>,
    /// Where each copy would go.
    pub sent: Option<Vec<String>>,
}

/// A message whose outcome differs, or the ticks before it.
#[derive(Serialize)]
pub(crate) struct Finding {
    /// None for the closing ticks.
    pub line: Option<u64>,
    pub pipeline: String,
    pub capture: String,
    /// The weightiest of its changes.
    pub kind: String,
    /// These two are of the message as it was captured, and so None for ticks.
    pub id: Option<String>,
    pub payload: Option<String>,
    pub changes: Vec<Change>,
}

#[derive(Serialize)]
pub(crate) struct Change {
    pub key: String,
    pub before: String,
    pub after: String,
}

impl Finding {
    pub(super) fn new(lane: &Lane, line: Option<u64>, kind: String, changes: Vec<Change>) -> Self {
        let (pipeline, capture) = (lane.pipeline.clone(), lane.capture.clone());
        Self { line, pipeline, capture, kind, id: None, payload: None, changes }
    }

    pub(super) fn of(self, message: &Message) -> Self {
        Self { id: Some(message.id().to_string()), payload: Some(shown(message.payload())), ..self }
    }
}

impl Seen {
    pub fn of(Observed { outcome, children, sent }: Observed) -> Self {
        let brood = Brood::of(&children);
        let sent = Some(sent.into_iter().map(|(to, _)| to).collect());
        Self { ending: Ending::of(&outcome, &brood), children: Some(children), sent }
    }

    pub fn recorded(ending: Ending) -> Self {
        Self { ending, children: None, sent: None }
    }

    /// Their blank message is of no interest, and no tick is the same as an idle one.
    pub fn of_ticks(ticks: Option<Self>) -> Self {
        let mut seen = ticks.unwrap_or_else(|| {
            let ending = Ending {
                verdict: "continue",
                stage: None,
                reason: None,
                detail: None,
                payload: Default::default(),
                fields: Default::default(),
                children: 0,
                children_sha256: None,
            };
            Self { ending, children: Some(Vec::new()), sent: Some(Vec::new()) }
        });
        seen.ending.fields.clear();
        seen
    }

    fn verdict(&self) -> String {
        let Ending { verdict, stage, reason, detail, .. } = &self.ending;
        let why = reason.iter().chain(detail).map(|text| format!(": {text}"));
        let at = stage.iter().map(|stage| format!(" (at `{stage}`)"));
        shown(format!("{verdict}{}", String::from_iter(why.chain(at))).as_bytes())
    }

    fn brood(&self) -> String {
        let outline = |child: &Outcome| {
            let (kind, payload) = (child.message.kind().as_bytes(), child.message.payload());
            let stop =
                child.verdict.reason().map(|why| format!(" ({}: {why})", child.verdict.as_str()));
            format!("{} {}{}", shown(kind), shown(payload), stop.unwrap_or_default())
        };
        match (self.ending.children, &self.children) {
            (0, _) => NONE.into(),
            (count, Some(children)) => {
                format!("{count} in all\n{}", listed(children.iter().map(outline)))
            }
            (count, None) => format!("{count} in all\n(the recording has only their hash)"),
        }
    }
}

/// The kind of the difference and its parts, if there is one.
pub(super) fn contrast(before: &Seen, after: &Seen) -> Option<(String, Vec<Change>)> {
    let (old, new) = (&before.ending, &after.ending);
    let (mut first, mut changes) = (None, Vec::new());
    let mut differ = |kind: &str, key: &str, [before, after]: [String; 2]| {
        first.get_or_insert_with(|| kind.to_owned());
        changes.push(Change { key: key.into(), before, after });
    };
    let verdicts = || [before.verdict(), after.verdict()];
    if old.verdict != new.verdict {
        differ(&format!("{} to {}", old.verdict, new.verdict), "verdict", verdicts());
    } else if old.reason != new.reason {
        differ("another reason", "verdict", verdicts());
    } else if old.stage != new.stage {
        differ("another stage", "verdict", verdicts());
    } else if old.continues() {
        if old.payload != new.payload {
            differ("another payload", "payload", contrasted(&old.payload, &new.payload));
        }
        for name in BTreeSet::from_iter(old.fields.keys().chain(new.fields.keys())) {
            let values = [old.fields.get(name), new.fields.get(name)];
            if values[0] != values[1] {
                let show =
                    |value: Option<&String>| value.map_or(NONE.into(), |it| shown(it.as_bytes()));
                differ("other fields", &shown(name.as_bytes()), values.map(show));
            }
        }
    }
    if (old.children, &old.children_sha256) != (new.children, &new.children_sha256) {
        differ("other children", "children", [before.brood(), after.brood()]);
    }
    if let (Some(old), Some(new)) = (&before.sent, &after.sent)
        && old != new
    {
        differ("other destinations", "sent", [listed(old), listed(new)]);
    }
    first.map(|kind| (kind, changes))
}
