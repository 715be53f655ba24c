//! The JSON encoding of OTLP: ids are hex, 64-bit numbers are strings, and enums are numbers.

use std::fmt::Display;

use serde::{Serialize, Serializer, ser::SerializeMap};
use serde_json::json;

use super::Settings;
use super::spans::{Facts, Span};
use crate::pipeline::Descent;

const INTERNAL: u8 = 1;
const SERVER: u8 = 2;
const CONSUMER: u8 = 5;
const STATUS_ERROR: u8 = 2;

/// An `ExportTraceServiceRequest`.
pub(super) fn encode(settings: &Settings, spans: &[Span]) -> String {
    let resource = json!({ "attributes": Attributes(&[
        ("service.name", Some(&settings.service)),
        ("service.instance.id", Some(&settings.node)),
    ]) });
    let scope = json!({ "name": "stagehost", "version": env!("CARGO_PKG_VERSION") });
    let spans = serde_json::to_string(spans).expect("strings and numbers");
    format!(
        r#"{{"resourceSpans":[{{"resource":{resource},"scopeSpans":[{{"scope":{scope},"spans":{spans}}}]}}]}}"#
    )
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let Facts { outcome, reason, stopped_at, kind, message, invocation, .. } = &self.facts;
        let mut span = out.serialize_map(None)?;
        span.serialize_entry("traceId", &format_args!("{:032x}", self.trace))?;
        span.serialize_entry("spanId", &format_args!("{:016x}", self.id))?;
        if let Descent::Remote(parent) | Descent::Local(parent) = self.descent {
            span.serialize_entry("parentSpanId", &format_args!("{parent:016x}"))?;
        }
        if let Some(state) = &self.facts.state {
            span.serialize_entry("traceState", state)?;
        }
        span.serialize_entry("name", self.stage.as_ref().unwrap_or(&self.pipeline))?;
        let role = match self.descent {
            Descent::Local(_) => INTERNAL,
            _ if self.is_served => SERVER,
            _ => CONSUMER,
        };
        span.serialize_entry("kind", &role)?;
        span.serialize_entry("startTimeUnixNano", &format_args!("{}", self.start))?;
        // The system's clock can be set back.
        span.serialize_entry("endTimeUnixNano", &format_args!("{}", self.end.max(self.start)))?;
        let file = self.facts.file.map(hex::encode);
        let auth_trace = self.facts.auth_trace.map(|id| format!("{id:032x}"));
        let attributes = Attributes(&[
            ("stagehost.pipeline", Some(&self.pipeline)),
            ("stagehost.stage", shown(&self.stage)),
            ("stagehost.stage.sha256", shown(&file)),
            ("stagehost.outcome", Some(outcome)),
            ("stagehost.reason", shown(reason)),
            ("stagehost.stopped_at", shown(stopped_at)),
            ("stagehost.kind", Some(kind)),
            ("messaging.message.id", Some(message)),
            ("stagehost.invocation", shown(invocation)),
            ("stagehost.auth.trace_id", shown(&auth_trace)),
        ]);
        span.serialize_entry("attributes", &attributes)?;
        if self.facts.has_failed {
            span.serialize_entry("status", &json!({ "code": STATUS_ERROR, "message": reason }))?;
        }
        span.end()
    }
}

fn shown(value: &Option<impl Display>) -> Option<&dyn Display> {
    value.as_ref().map(|value| value as _)
}

/// Those without a value are left out.
struct Attributes<'a>(&'a [(&'static str, Option<&'a dyn Display>)]);

#[derive(Serialize)]
struct KeyValue<'a> {
    key: &'static str,
    value: AnyValue<'a>,
}

#[derive(Serialize)]
struct AnyValue<'a> {
    #[serde(rename = "stringValue", serialize_with = "as_string")]
    text: &'a dyn Display,
}

fn as_string<S: Serializer>(text: &impl Display, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(text)
}

impl Serialize for Attributes<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let pairs = self.0.iter();
        out.collect_seq(
            pairs
                .filter_map(|&(key, text)| Some(KeyValue { key, value: AnyValue { text: text? } })),
        )
    }
}
