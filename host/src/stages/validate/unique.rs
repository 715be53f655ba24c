//! `uniqueItems`. The library's own hashes `[[],[]]` and `[[[]]]` alike, so a list of such
//! items would take it quadratic time.

use std::collections::HashSet;

use jsonschema::{Keyword, ValidationError, paths::Location};
use serde_json::{Map, Value};

pub(super) fn keyword<'a>(
    _: &'a Map<String, Value>,
    setting: &'a Value,
    _: Location,
) -> Result<Box<dyn for<'i> Keyword<'i>>, ValidationError<'a>> {
    Ok(Box::new(Unique(setting == true)))
}

struct Unique(bool);

impl<'i> Keyword<'i> for Unique {
    fn validate(&self, value: &'i Value) -> Result<(), ValidationError<'i>> {
        match self.is_valid(value) {
            true => Ok(()),
            false => Err(ValidationError::custom("the list has an item twice")),
        }
    }

    fn is_valid(&self, value: &'i Value) -> bool {
        let mut seen = HashSet::new();
        !self.0 || value.as_array().into_iter().flatten().all(|item| seen.insert(Form::of(item)))
    }
}

/// Equal for values that JSON Schema counts as equal, such as `1` and `1.0`.
#[derive(PartialEq, Eq, Hash)]
enum Form<'v> {
    Null,
    Bool(bool),
    Whole(i128),
    Bits(u64),
    Text(&'v str),
    List(Vec<Self>),
    Object(Vec<(&'v str, Self)>),
}

impl<'v> Form<'v> {
    fn of(value: &'v Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(*flag),
            Value::Number(number) => match (number.as_i128(), number.as_f64().unwrap_or(0.0)) {
                (Some(whole), _) => Self::Whole(whole),
                (None, real) if real.fract() == 0.0 && real.abs() < 1e30 => {
                    Self::Whole(real as i128)
                }
                (None, real) => Self::Bits(real.to_bits()),
            },
            Value::String(text) => Self::Text(text),
            Value::Array(items) => Self::List(items.iter().map(Self::of).collect()),
            Value::Object(entries) => {
                let mut entries: Vec<_> =
                    entries.iter().map(|(key, value)| (key.as_str(), Self::of(value))).collect();
                entries.sort_unstable_by_key(|(key, _)| *key);
                Self::Object(entries)
            }
        }
    }
}
