//! A filled shape is JSON of the shape's own structure, whatever the parameters hold.

use serde_json::Value;

use crate::settings::Json;
use crate::stages::shape::{Scope, Shape};

pub(super) fn check(source: &str, parameters: &str) {
    let Ok(source) = source.parse::<Value>() else { return };
    let Ok(shape) = Shape::try_from(Json(source.clone())) else { return };
    let scope = Scope(format!(r#"{{"parameters":{parameters}}}"#));
    match shape.fill(&scope, 1 << 20) {
        Ok(Some(json)) => assert!(fits(&source, &json.parse().expect(&json)), "{json}"),
        Ok(None) => assert!(source.is_string()),
        Err(why) => assert!(why.contains("max-message")),
    }
}

fn fits(source: &Value, filled: &Value) -> bool {
    match (source, filled) {
        (Value::String(text), _) if text.contains(['{', '}']) => true,
        (Value::Number(_), Value::Number(_)) => true,
        (Value::Array(ours), Value::Array(theirs)) => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| fits(a, b))
        }
        (Value::Object(ours), Value::Object(theirs)) => {
            let is_kept = |(key, value): (&String, &Value)| match theirs.get(key) {
                Some(filled) => fits(value, filled),
                None => value.as_str().is_some_and(|text| text.contains("{/")),
            };
            ours.iter().all(is_kept) && theirs.keys().all(|key| ours.contains_key(key))
        }
        _ => source == filled,
    }
}
