//! `transition`: lets the handler run only for a legal move of an entity in a state machine.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::parameters::{self, invalid};
use super::{Build, Built, Site, built};
use crate::message::{Message, Place, Template};
use crate::pipeline::invocation::{Fault, Move, Stopped};
use crate::pipeline::{Context, Space, Stage, Verdict, Write, clip};
use crate::settings::{List, Name};

const MAX_ENTITY: usize = 1024;

/// The states of one sort of entity, and the moves between them.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Machine {
    /// The state of an entity that has never moved.
    pub initial: Name,
    /// The states that an entity may go to, by the state that it is in.
    pub moves: BTreeMap<Name, List<Name>>,
}

impl Machine {
    /// The states that some move leads to.
    pub fn targets(&self) -> BTreeSet<&str> {
        self.moves.values().flat_map(|to| &to.0).map(|state| state.0.as_str()).collect()
    }

    pub fn after(&self, state: &str) -> impl Iterator<Item = &str> {
        let moves = self.moves.iter().find(|(from, _)| from.0 == state);
        moves.into_iter().flat_map(|(_, to)| &to.0).map(|state| state.0.as_str())
    }

    fn has(&self, state: &str) -> bool {
        self.moves.iter().any(|(from, to)| from.0 == state || to.0.iter().any(|to| to.0 == state))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Transition")]
pub(crate) struct Settings {
    /// One of `[machines]`.
    machine: Name,
    /// The id of what moves: a template such as "{/loan_id}", or fixed text.
    pub entity: Template,
    /// The state that it moves to: a template, or fixed text.
    pub to: Template,
}

impl Settings {
    pub fn machine(&self) -> &str {
        &self.machine.0
    }
}

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        let name = self.machine();
        let machine = site.governance().machines.get(name).cloned();
        built(Transition {
            machine: machine.ok_or_else(|| format!("no machine `{name}`"))?,
            space: site.ledger().machine_space(name).map_err(|error| error.to_string())?,
            settings: self.clone(),
        })
    }
}

struct Transition {
    settings: Settings,
    machine: Machine,
    space: Space,
}

impl Stage for Transition {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.propose(cx).map_or_else(|verdict| verdict, |()| Verdict::Continue)
    }
}

impl Transition {
    /// `events` writes the move, in the same leg as this read. So no other comes between them.
    fn propose(&self, cx: &mut Context<'_>) -> Result<(), Verdict> {
        let parameters = parameters::parsed(cx)?;
        let (entity, to) = self.wanted(cx, &parameters).map_err(|why| cx.refuse(*why))?;
        // A tenant's name has no slash.
        let key = format!("{}/{entity}", cx.underway()?.record.tenant().unwrap_or_default());
        let stored = cx.read(self.space, key.as_bytes());
        cx.check()?;
        let from = stored
            .as_deref()
            .map_or(self.machine.initial.0.as_str().into(), String::from_utf8_lossy);
        if !self.machine.after(&from).any(|next| next == to) {
            let machine = self.settings.machine();
            let detail = format!("{machine} `{entity}` is `{from}`, and cannot become `{to}`");
            return Err(cx.refuse(Stopped::new(Fault::Conflict, "illegal_transition", detail)));
        }
        let message = cx.trusted().0;
        message.set_meta("host.entity", Some(&entity));
        message.set_meta("host.from-state", Some(&from));
        message.set_meta("host.to-state", Some(&to));
        let (underway, value) = (cx.underway()?, Some(Bytes::from(to.clone())));
        let key = key.as_bytes().into();
        underway.staged.push(Write { space: self.space, key, value, expires: None });
        let machine = self.settings.machine().into();
        let moved = Move { machine, entity, from: from.into(), to: to.into() };
        underway.record.facts.transition = Some(moved);
        Ok(())
    }

    /// The entity, and the state that it is to have.
    fn wanted(
        &self,
        message: &Message,
        parameters: &Value,
    ) -> Result<(String, String), Box<Stopped>> {
        let Settings { machine, entity, to } = &self.settings;
        let id = render(entity, message, parameters)?;
        if id.len() > MAX_ENTITY {
            return Err(unfit(entity, &format!("the entity's id is over {MAX_ENTITY} bytes")));
        }
        let state = render(to, message, parameters)?;
        if !self.machine.has(&state) {
            let why = format!("machine `{}` has no state {:?}", machine.0, clip(&state, 80));
            return Err(unfit(to, &why));
        }
        Ok((id, state))
    }
}

fn render(
    template: &Template,
    message: &Message,
    parameters: &Value,
) -> Result<String, Box<Stopped>> {
    for path in pointers(template) {
        let why = match parameters.pointer(path) {
            Some(value) if value.is_string() || value.is_i64() || value.is_u64() => continue,
            None | Some(Value::Null) => "it is missing",
            // A template keeps the spelling, so `7.0` would be a fresh entity beside `7`.
            Some(_) => "the value must be a string, or a whole number in digits alone",
        };
        return Err(invalid(Some(path.into()), &format!("`{path}`: {why}")).into());
    }
    // A value that stands alone cannot run into another, and so needs no encoding.
    let place = if template.texts().eq(["", ""]) { Place::Header } else { Place::Key };
    let text = template.render(message, place);
    text.map(String::from).map_err(|why| unfit(template, &why))
}

fn unfit(template: &Template, why: &str) -> Box<Stopped> {
    invalid(pointers(template).next().map(String::from), why).into()
}

fn pointers(template: &Template) -> impl Iterator<Item = &str> {
    template.fields().filter(|field| field.starts_with('/'))
}
