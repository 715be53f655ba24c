//! Which changes to a pipeline's order are safe. The config and the library both place
//! stages through these, and a refused change leaves the pipeline as it was.

use super::plan::{Entry, PipelinePlan};
use crate::pipeline::{INPUT, MAX_STAGES, Misplaced};
use crate::settings::{Name, suggest};

const IRREPLACEABLE: &[&str] = &["id", "sign", "auth", "permit", "record", "policy", "events"];
const IRREMOVABLE: &[&str] =
    &["id", "sign", "verify", "dedupe", "auth", "permit", "record", "policy", "invoke", "events"];

const CLOSERS: &[&str] = &["provenance", "cost", "observe"];
const BEFORE_HANDLER: &str = "the handler would run before the action is allowed";
const UNFINISHED: &str = "the record would be closed before the work is done";

/// The first of each row must come before the others, and why.
const ORDER: &[(&str, &[&str], &str)] = &[
    ("id", &["sign"], "a new id would void the signature"),
    ("content-key", &["sign"], "the content key is signed"),
    ("sign", &["gossip", "transport"], "envelopes would leave unsigned"),
    ("verify", &["dedupe"], "a forged copy could shadow the real message"),
    ("verify", &["store", "gossip", "transport", "notify"], "forged messages would be passed on"),
    ("auth", &["permit", "record"], "there would be no client to go by"),
    (
        "record",
        &["validate", "policy", "transition", "invoke"],
        "what is judged must be what is recorded",
    ),
    ("rate-limit", &["invoke"], BEFORE_HANDLER),
    ("permit", &["record", "invoke"], "what is recorded counts as permitted, even after a reload"),
    ("validate", &["invoke"], BEFORE_HANDLER),
    ("policy", &["invoke"], BEFORE_HANDLER),
    ("transition", &["invoke"], BEFORE_HANDLER),
    ("invoke", &["events"], "there would be nothing to apply"),
    (
        "events",
        &["adapters", "id", "content-key", "sign", "store", "gossip", "transport", "notify"],
        "it would tell of a change that may not be applied",
    ),
    ("events", CLOSERS, UNFINISHED),
    ("adapters", CLOSERS, UNFINISHED),
];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Place {
    Before(String),
    After(String),
    Replace(String),
    /// Last, but before `notify`.
    End,
}

impl PipelinePlan {
    pub fn place(&mut self, place: &Place, name: &str, mut entry: Entry) -> Result<(), String> {
        Name::try_from(name.to_owned())?;
        if name == INPUT {
            return Err(format!(
                "`{INPUT}` cannot name a stage: outcomes use it for what happens before the first"
            ));
        }
        if self.stages.names().count() >= MAX_STAGES && !matches!(place, Place::Replace(_)) {
            return Err(too_many_stages());
        }
        let placed = match place {
            Place::Before(anchor) => self.stages.insert_before(&self.resolve(anchor), name, entry),
            Place::After(anchor) => self.stages.insert_after(&self.resolve(anchor), name, entry),
            Place::Replace(old) => {
                let role = self.stages.get(old).map_err(|error| self.explain(error))?.role;
                if let Some(role) = role.filter(|role| IRREPLACEABLE.contains(role)) {
                    return Err(format!("`{role}` cannot be replaced{}", how_to_turn_off(role)));
                }
                if let Some(role) = role.filter(|role| IRREMOVABLE.contains(role)) {
                    if entry.role.is_some_and(|own| own != role) {
                        return Err(format!(
                            "another built-in cannot stand in for `{role}`{}",
                            how_to_turn_off(role)
                        ));
                    }
                    if entry.kinds.is_some() {
                        return Err(format!("with `kinds`, other kinds would slip past `{role}`"));
                    }
                }
                entry.role = entry.role.or(role);
                self.stages.replace(old, name, entry)
            }
            Place::End => match self.stages.position(&self.resolve("notify")) {
                Ok(_) => self.stages.insert_before(&self.resolve("notify"), name, entry),
                Err(_) => self.stages.push(name, entry),
            },
        };
        placed.map_err(|error| self.explain(error))
    }

    pub fn remove(&mut self, name: &str) -> Result<(), String> {
        let entry = self.stages.get(name).map_err(|error| self.explain(error))?;
        if let Some(role) = entry.role.filter(|role| IRREMOVABLE.contains(role)) {
            return Err(format!("`{role}` cannot be removed{}", how_to_turn_off(role)));
        }
        self.stages.remove(name).map(drop).map_err(|error| self.explain(error))
    }

    /// Each unsafe pair: the stage that comes too early, the one that it must follow, and why.
    pub fn unsafe_order(&self) -> Vec<(&str, &str, String)> {
        let stages: Vec<_> =
            self.stages.iter().filter_map(|(name, entry)| Some((name, entry.role?))).collect();
        let mut faults = Vec::new();
        for (at, &(early, role)) in stages.iter().enumerate() {
            for &(late, later_role) in &stages[at + 1..] {
                let broken = ORDER
                    .iter()
                    .find(|(first, others, _)| *first == later_role && others.contains(&role));
                faults.extend(broken.map(|(.., why)| {
                    (
                        early,
                        late,
                        format!(
                            "in pipeline `{}`, `{early}` cannot come before `{late}`: {why}",
                            self.name
                        ),
                    )
                }));
            }
            if role == "sign" && !stages.iter().any(|(_, role)| *role == "id") {
                faults.push((early, early, format!("`{early}` needs an `id` stage before it")));
            }
        }
        faults
    }

    /// A built-in's name goes on naming its place when another stage stands in for it.
    fn resolve(&self, anchor: &str) -> String {
        let stand_in = self.stages.iter().find(|(_, entry)| entry.role == Some(anchor));
        stand_in
            .filter(|_| self.stages.get(anchor).is_err())
            .map_or(anchor, |(name, _)| name)
            .into()
    }

    fn explain(&self, error: Misplaced) -> String {
        let pipeline = &self.name;
        match error {
            Misplaced::Unknown(name) => {
                format!(
                    "no stage `{name}` in pipeline `{pipeline}`{}",
                    suggest(&name, self.stages.names())
                )
            }
            Misplaced::Duplicate(name) => {
                format!("pipeline `{pipeline}` already has a stage `{name}`")
            }
        }
    }
}

pub(super) fn too_many_stages() -> String {
    format!("a pipeline has at most {MAX_STAGES} stages; send on to another for more")
}

fn how_to_turn_off(role: &str) -> String {
    match role {
        "sign" | "verify" | "dedupe" => format!("; to turn it off, set `{role} = \"none\"`"),
        "policy" => "; name your stage in `[policies.NAME]`, and that in `policy`".into(),
        _ => String::new(),
    }
}
