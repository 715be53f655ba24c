//! Bounds a schema together with the files that it refers to.

use serde_json::Value;

use crate::settings::Size;

/// It is compiled three times, and each takes many times the room of the text.
const MAX_TEXT: Size = Size::mib(1);
/// The validator recurses through a chain of them, once for each level of the parameters.
const MAX_REFERENCES: usize = 2000;

/// What the parts so far have taken.
#[derive(Default)]
pub(super) struct Allowance {
    bytes: usize,
    references: usize,
}

impl Allowance {
    pub fn take_text(&mut self, text: &str) -> Result<(), String> {
        self.bytes += text.len();
        match self.bytes > MAX_TEXT.bytes() {
            true => {
                Err(format!("the schema, with the files that it refers to, is over {MAX_TEXT}"))
            }
            false => Ok(()),
        }
    }

    pub fn take_references(&mut self, schema: &Value) -> Result<(), String> {
        self.references += references(schema);
        match self.references > MAX_REFERENCES {
            true => Err(format!("the schema has over {MAX_REFERENCES} references")),
            false => Ok(()),
        }
    }
}

fn references(schema: &Value) -> usize {
    let is_reference = |key: &str| matches!(key, "$ref" | "$dynamicRef" | "$recursiveRef");
    match schema {
        Value::Array(items) => items.iter().map(references).sum(),
        Value::Object(keywords) => keywords
            .iter()
            .map(|(key, inner)| usize::from(is_reference(key)) + references(inner))
            .sum(),
        _ => 0,
    }
}
