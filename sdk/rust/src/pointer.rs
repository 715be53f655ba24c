//! Reads one value out of a JSON text (RFC 6901) without building the rest.

mod scan;

use std::fmt;
use std::marker::PhantomData;

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor,
};

use crate::{Error, Result};

/// A JSON pointer in a config, checked when the stage starts. Give it to
/// [`Message::field`](crate::Message::field).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pointer(String);

impl std::ops::Deref for Pointer {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<'de> Deserialize<'de> for Pointer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        check(&text).map_err(de::Error::custom)?;
        Ok(Self(text))
    }
}

fn check(pointer: &str) -> Result<(), String> {
    let advice = if !pointer.is_empty() && !pointer.starts_with('/') {
        "start it with `/`"
    } else if pointer.split('~').skip(1).any(|rest| !rest.starts_with(['0', '1'])) {
        "write `~` as `~0`, and `/` in a key as `~1`"
    } else {
        return Ok(());
    };
    Err(format!("`{pointer}` is not a JSON pointer; {advice}"))
}

pub(crate) fn read<'a, T: Deserialize<'a>>(json: &'a [u8], pointer: &str) -> Result<Option<T>> {
    match scan::find(json, pointer).map(|found| found.map(serde_json::from_slice)) {
        Some(Some(Ok(value))) => Ok(value),
        Some(None) => check(pointer).map(|()| None).map_err(Into::into),
        _ => parse(json, pointer),
    }
}

fn parse<'a, T: Deserialize<'a>>(json: &'a [u8], pointer: &str) -> Result<Option<T>> {
    check(pointer)?;
    // serde_json does not check the encoding of strings that it skips.
    let text = str::from_utf8(json).map_err(|error| format!("the payload is not JSON: {error}"))?;
    let mut parser = serde_json::Deserializer::from_str(text);
    Walk::to(pointer)
        .deserialize(&mut parser)
        .and_then(|found| parser.end().map(|()| found))
        .map_err(|error| explain(&error, pointer))
}

pub(crate) fn explain(error: &serde_json::Error, pointer: &str) -> Error {
    match (error.is_data(), pointer) {
        (false, _) => format!("the payload is not JSON: {error}"),
        (true, "") => format!("the payload: {error}"),
        (true, _) => format!("the payload's `{pointer}`: {error}"),
    }
    .into()
}

/// What is left of a checked pointer: nothing, or a `/` and further steps.
struct Walk<'p, T>(&'p str, PhantomData<T>);

impl<'p, T> Walk<'p, T> {
    fn to(pointer: &'p str) -> Self {
        Self(pointer, PhantomData)
    }

    /// The next step, and the pointer after it.
    fn split(&self) -> (&'p str, &'p str) {
        let steps = &self.0[1..];
        steps.split_at(steps.find('/').unwrap_or(steps.len()))
    }
}

impl<'de, T: Deserialize<'de>> DeserializeSeed<'de> for Walk<'_, T> {
    type Value = Option<T>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Option<T>, D::Error> {
        if self.0.is_empty() {
            Option::deserialize(deserializer)
        } else {
            deserializer.deserialize_any(self)
        }
    }
}

impl<'de, T: Deserialize<'de>> Visitor<'de> for Walk<'_, T> {
    type Value = Option<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Option<T>, A::Error> {
        let (step, rest) = self.split();
        let unescaped = step.contains('~').then(|| step.replace("~1", "/").replace("~0", "~"));
        let key = unescaped.as_deref().unwrap_or(step);
        let mut found = None;
        // Of repeated keys the last counts, as in most JSON parsers.
        while let Some(matches) = map.next_key_seed(KeyIs(key))? {
            if matches {
                found = map.next_value_seed(Self::to(rest))?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Option<T>, A::Error> {
        let (step, rest) = self.split();
        let canonical = step == "0" || !step.starts_with(['0', '+']);
        let wanted = step.parse::<u64>().ok().filter(|_| canonical);
        let mut found = None;
        for index in 0.. {
            if wanted == Some(index) {
                let Some(item) = items.next_element_seed(Self::to(rest))? else {
                    break;
                };
                found = item;
            } else if items.next_element::<IgnoredAny>()?.is_none() {
                break;
            }
        }
        Ok(found)
    }

    fn visit_unit<E>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_str<E>(self, _: &str) -> Result<Option<T>, E> {
        Ok(None)
    }
}

/// Compares a key in place, so that none is allocated.
struct KeyIs<'p>(&'p str);

impl<'de> DeserializeSeed<'de> for KeyIs<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for KeyIs<'_> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E>(self, key: &str) -> Result<bool, E> {
        Ok(key == self.0)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::read;

    #[test]
    fn agrees_with_a_lookup_in_the_whole_tree() {
        let json = r#"{"a":[1,{"b":-2.5},null,"s",true],"a/b":3,"~1":4,"":{"":5},"\u00e9":6,"d":1,"d":7,"0":8}"#;
        let tree: Value = serde_json::from_str(json).unwrap();
        let steps =
            ["a", "b", "0", "1", "2", "3", "4", "5", "01", "+1", "-", "a~1b", "~01", "", "é", "d"];
        let mut pointers = vec![String::new()];
        for depth in 0..3 {
            let start = pointers.len() - steps.len().pow(depth);
            let longer: Vec<_> = pointers[start..]
                .iter()
                .flat_map(|head| steps.map(|step| format!("{head}/{step}")))
                .collect();
            pointers.extend(longer);
        }
        for pointer in pointers {
            let expected = tree.pointer(&pointer).filter(|value| !value.is_null());
            let found = read::<Value>(json.as_bytes(), &pointer).unwrap();
            assert_eq!(found.as_ref(), expected, "{pointer}");
        }
    }

    #[test]
    fn checks_the_text_around_the_value() {
        for json in [
            &b""[..],
            b"{\"a\":1",
            b"{\"a\":1}\0",
            b"{\"a\":1,\"b\":nan}",
            b"{\"a\":1,\"b\":\"\xff\"}",
        ] {
            let error = read::<u8>(json, "/a").unwrap_err().to_string();
            assert!(error.starts_with("the payload is not JSON"), "{error}");
        }
    }

    #[test]
    fn refuses_a_malformed_pointer() {
        for pointer in ["a", "é", "/a~", "/~2", "/~~0"] {
            let error = read::<u8>(b"{}", pointer).unwrap_err().to_string();
            assert!(error.contains("is not a JSON pointer"), "{error}");
        }
    }
}
