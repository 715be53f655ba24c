//! Moves a JSON Schema into a larger document.
//!
//! Its references go by its own root, `$id`s and anchors. Few tools follow those within an OpenAPI
//! document, and two actions may well use the same, so each becomes a pointer from the new root.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value};
use url::Url;

/// Their values are data, whatever keys they have.
const LITERALS: [&str; 4] = ["const", "default", "enum", "examples"];
/// Their keys are names, and never keywords.
const NAMING: [&str; 6] =
    ["$defs", "definitions", "dependencies", "dependentSchemas", "patternProperties", "properties"];
const FRAGMENT: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'$').remove(b'.').remove(b'_').remove(b'-').remove(b'~');

/// `place` is a reference to where it will stand.
pub(super) fn at(place: &str, schema: &Value) -> Value {
    let root = Url::parse("schema:/root").expect("it is a URL");
    let (mut schema, mut places) = (schema.clone(), BTreeMap::from([(root.clone(), place.into())]));
    walk(&mut schema, &root, place, &mut |keywords, base, place| {
        let anchor = keywords.get("$anchor").and_then(Value::as_str);
        let anchor = anchor.and_then(|name| base.join(&format!("#{name}")).ok());
        let id = keywords.contains_key("$id").then(|| base.clone());
        for name in id.into_iter().chain(anchor) {
            places.insert(name, place.to_owned());
        }
    });
    walk(&mut schema, &root, place, &mut |keywords, base, _| {
        keywords.retain(|keyword, _| keyword != "$id" && keyword != "$anchor");
        if let Some(Value::String(reference)) = keywords.get_mut("$ref")
            && let Some(moved) = base.join(reference).ok().and_then(|to| find(to, &places))
        {
            *reference = moved;
        }
    });
    schema
}

fn find(mut target: Url, places: &BTreeMap<Url, String>) -> Option<String> {
    let fragment = target.fragment().unwrap_or_default().to_owned();
    if !fragment.is_empty() && !fragment.starts_with('/') {
        return places.get(&target).cloned();
    }
    target.set_fragment(None);
    places.get(&target).map(|place| format!("{place}{fragment}"))
}

/// Visits each schema in it, with its place and the URL that its references go by.
fn walk(
    schema: &mut Value,
    outer: &Url,
    place: &str,
    visit: &mut impl FnMut(&mut Map<String, Value>, &Url, &str),
) {
    let id = schema["$id"].as_str().and_then(|id| outer.join(id.trim_end_matches('#')).ok());
    let base = id.as_ref().unwrap_or(outer);
    if let Value::Object(keywords) = schema {
        visit(keywords, base, place);
    }
    for (keyword, place, value) in parts(schema, place) {
        if NAMING.contains(&&*keyword) {
            for (_, place, value) in parts(value, &place) {
                walk(value, base, &place, visit);
            }
        } else if !LITERALS.contains(&&*keyword) {
            walk(value, base, &place, visit);
        }
    }
}

/// The key, place and value of each member or item.
fn parts<'v>(value: &'v mut Value, place: &str) -> Vec<(String, String, &'v mut Value)> {
    let part = |key: String, value| {
        let step = key.replace('~', "~0").replace('/', "~1");
        (key, format!("{place}/{}", utf8_percent_encode(&step, FRAGMENT)), value)
    };
    match value {
        Value::Object(members) => {
            members.iter_mut().map(|(key, it)| part(key.clone(), it)).collect()
        }
        Value::Array(items) => {
            items.iter_mut().enumerate().map(|(at, it)| part(at.to_string(), it)).collect()
        }
        _ => Vec::new(),
    }
}
