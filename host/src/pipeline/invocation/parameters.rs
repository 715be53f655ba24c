//! Reads parameters as JSON, in the one way that all who judge them share.
//!
//! The handler gets the bytes and parses them itself. So what parsers disagree on is refused
//! here: otherwise a policy could approve one amount, and the handler pay another.

use std::{cell::Cell, fmt};

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value, map::Entry};

use crate::pipeline::clip;

const MAX_DEPTH: usize = 64;
/// In memory a value can take forty times the room of its text.
const MAX_VALUES: usize = 250_000;
/// A handler that uses serde_json would read an object with such a key as another value.
const RESERVED: &str = "$serde_json::private::";

/// The error is for the caller.
pub(super) fn parse(bytes: &[u8]) -> Result<Value, String> {
    let mut parser = serde_json::Deserializer::from_slice(bytes);
    let value = Strict { depth: 0, values: &Cell::new(0) }.deserialize(&mut parser);
    value.and_then(|value| parser.end().map(|()| value)).map_err(|error| match error.is_data() {
        true => format!("the parameters {error}"),
        false => format!("the parameters are not JSON: {error}{}", crate::text::json_hint(bytes)),
    })
}

#[derive(Clone, Copy)]
struct Strict<'c> {
    /// How many arrays and objects are around the value.
    depth: usize,
    /// How many values have been read in all.
    values: &'c Cell<usize>,
}

impl Strict<'_> {
    fn deeper<E: Error>(self) -> Result<Self, E> {
        match self.depth < MAX_DEPTH {
            true => Ok(Self { depth: self.depth + 1, ..self }),
            false => Err(E::custom(format_args!("are nested over {MAX_DEPTH} deep"))),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Value, D::Error> {
        if self.values.replace(self.values.get() + 1) == MAX_VALUES {
            return Err(D::Error::custom(format_args!("hold over {MAX_VALUES} values")));
        }
        parser.deserialize_any(self)
    }
}

macro_rules! as_it_is {
    ($($visit:ident($scalar:ty)),*) => {$(
        fn $visit<E>(self, value: $scalar) -> Result<Value, E> {
            Ok(value.into())
        }
    )*};
}

impl<'de> Visitor<'de> for Strict<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let (inner, mut object) = (self.deeper()?, Map::new());
        let refuse = |key: &str, why| {
            Err(A::Error::custom(format_args!("have the key {:?}{why}", clip(key, 128))))
        };
        while let Some(key) = entries.next_key::<String>()? {
            if key.starts_with(RESERVED) {
                return refuse(&key, ", which is reserved,");
            }
            match object.entry(key) {
                Entry::Vacant(place) => place.insert(entries.next_value_seed(inner)?),
                Entry::Occupied(first) => return refuse(first.key(), " twice"),
            };
        }
        Ok(object.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let inner = self.deeper()?;
        std::iter::from_fn(|| items.next_element_seed(inner).transpose()).collect()
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    as_it_is!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));
}
