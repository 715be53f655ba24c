//! The JSON Schema of a config, from the settings' types and their comments. It has the shape of
//! each table; what must hold between keys is left to `check`.

use std::{borrow::Cow, collections::BTreeMap};

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, RemoveRefSiblings, Transform, transform_subschemas};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};

use super::entries::EntrySettings;
use super::peers::PeerSettings;
use super::pipeline::PipelineSettings;
use super::{Base, NodeSettings, traces};
use crate::connectors::http::server;
use crate::connectors::{mqtt, nats};
use crate::settings::{List, Name};
use crate::stages::{Builtin, gossip, governance, policy, transition};

/// A node: its name, what it connects to, and its pipelines.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields, title = "stagehost.toml")]
#[expect(dead_code, reason = "it only describes the file")]
struct File {
    /// The node itself.
    #[schemars(extend("required" = ["name"]))]
    node: NodeSettings,
    /// MQTT and NATS brokers, by name. The scheme of `url` says which each is.
    brokers: Option<Named<Broker>>,
    /// The node's HTTP server.
    http: Option<server::Settings>,
    /// Those who may call the HTTP server, by name.
    clients: Option<Named<server::ClientSettings>>,
    /// Those for whom clients run actions, by name.
    tenants: Option<Named<governance::Tenant>>,
    /// The policies that actions are judged by, by name.
    policies: Option<Named<policy::Definition>>,
    /// The state machines that actions move entities in, by name.
    machines: Option<Named<transition::Machine>>,
    /// Other nodes, by their names.
    peers: Option<Named<PeerSettings>>,
    /// How envelopes spread between peers.
    gossip: Option<gossip::Rounds>,
    /// Where spans are exported to.
    traces: Option<traces::Table>,
    /// The pipelines, by name.
    pipelines: Option<Named<Pipeline>>,
}

#[derive(JsonSchema)]
#[schemars(inline, extend("propertyNames" = { "pattern": Name::PATTERN }))]
#[expect(dead_code, reason = "it only describes a table")]
struct Named<T>(BTreeMap<String, T>);

/// Defines a type whose schema is what a function makes.
macro_rules! described {
    ($($name:ident by $describe:ident),*) => {$(
        enum $name {}

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(schemas: &mut SchemaGenerator) -> Schema {
                $describe(schemas)
            }
        }
    )*};
}

described!(Broker by broker, Pipeline by pipeline, Stage by stage);

/// In draft 7, which is the latest that TOML editors agree on.
pub(crate) fn schema() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.transforms.clear());
    let mut schema = settings.into_generator().into_root_schema_for::<File>();
    RecursiveTransform(for_toml).transform(&mut schema);
    allow_variables(&mut schema);
    RemoveRefSiblings::default().transform(&mut schema);
    let mut schema = schema.to_value();
    schema["definitions"]["Variable"] = json!({
        "description": "Text in which `${NAME}` reads the environment.",
        "type": "string",
        "pattern": r"\$\{[^}]+\}",
    });
    schema["definitions"].as_object_mut().into_iter().for_each(|all| all.sort_keys());
    schema
}

fn broker(schemas: &mut SchemaGenerator) -> Schema {
    let unless_url = |settings: Schema, pattern: &str| {
        let url = json!({ "type": "string", "pattern": pattern });
        json!({ "allOf": [settings], "not": { "required": ["url"], "properties": { "url": url } } })
    };
    json_schema!({ "anyOf": [
        unless_url(schemas.subschema_for::<mqtt::BrokerSettings>(), "^(natss?|tls)://"),
        unless_url(schemas.subschema_for::<nats::Settings>(), "^mqtts?://"),
    ] })
}

fn pipeline(schemas: &mut SchemaGenerator) -> Schema {
    let mut table = PipelineSettings::json_schema(schemas);
    let keys = &mut table.ensure_object()["properties"];
    let stages = schemas.subschema_for::<List<Stage>>();
    keys["stages"] = explained(stages, "The stages to add or move.");
    for (name, about, settings) in Builtin::schemas(schemas) {
        let bases = [Base::Emit, Base::Receive, Base::Invoke];
        if bases.iter().any(|base| base.stages().contains(&name)) {
            keys[Builtin::key(name)] = explained(settings, about);
        }
    }
    table
}

/// With `builtin`, its `config` holds the settings of that built-in.
fn stage(schemas: &mut SchemaGenerator) -> Schema {
    let mut table = EntrySettings::json_schema(schemas);
    let (mut names, mut configs) = (Vec::new(), Vec::new());
    for (name, about, settings) in Builtin::schemas(schemas) {
        if !Base::governs(name) {
            names.push(json!({ "const": name, "description": about }));
            configs.push(json!({
                "if": { "required": ["builtin"], "properties": { "builtin": { "const": name } } },
                "then": { "properties": { "config": settings } },
            }));
        }
    }
    table.ensure_object()["properties"]["builtin"]["oneOf"] = names.into();
    table.insert("allOf".into(), configs.into());
    table
}

fn explained(mut schema: Schema, about: &str) -> Value {
    schema.insert("description".into(), about.into());
    schema.to_value()
}

/// Takes out what is Rust's and not the file's: null, the formats of numbers, and the line
/// breaks of comments.
fn for_toml(schema: &mut Schema) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.retain(|key, value| key != "format" && !value.is_null());
    if let Some(Value::Array(forms)) = schema.get_mut("anyOf") {
        forms.retain(|form| form["type"] != "null");
        if let [Value::Object(only)] = &mut forms[..] {
            let only = std::mem::take(only);
            schema.shift_remove("anyOf");
            for (key, value) in only {
                schema.entry(key).or_insert(value);
            }
        }
    }
    if let Some(Value::Array(values)) = schema.get_mut("enum") {
        values.retain(|value| !value.is_null());
    }
    if let Some(Value::Array(types)) = schema.get_mut("type") {
        types.retain(|name| name != "null");
        if let [only] = &types[..] {
            schema["type"] = only.clone();
        }
    }
    if let Some(Value::String(text)) = schema.get_mut("description") {
        *text = text.replace('\n', " ");
    }
}

/// `${NAME}` may stand wherever only some strings may.
fn allow_variables(schema: &mut Schema) {
    let Some(object) = schema.as_object_mut() else { return };
    let mut forms = if let Some(Value::Array(words)) = object.shift_remove("oneOf") {
        words
    } else if let Some(words) = object.shift_remove("enum") {
        vec![json!({ "enum": words })]
    } else if object.get("type").is_some() && object.get("pattern") == Some(&Name::PATTERN.into()) {
        vec![json!({ "pattern": object.shift_remove("pattern") })]
    } else {
        return transform_subschemas(&mut allow_variables, schema);
    };
    forms.push(json!({ "$ref": "#/definitions/Variable" }));
    object.insert("anyOf".into(), forms.into());
}
