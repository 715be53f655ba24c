//! An invocation as JSON. Payloads that are JSON go in as they are spelt.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde::ser::{SerializeMap, Serializer};
use serde_json::{Value, json, value::RawValue};

use super::stop::censor;
use super::{AdapterCall, Event, Invocation, Judgement, Step};
use crate::message::format_timestamp;

/// How much a reader is shown.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Detail {
    Caller,
    /// Also the parameters, the evidence of policies, and the text of panics.
    Operator,
}

struct Report<'r> {
    of: &'r Invocation,
    detail: Detail,
    provenance: Option<&'r Value>,
}

impl Invocation {
    /// On one line.
    pub(crate) fn to_json(&self, detail: Detail, provenance: Option<&Value>) -> String {
        let report = Report { of: self, detail, provenance };
        let json = serde_json::to_string(&report).expect("its keys are strings");
        // In JSON a line break can only stand between tokens.
        if json.contains(['\n', '\r']) { json.replace(['\n', '\r'], " ") } else { json }
    }
}

/// The answer that a caller gets over HTTP. It is for `serde_json` alone, as a result that is JSON
/// goes in as it was written.
impl Serialize for Invocation {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        Report { of: self, detail: Detail::Caller, provenance: None }.serialize(out)
    }
}

impl Report<'_> {
    fn told<'t>(&self, reason: Option<&str>, text: &'t str) -> Cow<'t, str> {
        match self.detail {
            Detail::Caller => censor(reason, text),
            Detail::Operator => text.into(),
        }
    }

    fn step(&self, step: &Step) -> Option<Step> {
        let mut step = step.shown()?;
        let undo = step.undo.as_mut().map(|undo| &mut undo.run);
        for run in [&mut step.run].into_iter().chain(undo) {
            run.detail = run.detail.take().map(|it| self.told(run.reason.as_deref(), &it).into());
        }
        Some(step)
    }
}

impl Serialize for Report<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let (of, facts) = (self.of, &self.of.facts);
        let mut out = out.serialize_map(None)?;
        out.serialize_entry("id", &of.id)?;
        out.serialize_entry("status", &of.status)?;
        match if self.detail == Detail::Operator { of.result.as_deref() } else { of.result() } {
            Some(result) => put_bytes(&mut out, "result", result)?,
            None => out.serialize_entry("result", &())?,
        }
        out.serialize_entry("action", &of.action)?;
        if let Some(stopped) = &facts.stopped {
            out.serialize_entry("stage", &stopped.stage)?;
            out.serialize_entry("reason", &stopped.reason)?;
            let detail = of.detail().map(|it| self.told(of.reason(), it));
            out.serialize_entry("detail", &detail)?;
            put_some(&mut out, "path", &stopped.path)?;
        }
        let Some((id, actor)) = of.id.zip(facts.actor.as_ref()) else { return out.end() };
        out.serialize_entry("tenant", &actor.tenant)?;
        out.serialize_entry("client", &actor.client)?;
        out.serialize_entry("actor_type", &actor.actor_type)?;
        out.serialize_entry("correlation_id", &facts.correlation_id)?;
        out.serialize_entry("trace_id", &facts.trace_id)?;
        put_some(&mut out, "parent", &facts.parent)?;
        out.serialize_entry("created", &format_timestamp(id.stamp()))?;
        out.serialize_entry("ended", &facts.ended.map(format_timestamp))?;
        let warnings = facts.warnings.iter().map(|it| self.told(None, it));
        out.serialize_entry("warnings", &Vec::from_iter(warnings))?;
        if self.detail == Detail::Operator {
            put_some(&mut out, "idempotency_key", &facts.idempotency_key)?;
            put_bytes(&mut out, "parameters", &of.parameters)?;
            out.serialize_entry("policies", &facts.policies)?;
        } else {
            out.serialize_entry("policies", &Vec::from_iter(facts.policies.iter().map(in_brief)))?;
        }
        put_some(&mut out, "transition", &facts.transition)?;
        out.serialize_entry("events", &of.events)?;
        let steps: Vec<_> = facts.steps.iter().filter_map(|it| self.step(it)).collect();
        let adapters: Vec<_> = facts.adapters.iter().map(AdapterCall::shown).collect();
        put_some(&mut out, "steps", &Some(steps).filter(|it| !it.is_empty()))?;
        put_some(&mut out, "adapters", &Some(adapters).filter(|it| !it.is_empty()))?;
        let cost = |price| json!({ "fuel": facts.fuel, "seconds": facts.nanos as f64 / 1e9, "price": price as f64 / 1e6 });
        put_some(&mut out, "cost", &facts.price.map(cost))?;
        put_some(&mut out, "provenance", &self.provenance)?;
        out.end()
    }
}

impl Serialize for Event {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut out = out.serialize_map(None)?;
        out.serialize_entry("id", &self.id)?;
        out.serialize_entry("kind", &self.kind)?;
        put_bytes(&mut out, "payload", &self.payload)?;
        out.end()
    }
}

fn in_brief(judgement: &Judgement) -> Judgement {
    let Judgement { id, name, version, decision, reason, .. } = judgement;
    let (name, version, reason) = (name.clone(), version.clone(), reason.clone());
    Judgement { id: *id, name, version, decision: *decision, reason, evidence: Value::Null }
}

fn put_some<M: SerializeMap>(
    out: &mut M,
    key: &str,
    value: &Option<impl Serialize>,
) -> Result<(), M::Error> {
    value.iter().try_for_each(|value| out.serialize_entry(key, value))
}

/// JSON as it is, other text as a string, and anything else under `KEY_base64`.
fn put_bytes<M: SerializeMap>(out: &mut M, key: &str, bytes: &[u8]) -> Result<(), M::Error> {
    match str::from_utf8(bytes).map(|text| serde_json::from_str::<&RawValue>(text).or(Err(text))) {
        Ok(Ok(json)) => out.serialize_entry(key, json),
        Ok(Err(text)) => out.serialize_entry(key, text),
        Err(_) => {
            out.serialize_entry(key, &())?;
            out.serialize_entry(&format!("{key}_base64"), &BASE64_STANDARD.encode(bytes))
        }
    }
}
