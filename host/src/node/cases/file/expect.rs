//! What a step expects. Whatever is `None` is not compared.

use serde::Deserialize;

use super::{Action, Fields, Table, refuse, value};
use crate::config::Spot;
use crate::settings::List;

const OUTCOME_KEYS: [&str; 5] = ["verdict", "reason", "detail", "stage", "warnings"];
const STEP_KEYS: [&str; 5] = ["children", "children-sha256", "sent", "logs", "state"];

#[derive(Default)]
pub(crate) struct Expect {
    pub own: Wanted,
    pub children: Option<Vec<Wanted>>,
    /// As a recording has it.
    pub children_sha256: Option<String>,
    pub sent: Option<Vec<Wanted>>,
    pub logs: Option<Vec<String>>,
    pub state: Option<Table>,
}

/// Of one message: the step's own, a child, or a copy that is sent.
#[derive(Default)]
pub(crate) struct Wanted {
    pub fields: Fields,
    pub verdict: Option<&'static str>,
    pub reason: Option<String>,
    pub detail: Option<Vec<String>>,
    pub stage: Option<String>,
    pub warnings: Option<Vec<String>>,
    pub to: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Word {
    Continue,
    Drop,
    Fail,
}

impl Expect {
    pub(super) fn read(spot: &Spot<'_>, action: &Action, is_pipeline: bool) -> Self {
        if !is_pipeline {
            refuse(spot, &["stage", "sent"], "is for the cases of a `pipeline`");
        }
        let allowed: &[_] = match action {
            Action::Wait => &["state"],
            Action::Tick { .. } => &[&OUTCOME_KEYS[..], &STEP_KEYS].concat(),
            _ => &spot.keys(),
        };
        let own = Wanted::read(spot, &[&OUTCOME_KEYS[..], &STEP_KEYS].concat());
        let idle = Vec::from_iter(spot.keys().into_iter().filter(|key| !allowed.contains(key)));
        refuse(spot, &idle, "is about a message, and this step gives none");
        let messages = |key, keys: &[&str]| {
            let one = |item: &Spot<'_>| match item.as_str() {
                Some(payload) => Wanted::of_payload(payload),
                None => Wanted::read(item, keys),
            };
            Some(spot.get(key)?.items().iter().map(one).collect())
        };
        Self {
            own,
            children: messages("children", &OUTCOME_KEYS),
            children_sha256: value(spot, "children-sha256"),
            sent: messages("sent", &["to"]),
            logs: texts(spot, "logs"),
            state: value(spot, "state"),
        }
    }
}

impl Wanted {
    fn of_payload(payload: &str) -> Self {
        let mut wanted = Self::default();
        wanted.fields.payload = Some(payload.into());
        wanted
    }

    /// `keys` are those that it may have beside a message's.
    fn read(spot: &Spot<'_>, keys: &[&str]) -> Self {
        Self {
            fields: Fields::read(spot, keys).unwrap_or_default(),
            verdict: value(spot, "verdict").map(|word| match word {
                Word::Continue => "continue",
                Word::Drop => "drop",
                Word::Fail => "fail",
            }),
            reason: value(spot, "reason"),
            detail: texts(spot, "detail"),
            stage: value(spot, "stage"),
            warnings: texts(spot, "warnings"),
            to: value(spot, "to"),
        }
    }
}

fn texts(table: &Spot<'_>, key: &str) -> Option<Vec<String>> {
    value(table, key).map(|list: List<String>| list.0)
}
