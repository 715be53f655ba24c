//! Shapes: JSON with pointers in it, which adapters and sagas fill from an invocation.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::message::{Pointer, Template};
use crate::pipeline::invocation::Invocation;
use crate::settings::{Json, suggest};

/// A saga keeps its shapes in its record, which must stay readable.
const MAX_DEPTH: usize = 32;
/// What every scope has beside its JSON values.
const LABELS: [&str; 4] = ["id", "tenant", "client", "correlation_id"];

/// Any value. A string that is one `{/pointer}` stands for the JSON there, and in any other
/// string a pointer stands for its text.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "Json")]
#[schemars(with = "Json")]
pub(crate) struct Shape {
    source: Value,
    root: Part,
}

#[derive(Clone, Debug, PartialEq)]
enum Part {
    /// As JSON.
    Fixed(String),
    Value(Pointer),
    /// There is one more text than there are pointers.
    Text(Vec<String>, Vec<Pointer>),
    List(Vec<Part>),
    /// Its keys are as JSON.
    Table(Vec<(String, Part)>),
}

/// What pointers read: one JSON object.
pub(crate) struct Scope(pub String);

/// What a scope has of the work that is done.
#[derive(Clone, Copy)]
pub(crate) enum Done {
    Result,
    Steps,
}

impl TryFrom<Json> for Shape {
    type Error = String;

    fn try_from(Json(source): Json) -> Result<Self, String> {
        Ok(Self { root: Part::of(&source, 0)?, source })
    }
}

impl Shape {
    /// As it was written.
    pub fn source(&self) -> &Value {
        &self.source
    }

    pub fn pointers(&self) -> Vec<&Pointer> {
        let mut all = Vec::new();
        self.root.list_pointers(&mut all);
        all
    }

    /// Whether it has pointers, and none of them finds anything.
    pub fn finds_nothing(&self, scope: &Scope) -> bool {
        let pointers = self.pointers();
        !pointers.is_empty() && pointers.iter().all(|pointer| pointer.find(&scope.0).is_none())
    }

    /// Its JSON, or none for a string that lacks a value. A table leaves such a string out,
    /// and a list has `null` for it.
    pub fn fill(&self, scope: &Scope, limit: usize) -> Result<Option<String>, String> {
        let mut out = String::new();
        match self.root.write(&scope.0, &mut out, limit) {
            _ if out.len() > limit => Err("it would be over `max-message`".into()),
            found => Ok(found.then_some(out)),
        }
    }
}

impl Part {
    fn of(value: &Value, depth: usize) -> Result<Self, String> {
        let inner = |value| Self::of(value, depth + 1);
        match value {
            _ if depth > MAX_DEPTH => {
                Err(format!("a shape can be {MAX_DEPTH} levels deep at most"))
            }
            Value::String(text) => Self::of_text(text).ok_or_else(|| {
                "a string here has a lone brace, or a field that is no pointer; write \
                 `{/parameters/NAME}` for a parameter, and `{{` or `}}` for a brace itself"
                    .into()
            }),
            Value::Array(items) => {
                items.iter().map(inner).collect::<Result<_, _>>().map(Self::List)
            }
            Value::Object(table) => {
                let pairs = table.iter().map(|(key, value)| Ok((quoted(key), inner(value)?)));
                pairs.collect::<Result<_, String>>().map(Self::Table)
            }
            other => Ok(Self::Fixed(other.to_string())),
        }
    }

    fn of_text(text: &str) -> Option<Self> {
        let template = Template::try_from(text.to_owned()).ok()?;
        let pointers = template.fields().map(|field| Pointer::try_from(field.to_owned()).ok());
        let mut pointers: Vec<_> = pointers.collect::<Option<_>>()?;
        if pointers.len() == 1 && template.texts().all(str::is_empty) {
            return pointers.pop().map(Self::Value);
        }
        Some(Self::Text(template.texts().map(Into::into).collect(), pointers))
    }

    fn list_pointers<'p>(&'p self, all: &mut Vec<&'p Pointer>) {
        match self {
            Self::Fixed(_) => {}
            Self::Value(pointer) => all.push(pointer),
            Self::Text(_, pointers) => all.extend(pointers),
            Self::List(items) => items.iter().for_each(|item| item.list_pointers(all)),
            Self::Table(pairs) => pairs.iter().for_each(|(_, value)| value.list_pointers(all)),
        }
    }

    /// Answers whether it has written anything. Once `out` is over `limit`, it gives up.
    fn write(&self, scope: &str, out: &mut String, limit: usize) -> bool {
        match self {
            _ if out.len() > limit => {}
            Self::Fixed(json) => out.push_str(json),
            Self::Value(pointer) => {
                return pointer.find(scope).inspect(|it| out.push_str(it)).is_some();
            }
            Self::Text(texts, pointers) => {
                let mut text = texts[0].clone();
                for (pointer, after) in pointers.iter().zip(&texts[1..]) {
                    let Ok(value) = pointer.read(scope.as_bytes()) else { return false };
                    text.extend([&*value, after]);
                    if text.len() > limit {
                        break;
                    }
                }
                out.push_str(&quoted(&text));
            }
            Self::List(items) => {
                out.push('[');
                for (at, item) in items.iter().enumerate() {
                    out.extend((at > 0).then_some(','));
                    if !item.write(scope, out, limit) {
                        out.push_str("null");
                    }
                }
                out.push(']');
            }
            Self::Table(pairs) => {
                out.push('{');
                let first = out.len();
                for (key, value) in pairs {
                    let start = out.len();
                    out.extend([if start > first { "," } else { "" }, key, ":"]);
                    if !value.write(scope, out, limit) {
                        out.truncate(start);
                    }
                }
                out.push('}');
            }
        }
        true
    }
}

impl Scope {
    /// `json` is what it has under the name of `done`.
    pub fn new(of: &Invocation, done: Done, json: &str) -> Self {
        let client = of.facts.actor.as_ref().map(|actor| &actor.client);
        let labels =
            [json!(of.id), json!(of.tenant()), json!(client), json!(of.facts.correlation_id)];
        let (labels, parameters) = (labels.map(|it| it.to_string()), as_json(&of.parameters));
        let values = [("parameters", &*parameters), (done.name(), json)];
        Self(object(LABELS.into_iter().zip(labels.iter().map(String::as_str)).chain(values)))
    }

    /// Refuses a pointer that could never find anything in such a scope.
    pub fn check(pointer: &Pointer, done: Done) -> Result<(), String> {
        let roots = || ["parameters", done.name()].into_iter().chain(LABELS);
        match pointer.steps() {
            [root, ..] if roots().all(|known| known != root) => {
                Err(format!("a pointer here cannot start with `/{root}`{}", suggest(root, roots())))
            }
            [root, _, ..] if LABELS.contains(&root.as_str()) => {
                Err(format!("`/{root}` is text, and has nothing inside"))
            }
            _ => Ok(()),
        }
    }
}

impl Done {
    fn name(self) -> &'static str {
        match self {
            Self::Result => "result",
            Self::Steps => "steps",
        }
    }
}

/// JSON as it is, other text as a string, and anything else as `null`.
pub(super) fn as_json(payload: &[u8]) -> Cow<'_, str> {
    match str::from_utf8(payload) {
        Ok(text) if serde_json::from_str::<IgnoredAny>(text).is_ok() => text.into(),
        Ok(text) => quoted(text).into(),
        Err(_) => "null".into(),
    }
}

/// An object of values that are JSON already.
pub(super) fn object<'p>(pairs: impl IntoIterator<Item = (&'p str, &'p str)>) -> String {
    let mut out = String::from("{");
    for (at, (key, json)) in pairs.into_iter().enumerate() {
        out.extend([if at > 0 { "," } else { "" }, &quoted(key), ":", json]);
    }
    out + "}"
}

fn quoted(text: &str) -> String {
    serde_json::to_string(text).expect("any text is a JSON string")
}
