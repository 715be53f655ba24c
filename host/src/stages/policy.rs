//! `policy`: has each named policy judge the invocation, and stops it if any blocks.

mod cedar;
mod code;
mod definition;
mod hierarchy;
mod request;
mod ruling;

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};
use smol_str::SmolStr;

pub(crate) use definition::{Definition, Native};

use super::{Build, Built, Site, built, parameters};
use crate::pipeline::invocation::{Decision, Fault, Judgement, Stopped, Ulid};
use crate::pipeline::{Context, Failure, Stage, Verdict};
use crate::settings::{List, Name};
use cedar::Cedar;
use code::Code;
use request::{Calendar, Question};
use ruling::Ruling;

/// The names of the policies that judge the action, each defined under `[policies]`.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
#[schemars(rename = "Policies")]
pub(crate) struct Settings(List<Name>);

impl Settings {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.0.iter().map(|name| name.0.as_str())
    }
}

impl Build for Settings {
    fn build(&self, site: &mut dyn Site) -> Built {
        let policy =
            |name| Policy::new(name, site).map_err(|why| format!("policy `{name}`: {why}"));
        let policies: Vec<_> = self.names().map(policy).collect::<Result<_, _>>()?;
        if policies.is_empty() {
            Ok(None)
        } else {
            built(Policies { policies, calendar: Calendar::default() })
        }
    }
}

struct Policies {
    policies: Vec<Policy>,
    calendar: Calendar,
}

impl Stage for Policies {
    fn process(&mut self, cx: &mut Context<'_>) -> Verdict {
        self.judge(cx).unwrap_or_else(|verdict| verdict)
    }
}

impl Policies {
    /// All of them run even after a block, so that the record has every objection.
    fn judge(&mut self, cx: &mut Context<'_>) -> Result<Verdict, Verdict> {
        let parameters = parameters::parsed(cx)?;
        let record = &cx.underway()?.record;
        let (actor, action) = (record.facts.actor.clone(), record.action.clone());
        let actor = actor.ok_or_else(|| Verdict::fail("`auth` has not named a client"))?;
        let mut question = Question::new(actor, action, parameters, cx.now(), &mut self.calendar);
        let mut blocks = Vec::new();
        for policy in &mut self.policies {
            let ruling = policy.rule(&mut question, cx)?;
            let (id, reason) = (Ulid::new(Ulid::POLICY, &cx.env().clock), ruling.reason());
            let Ruling { decision, reasons, evidence, .. } = ruling;
            let (name, version) = (policy.name.clone(), policy.version.clone());
            let facts = &mut cx.underway()?.record.facts;
            match (decision, &reason) {
                (Decision::Block, Some(why)) => blocks.push(format!("policy `{name}`: {why}")),
                (Decision::Block, None) => blocks.push(format!("policy `{name}`")),
                (Decision::Warn | Decision::Pass, _) => facts.warnings.extend(reasons),
            }
            facts.policies.push(Judgement { id, name, version, decision, reason, evidence });
        }
        if blocks.is_empty() {
            return Ok(Verdict::Continue);
        }
        Ok(cx.refuse(Stopped::new(Fault::Blocked, "blocked_by_policy", blocks.join("; "))))
    }
}

#[derive(Default)]
struct Policy {
    name: SmolStr,
    version: Option<SmolStr>,
    data: Option<Arc<Cedar>>,
    code: Option<Code>,
    /// The decisions of the data upon which the code has the last word.
    trigger: Vec<Decision>,
}

impl Policy {
    fn new(name: &str, site: &mut dyn Site) -> Result<Self, String> {
        let Some(definition) = site.governance().policies.get(name).cloned() else {
            return Ok(Self { name: name.into(), ..Self::default() });
        };
        Ok(Self {
            name: name.into(),
            version: Some(definition.version().into()),
            data: definition.data()?,
            code: Code::new(name, &definition, site)?,
            trigger: definition.trigger().to_vec(),
        })
    }

    /// It fails only if it is to be asked again.
    fn rule(
        &mut self,
        question: &mut Question<'_>,
        cx: &mut Context<'_>,
    ) -> Result<Ruling, Failure> {
        let data = self.data.as_ref().map(|cedar| cedar.rule(question));
        let mut ask_code = |data| match &mut self.code {
            Some(code) => code.rule(&self.name, data, cx),
            None => Ok(Ruling::missing()),
        };
        Ok(match data {
            None => ask_code(None)?,
            Some(data) if self.trigger.is_empty() => data,
            Some(data) if !data.broken && self.trigger.contains(&data.decision) => {
                let code = ask_code(Some(&data))?;
                Ruling { evidence: hybrid(&data, Some(&code)), ..code }
            }
            Some(data) => Ruling { evidence: hybrid(&data, None), ..data },
        })
    }
}

fn hybrid(data: &Ruling, code: Option<&Ruling>) -> Value {
    let (data, triggered, code) = (data.as_part(), code.is_some(), code.map(Ruling::as_part));
    json!({ "kind": "hybrid", "data": data, "triggered": triggered, "code": code })
}
